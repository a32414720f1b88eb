"""What a simulator's noise model means for a plan.

A shift rule is exact under noise only if every shifted circuit suffers the same noise, and a
light cone holds only if the noise joins no qubits that the gates leave apart.
"""

from __future__ import annotations

from collections.abc import Sequence

import cirq

from cirq_fsimgrad.planning.experiment import Experiment


def added_noise(
    noise: cirq.NoiseModel, moment: cirq.Moment, qubits: Sequence[cirq.Qid]
) -> list[cirq.Operation]:
    """The operations that `noise` adds to one moment."""
    own = [operation.untagged for operation in moment]
    noisy = [op.untagged for op in cirq.flatten_to_ops(noise.noisy_moments([moment], qubits))]
    return [op for op in noisy if not any(op is mine for mine in own) and op not in own]


def has_crosstalk(noise: cirq.NoiseModel, experiment: Experiment) -> bool:
    """Whether some noise acts on several qubits that are not those of one step."""
    together = {(step.moment, frozenset(step.qubits)) for step in experiment.steps}
    return any(
        len(operation.qubits) > 1 and (index, frozenset(operation.qubits)) not in together
        for index, moment in enumerate(experiment.moments)
        for operation in added_noise(noise, moment, experiment.qubits)
    )


def require_equal_noise(noise: cirq.NoiseModel, experiment: Experiment) -> None:
    """Refuses a noise model that treats a shifted gate differently from the original."""
    base = [added_noise(noise, moment, experiment.qubits) for moment in experiment.moments]
    for variant, replacement in enumerate(experiment.replacements):
        index, moment = experiment.shifted_moment(variant)
        if added_noise(noise, moment, experiment.qubits) != base[index]:
            raise ValueError(
                f"The simulator's noise model treats {experiment.steps[replacement.step].origin} "
                "differently from the gates that shift it, which would bias the gradient. Use "
                "method='polynomial', which keeps the kind of gate; or write the noise into the "
                "circuit as channels; or use GradientSampler.from_engine with a virtual Engine."
            )

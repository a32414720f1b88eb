"""What can be told about a sampler that is not ours."""

from __future__ import annotations

import cirq

from cirq_fsimgrad.backends.memory import require_memory
from cirq_fsimgrad.planning.experiment import Experiment


def holds_states(sampler: object) -> bool:
    """Whether it simulates whole state vectors or density matrices, as Cirq's and qsim's do."""
    return isinstance(sampler, cirq.SimulatesFinalState) and isinstance(
        sampler, cirq.SimulatesExpectationValues
    )


def simulator_inside(holder: object) -> cirq.Sampler | None:
    """The simulator of a virtual processor, which offers no way to ask for it."""
    for value in vars(holder).values():
        if isinstance(value, cirq.Sampler) and (
            found := value if holds_states(value) else simulator_inside(value)
        ):
            return found
    return None


def require_room_in(sampler: object, experiment: Experiment, *, sampled: bool) -> None:
    """Refuses an experiment that a simulator could not hold even in single precision."""
    if holds_states(sampler):
        # While they only sample, Cirq's simulators keep qubits apart until a gate joins them.
        apart = sampled and isinstance(sampler, cirq.SimulatorBase)
        qubits = _largest_cluster(experiment) if apart else len(experiment.qubits)
        density = isinstance(sampler, cirq.DensityMatrixSimulator)
        require_memory(qubits, density=density, copies=4, itemsize=8)


def _largest_cluster(experiment: Experiment) -> int:
    """The most qubits that gates join, directly or not."""
    clusters = {qubit: {qubit} for qubit in experiment.qubits}
    for step in experiment.steps:
        joined = set().union(*(clusters[qubit] for qubit in step.qubits))
        clusters.update(dict.fromkeys(joined, joined))
    return max(map(len, clusters.values()))

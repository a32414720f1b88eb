"""The numbers in any kind of result, as one array."""

import numpy as np

import cirq_fsimgrad as fg

ANGLES = [
    name + suffix for name in ("theta", "phi", "zeta", "chi", "gamma") for suffix in ("", "_stderr")
]


def numbers(result):
    """All that a result has measured, with its errors."""
    if isinstance(result, fg.FSimCalibration):
        return np.ravel(
            [[getattr(angles, name) for name in ANGLES] for _, angles in result.items()]
        )
    if isinstance(result, fg.SecondOrderResult):
        return np.append(result.matrix, result.stderr)
    if isinstance(result, fg.MinimizeResult):
        steps = [np.append(numbers(step), [*step.params.values()]) for step in result.history]
        return np.concatenate([*steps, [*result.params.values(), result.value]])
    found = [result.value, result.value_stderr, *result.gradient.values(), *result.stderr.values()]
    if isinstance(result, fg.GradientResult):
        found.append(result.covariance)
        if result.unmitigated is not None:
            found.append(numbers(result.unmitigated))
    return np.concatenate(found, axis=None)

"""What becomes of an operation that the user has tagged "no_compile"."""

from __future__ import annotations

import warnings

import cirq

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.compiler.target import Target

NO_COMPILE = "no_compile"


def is_protected(step: Step) -> bool:
    """Whether the step, or a subcircuit around it, has the tag."""
    # Only a subcircuit has tags inside it, and building a step's operation is slow.
    return NO_COMPILE in (step.operation if step.origin.gate is None else step.origin).tags


def as_written(step: Step, target: Target) -> cirq.Operation | None:
    """The step's own operation, if it has the tag and no symbol, and can be sent as it is."""
    is_sent = is_protected(step) and not step.family() and target.can_send(step.operation)
    return step.operation if is_sent else None


def warn_if_protected(step: Step) -> None:
    """Says that a step on several qubits is compiled in spite of its tag, if it has one."""
    if is_protected(step):
        warnings.warn(
            f"The gate on {', '.join(map(str, step.qubits))} in moment {step.moment} is tagged"
            f" {NO_COMPILE!r}, but is compiled all the same: only a gate with no symbol, which the"
            " device offers, can be sent as it is. Write it in such gates, or remove the tag.",
            stacklevel=2,
        )

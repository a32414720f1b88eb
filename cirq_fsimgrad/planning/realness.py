"""The conditions under which `assume_real` may halve the circuits."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import cirq
import numpy as np

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.models.model import EvaluatedGate
from cirq_fsimgrad.planning.observables import LETTERS, Observables, Y

_TOLERANCE = 1e-12
_WHOLE_QUBITS = 10


def require_real_observables(observables: Observables) -> None:
    """Refuses a Pauli term whose matrix is imaginary."""
    for letters in observables.letters[(observables.letters == Y).sum(axis=1) % 2 == 1]:
        factors = zip(letters, observables.qubits, strict=True)
        term = "*".join(f"{LETTERS[p]}({q})" for p, q in factors if p)
        raise _not_real(f"the observable's term {term} has an odd number of Y")


def require_real_operations(operations: Sequence[cirq.Operation]) -> None:
    """Refuses an operation that takes some real state to a complex one."""
    for operation in operations:
        if not _is_real_operation(operation):
            raise _not_real(f"{operation} is not")


def halved_steps(steps: Sequence[Step], points: Sequence[EvaluatedGate | None]) -> set[int]:
    """Checks the circuit, and gives the steps whose rules may be halved.

    An operation may be real as a whole though its parts are not. Those parts keep full rules.
    """
    halved: set[int] = set()
    by_origin = itertools.groupby(
        range(len(steps)), lambda i: (steps[i].moment, id(steps[i].origin))
    )
    for _, group in by_origin:
        indices = list(group)
        if all(_is_real_step(steps[i]) for i in indices):
            for i in indices:
                _require_rotation(steps[i], points[i])
            halved.update(indices)
            continue
        whole = cirq.CircuitOperation(cirq.FrozenCircuit(steps[i].operation for i in indices))
        if len(whole.qubits) > _WHOLE_QUBITS or not _is_real_operation(whole):
            raise _not_real(f"{steps[indices[0]].origin} is not")
    return halved


def _require_rotation(step: Step, point: EvaluatedGate | None) -> None:
    for direction in point.directions if point else ():
        real = direction.generator.real
        excess = real - np.eye(len(real)) * real[0, 0]
        if np.abs(excess).max() > _TOLERANCE * np.abs(direction.generator).max():
            raise _not_real(
                f"{step.origin} turns complex as {next(iter(direction.scales))!r} moves"
            )


def _is_real_step(step: Step) -> bool:
    return _is_real_operation(step.operation) if step.unitary is None else _is_real(step.unitary)


def _is_real_operation(operation: cirq.Operation) -> bool:
    if (unitary := cirq.unitary(operation, None)) is not None:
        return _is_real(unitary)
    kraus = cirq.kraus(operation, None)
    return kraus is not None and np.abs(cirq.kraus_to_superoperator(kraus).imag).max() <= _TOLERANCE


def _is_real(unitary: np.ndarray) -> bool:
    """Whether a matrix is real up to a global phase."""
    largest = unitary.flat[np.abs(unitary).argmax()]
    return np.abs((unitary * largest.conjugate()).imag).max() <= _TOLERANCE


def _not_real(cause: str) -> ValueError:
    return ValueError(
        f"assume_real=True needs a real state, real gates and a real observable, but {cause}. "
        "Leave assume_real off."
    )

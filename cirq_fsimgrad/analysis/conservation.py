"""Checks that a circuit and all its shifts end with one definite number of particles.

A circuit qualifies if fixed gates first prepare a state with a definite number of ones, and every
later gate conserves that number. Noise is not counted, since it is what post-selection removes.
"""

from __future__ import annotations

from collections.abc import Sequence

import cirq
import numpy as np

from cirq_fsimgrad.circuits.noise import NOISE_TAG
from cirq_fsimgrad.circuits.placement import is_routing_swap
from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import Variant

_TOLERANCE = 1e-9
_PREPARED_QUBITS = 20
"""The most qubits that the gates which prepare the state may join."""


def particle_number(variants: Sequence[Variant]) -> int:
    """The number of ones in every noiseless shot of these variants of one base circuit."""
    base = variants[0].base
    edited = {edit.step for variant in variants for edit in variant.edits}
    preparation: list[Step] = []
    unsettled: dict[cirq.Qid, Step] = {}  # Each qubit's next step that does not conserve.
    for index, step in reversed(list(enumerate(base.steps))):
        if step.is_channel or NOISE_TAG in step.origin.tags:
            continue
        culprit = next((unsettled[q] for q in step.qubits if q in unsettled), None)
        if culprit is not None and is_routing_swap(step):  # It joins nothing.
            a, b = step.qubits
            unsettled |= {new: unsettled.pop(q) for q, new in ((a, b), (b, a)) if q in unsettled}
            preparation.append(step)
            continue
        if step.unitary is None or not _conserves(step.unitary):
            culprit = step
        if culprit is None:
            continue
        if index in edited or base.start is not None:
            raise _refusal(f"{culprit.origin} changes it")
        preparation.append(step)
        unsettled.update(dict.fromkeys(step.qubits, culprit))
    for edit in (edit for variant in variants for edit in variant.edits):
        if not _conserves(edit.unitary):
            raise _refusal(
                f"the shifts of {base.steps[edit.step].origin} change it. If the gate itself "
                "conserves it at every angle, use method='auto'"
            )
    if base.start is not None and (array := base.start.array) is not None:
        weights = array.diagonal().real if array.ndim == 2 else np.abs(array) ** 2
        return _definite_number(weights, "initial_state has no definite number")
    total = 0
    for part in cirq.Circuit(step.operation for step in reversed(preparation)).factorize():
        culprit = next((unsettled[q] for q in sorted(part.all_qubits()) if q in unsettled), None)
        if culprit is None:
            continue
        if len(part.all_qubits()) > _PREPARED_QUBITS:
            raise _refusal(f"{culprit.origin} changes it, in a part that is too wide to check")
        weights = np.abs(part.final_state_vector(dtype=np.complex128)) ** 2
        total += _definite_number(weights, f"{culprit.origin} leaves it indefinite")
    return total


def _conserves(unitary: np.ndarray) -> bool:
    ones = np.bitwise_count(np.arange(len(unitary)))
    return bool(np.abs(unitary[ones[:, None] != ones]).max() <= _TOLERANCE)


def _definite_number(probabilities: np.ndarray, cause: str) -> int:
    by_number = np.bincount(np.bitwise_count(np.arange(len(probabilities))), probabilities)
    if np.count_nonzero(by_number > _TOLERANCE) != 1:
        raise _refusal(cause)
    return int(by_number.argmax())


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"post_select=True needs a circuit that conserves the number of ones, but {cause}. "
        "Otherwise leave post_select off, or use mitigation='auto'."
    )

"""Takes a symbolic operation as a model or as its parts, or says why it has neither."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import cirq

from cirq_fsimgrad.circuits.fixed_forms import both_effects, with_few_controls
from cirq_fsimgrad.models.agreement import Comparison, Descriptions, agree
from cirq_fsimgrad.models.decomposition import decompose
from cirq_fsimgrad.models.lookup import closed_model_of, model_of
from cirq_fsimgrad.models.model import GateModel, NotDifferentiableError, resolved
from cirq_fsimgrad.models.phasor import phasor_ladder
from cirq_fsimgrad.models.simulated import (
    CHANNEL_METHODS,
    UNITARY_METHODS,
    defines,
    effect_of_parts,
    is_standard,
)

SymbolicForm = GateModel | NotDifferentiableError | list[cirq.Operation]

_WHOLE_QUBITS = 2
"""A gate this narrow is taken whole, for at most four circuits. A wider one is opened, so that its
shifts stay local."""

_COMPARED_QUBITS = 12
"""The widest gate whose symbolic decomposition is compared with its resolved one."""


def symbolic_form(
    operation: cirq.Operation, names: frozenset[str]
) -> tuple[SymbolicForm, tuple[Comparison, ...]]:
    """The form, and if it is a list of parts, what must be checked whenever they are used."""
    gate, narrow = operation.gate, len(operation.qubits) <= _WHOLE_QUBITS
    if type(gate) is cirq.PauliStringPhasorGate and not narrow:
        return phasor_ladder(gate, operation.qubits), ()
    if type(gate) is cirq.WaitGate and not narrow:  # It decomposes to nothing, but its time counts.
        return cirq.WaitGate(gate.duration).on_each(operation.qubits), ()
    if type(gate) is cirq.ParallelGate:  # Taken whole, its shifts would entangle its qubits.
        return gate.sub_gate.on_each(operation.qubits), ()
    try:
        if gate is not None and (model := model_of(gate) if narrow else closed_model_of(gate)):
            return model, ()
        if (parts := decompose(operation)) is not None:
            return parts, _checks_of(operation, names, parts)
        if gate is not None:
            return model_of(gate), ()
    except NotDifferentiableError as error:
        return error, ()
    return NotDifferentiableError(operation, "it has no gate and no symbolic decomposition"), ()


def _checks_of(
    operation: cirq.Operation, names: frozenset[str], parts: list[cirq.Operation]
) -> tuple[Comparison, ...]:
    """Refuses parts that are wrong at all generic values. They may still be wrong at others."""
    gate = operation.gate
    if is_standard(gate):
        return ()
    evaluate = functools.partial(_effects_at, *with_few_controls(operation, parts))
    comparison = Comparison(operation, names, evaluate)
    verdicts = map(agree, comparison.at_generic_values())
    if not next(verdicts, True) and not any(verdicts):
        raise comparison.refusal("wherever it was tried")
    standard = isinstance(gate, cirq.ControlledGate) and is_standard(gate.sub_gate)
    has_own = defines(operation, UNITARY_METHODS + CHANNEL_METHODS)
    return (comparison,) if has_own and not standard else ()


def _effects_at(
    operation: cirq.Operation, parts: list[cirq.Operation], values: Mapping[str, float]
) -> Descriptions | None:
    whole, parts = resolved(operation, values), [resolved(part, values) for part in parts]
    if (effects := both_effects(whole, parts)) is not None or len(whole.qubits) > _COMPARED_QUBITS:
        return effects
    # It has only a decomposition, but that may take another path when it is given numbers.
    ours, theirs = (effect_of_parts(each, whole.qubits) for each in (parts, [whole]))
    return None if ours is None or theirs is None else (ours, theirs)

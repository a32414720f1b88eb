"""Opens one operation until each part is a matrix, a channel or a gate with a model."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Container, Iterator, Mapping

import cirq
import numpy as np

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.models.model import (
    EvaluatedGate,
    GateModel,
    NotDifferentiableError,
    RuleOptions,
    resolved,
)
from cirq_fsimgrad.models.phasor import phasor_ladder
from cirq_fsimgrad.models.protocol import closed_model_of, decompose, model_of
from cirq_fsimgrad.models.values import symbol_names

_WHOLE_QUBITS = 4
"""A fixed gate on more qubits is decomposed, if it can be."""

_MATRIX_QUBITS = 12
"""No gate's matrix is built on more qubits than this."""

_GENERIC = np.random.default_rng(0).uniform(0.1, 0.9, (2, 16))


@dataclasses.dataclass(frozen=True, eq=False)
class Leaf:
    """An operation that is not opened further.

    Attributes:
        operation: The operation, which may be symbolic.
        moment: The index of the user's moment that holds it.
        origin: The user's operation that it is part of.
        names: Its symbols.
        form: Its matrix if it is fixed, its model if it is symbolic, why it has no model, or
            None for a measurement, a channel, or a gate too wide for a matrix.
        part: As in `Step`.
        wholes: The wide gates that were opened here. Evaluating one checks its decomposition.
        conditions: The measurement results on which it depends. It acts if all of them hold.
    """

    operation: cirq.Operation
    moment: int
    origin: cirq.Operation
    names: frozenset[str]
    form: np.ndarray | GateModel | NotDifferentiableError | None
    part: int
    wholes: tuple[GateModel, ...] = ()
    conditions: frozenset[cirq.Condition] = frozenset()

    def steps_at(
        self, values: Mapping[str, float], wrt: Container[str], options: RuleOptions
    ) -> Iterator[tuple[Step, EvaluatedGate | None]]:
        """The leaf at `values`, with its directions for the symbols in `wrt`."""
        for whole in self.wholes:
            whole.unitary(values)
        step = functools.partial(
            Step, self.operation.qubits, self.moment, self.origin, part=self.part
        )
        if isinstance(self.form, GateModel):
            point = self.form.at(values, wrt, options)
            family = functools.partial(_family, self.form, self.names, values)
            yield step(point.unitary, lambda: self._on_qubits(point.build()), family), point
        elif isinstance(self.form, NotDifferentiableError):
            if any(name in wrt for name in self.names):
                raise self.form
            for leaf in leaves_of(
                resolved(self.operation, values), self.moment, self.origin, self.part
            ):
                if isinstance(leaf.form, NotDifferentiableError):
                    raise self.form
                yield from leaf.steps_at(values, wrt, options)
        else:
            yield step(self.form, lambda: self.operation), None

    def _on_qubits(self, gate: cirq.Gate) -> cirq.Operation:
        return gate.on(*self.operation.qubits).with_tags(*self.operation.tags)


def leaves_of(
    operation: cirq.Operation, moment: int, origin: cirq.Operation, part: int = 0
) -> Iterator[Leaf]:
    """The leaves of an operation, which is `origin` or a part of it."""
    if not operation.qubits:
        return
    if operation.classical_controls:
        for leaf in leaves_of(operation.without_classical_controls(), moment, origin, part):
            conditions = leaf.conditions | operation.classical_controls
            yield dataclasses.replace(leaf, conditions=conditions)
        return
    names = symbol_names(operation)
    if not names and cirq.is_parameterized(operation):
        operation = resolved(operation, {})
    form = _symbolic_form(operation) if names else _fixed_form(operation)
    if isinstance(form, list):
        parts = [part] * len(form)
        if operation is origin and isinstance(
            subcircuit := operation.untagged, cirq.CircuitOperation
        ):
            parts = [i for i, inner in enumerate(subcircuit.mapped_circuit()) for _ in inner]
        wholes = _checkable(operation.gate) if names else ()
        for piece, index in zip(form, parts, strict=True):
            for leaf in leaves_of(piece.with_tags(*operation.tags), moment, origin, index):
                yield dataclasses.replace(leaf, wholes=wholes + leaf.wholes) if wholes else leaf
                wholes = ()
    else:
        yield Leaf(operation, moment, origin, names, form, part)


def _checkable(gate: cirq.Gate | None) -> tuple[GateModel, ...]:
    """The model of an opened gate, if the gate has a unitary of its own to compare it with."""
    if gate is not None and hasattr(gate, "_unitary_") and type(gate) is not cirq.ParallelGate:
        with contextlib.suppress(NotDifferentiableError):
            return (model_of(gate),)
    return ()


def _symbolic_form(
    operation: cirq.Operation,
) -> GateModel | NotDifferentiableError | list[cirq.Operation]:
    gate, narrow = operation.gate, len(operation.qubits) <= 2
    if type(gate) is cirq.PauliStringPhasorGate and not narrow:
        return phasor_ladder(gate, operation.qubits)
    if type(gate) is cirq.ParallelGate:  # Taken whole, its shifts would entangle its qubits.
        return gate.sub_gate.on_each(operation.qubits)
    try:
        # A narrow gate is taken whole, for at most four circuits. A wide one is opened, so that
        # its shifts stay local.
        if gate is not None and (model := model_of(gate) if narrow else closed_model_of(gate)):
            return model
        if (parts := decompose(operation)) is not None:
            return parts
        if gate is not None:
            return model_of(gate)
    except NotDifferentiableError as error:
        return error
    return NotDifferentiableError(operation, "it has no gate and no symbolic decomposition")


def _fixed_form(operation: cirq.Operation) -> np.ndarray | list[cirq.Operation] | None:
    if is_measurement(operation):
        return None
    gate, width = operation.gate, len(operation.qubits)
    wide = width > _WHOLE_QUBITS
    if wide and type(gate) is cirq.PauliStringPhasorGate:
        return phasor_ladder(gate, operation.qubits)
    if wide and isinstance(gate, cirq.WaitGate):  # It decomposes to nothing, but its time counts.
        return cirq.WaitGate(gate.duration).on_each(operation.qubits)
    if (wide or gate is None) and (parts := decompose(operation)) is not None:
        return parts
    # A gate may hide symbols that only its parts declare, as cirq.BooleanHamiltonianGate does.
    with contextlib.suppress(TypeError):
        if width <= _MATRIX_QUBITS:
            if (unitary := cirq.unitary(operation, None)) is not None:
                return unitary.astype(complex)
            if cirq.kraus(operation, None) is not None:
                return None
    if (parts := decompose(operation)) is not None:
        return parts
    raise ValueError(
        f"{operation!r} is neither a unitary nor a channel on at most {_MATRIX_QUBITS} qubits, and "
        "does not decompose. Give it a _unitary_, _kraus_ or _decompose_ method."
    )


def is_measurement(operation: cirq.Operation) -> bool:
    """Whether it reads qubits. A channel that merely records its branch does not."""
    return isinstance(operation.gate, cirq.MeasurementGate | cirq.PauliMeasurementGate)


def _family(
    model: GateModel, names: frozenset[str], values: Mapping[str, float]
) -> list[np.ndarray]:
    """Unitaries at two generic points; near `values`, if an angle's domain requires it."""
    unitaries: list[np.ndarray] = []
    for nearby, offsets in (
        (0, _GENERIC[0]),
        (0, _GENERIC[1]),
        (1, _GENERIC[0]),
        (1, -_GENERIC[0]),
    ):
        point = {
            name: values[name] + offset / 100 if nearby else offset
            for name, offset in zip(
                sorted(names), np.resize(offsets, len(names)).tolist(), strict=True
            )
        }
        try:
            unitaries.append(model.unitary(point))
        except ValueError:
            continue
        if len(unitaries) == 2:
            break
    return unitaries

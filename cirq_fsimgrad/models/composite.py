"""Models of gates that are made of other gates: controlled, or decomposed."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Container, Mapping, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.models.matrices import embed, equal_up_to_phase, tidy
from cirq_fsimgrad.models.model import (
    Direction,
    EvaluatedGate,
    GateModel,
    NotDifferentiableError,
    RuleOptions,
    resolved,
)
from cirq_fsimgrad.models.values import symbol_names

_TOLERANCE = 1e-7


class ControlledModel(GateModel):
    """A controlled gate. Its generator is the target's, within the controls' active subspace."""

    def __init__(self, gate: cirq.ControlledGate, target: GateModel) -> None:
        if not target.knows_phase:
            raise NotDifferentiableError(
                gate,
                "a control makes the target's global phase observable, and neither the target's "
                "shift rules nor its decomposition give that phase",
            )
        self._target = target
        self._control = functools.partial(cirq.ControlledGate, control_values=gate.control_values)
        active = np.zeros((2,) * gate.num_controls())
        for bits in gate.control_values.expand():
            active[bits] = 1
        self._active = np.diag(active.ravel())

    def at(
        self, values: Mapping[str, float], wrt: Container[str], options: RuleOptions
    ) -> EvaluatedGate:
        inner = self._target.at(values, wrt, options)
        idle = np.kron(np.eye(len(self._active)) - self._active, np.eye(len(inner.unitary)))
        directions = [
            Direction(np.kron(self._active, d.generator), d.scales, self._controlled(d.along))
            for d in inner.directions
        ]
        unitary = np.kron(self._active, inner.unitary) + idle
        return EvaluatedGate(unitary, directions, lambda: self._control(inner.build()))

    def _controlled(
        self, along: Callable[[float], cirq.Gate] | None
    ) -> Callable[[float], cirq.Gate] | None:
        return None if along is None else lambda distance: self._control(along(distance))


@dataclasses.dataclass(frozen=True)
class Part:
    """A gate of a decomposition, with the positions of its qubits."""

    gate: GateModel | np.ndarray
    targets: tuple[int, ...]


class DecomposedModel(GateModel):
    """A gate known by its decomposition. The parts' generators add up to one for each symbol."""

    def __init__(self, gate: cirq.Gate, parts: Sequence[Part]) -> None:
        self._gate, self._parts = gate, parts
        models = [part.gate for part in parts if isinstance(part.gate, GateModel)]
        self.knows_phase = all(model.knows_phase for model in models) and self._keeps_phase()

    def at(
        self, values: Mapping[str, float], wrt: Container[str], options: RuleOptions
    ) -> EvaluatedGate:
        width = cirq.num_qubits(self._gate)
        unitary = np.eye(2**width, dtype=complex)
        terms: dict[str, list[np.ndarray]] = {}
        for part in self._parts:
            matrix = part.gate
            if isinstance(matrix, GateModel):
                point = matrix.at(values, wrt, options)
                for direction in point.directions:
                    moved = (
                        unitary.conj().T @ embed(direction.generator, part.targets, width) @ unitary
                    )
                    for name, scale in direction.scales.items():
                        terms.setdefault(name, []).append(scale * moved)
                matrix = point.unitary
            unitary = embed(matrix, part.targets, width) @ unitary
        directions = [
            Direction(tidy(np.sum(each, axis=0), np.abs(each).max()), {name: 1.0})
            for name, each in terms.items()
        ]
        gate = resolved(self._gate, values)
        if not equal_up_to_phase(unitary, cirq.unitary(gate, unitary), _TOLERANCE):
            raise ValueError(
                f"The symbolic decomposition of {self._gate!r} differs from the gate's unitary at "
                f"{gate!r}. Correct its _decompose_, or write the gate as an EvolutionGate."
            )
        return EvaluatedGate(unitary, directions, lambda: gate)

    def _keeps_phase(self) -> bool:
        """Cirq lets a decomposition drop the global phase, so try this one at a generic point."""
        rng = np.random.default_rng(0)
        names = sorted(symbol_names(self._gate))
        for span in (1, 1, 10, 10, -1, -10):
            values = {name: span * rng.uniform(0.1, 0.9) for name in names}
            with contextlib.suppress(ValueError):  # It may be outside the domain of an angle.
                ours = self.unitary(values)
                theirs = cirq.unitary(resolved(self._gate, values), ours)
                return np.allclose(ours, theirs, rtol=0, atol=_TOLERANCE)
        return False

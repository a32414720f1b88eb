"""Turns a circuit's leaves into factored gates, and the values of its symbols into their angles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_fsimgrad.circuits.factored_gates import (
    FIXED,
    Factor,
    FactoredGate,
    on_all_wires,
    without_rounding,
)
from cirq_fsimgrad.circuits.flat_circuit import Instruction
from cirq_fsimgrad.models.expressions import Expression
from cirq_fsimgrad.models.factors import Angle, are_separate_rotations, by_angle
from cirq_fsimgrad.models.model import GateModel, RuleOptions
from cirq_fsimgrad.rules import eigh_blocks


class _HandedGate(NamedTuple):
    """A gate whose matrices Python works out at each point, and hands to the kernels.

    From `start`, it hands over a generator for each of `names` and then its unitary. The
    generators' angles follow each other from `angle`.
    """

    instruction: Instruction
    model: GateModel
    names: list[str]
    angle: int
    start: int


class AngleValues(NamedTuple):
    """The angles at some points. All but `chain` are as in `Points`.

    Attributes:
        chain: For each angle that is not itself a symbol, and each differentiated symbol that it
            depends on: their indices, and the angle's derivative at each point.
    """

    angles: np.ndarray
    wanted: np.ndarray
    handed: np.ndarray | None
    chain: list[tuple[int, int, np.ndarray]]


class Angles:
    """The numbers that a circuit depends on. The first are the symbols themselves.

    Attributes:
        names: The symbols.
        has_unknown_gates: Whether some gate had to be taken to keep no symmetry and to commute
            with nothing, since only its matrices at a point can show more.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._column = {name: i for i, name in enumerate(names)}
        self._count, self._handed_length = len(names), 0
        self._formulas: list[tuple[int, Expression, list[int]]] = []
        self._handed: list[_HandedGate] = []
        self.has_unknown_gates = False

    @property
    def has_handed_gates(self) -> bool:
        """Whether some gate's matrices are found anew at each point."""
        return bool(self._handed)

    def add_formula(self, formula: Expression) -> int:
        """The index of a new angle."""
        self._formulas.append((self._count, formula, [self._column[n] for n in formula.names]))
        self._count += 1
        return self._count - 1

    def add_gate(self, instruction: Instruction, wires: Sequence[int]) -> FactoredGate:
        """The gate of an instruction whose leaf has a matrix or a model."""
        form = instruction.leaf.form
        if isinstance(form, np.ndarray):
            return FactoredGate(
                wires, [Factor(without_rounding(on_all_wires(instruction.condition, form, 1)))]
            )
        assert isinstance(form, GateModel)
        if (exponents := form.exponents()) is None:  # Nothing is known of it at other points.
            self.has_unknown_gates = True
            anything = np.arange(1.0, 4 ** len(wires) + 1).reshape(2 ** len(wires), -1)
            return self._add_handed(instruction, form, wires, [anything])
        sums = [by_angle(each) for each in exponents]
        terms = [
            (a, on_all_wires(instruction.condition, g, 0)) for each in sums for a, g in each.items()
        ]
        if not all(are_separate_rotations(list(each.values())) for each in sums):
            return self._add_handed(instruction, form, wires, [g for _, g in terms])
        factors = [self._factor(*term) for term in terms]
        return FactoredGate(wires, factors or [Factor(np.eye(2 ** len(wires), dtype=complex))])

    def at(self, points: np.ndarray, wanted: np.ndarray) -> AngleValues:
        """The angles, given a row of the symbols' values for each point, and which are wanted."""
        if self._count == len(self.names):
            return AngleValues(points, wanted, None, [])
        angles, chain = np.zeros((len(points), self._count)), []
        angles[:, : len(self.names)] = points
        wrt = {name for name, chosen in zip(self.names, wanted.tolist(), strict=True) if chosen}
        for angle, formula, columns in self._formulas:
            angles[:, angle], *slopes = formula.at_points(points.T[columns], wrt)
            moving = (column for column in columns if wanted[column])
            chain += [(angle, *each) for each in zip(moving, slopes, strict=True)]
        for gate in self._handed:
            for angle, name in enumerate(gate.names, gate.angle):
                if name in wrt:
                    chain.append((angle, self._column[name], np.ones(1)))
        chosen = np.append(wanted, np.zeros(self._count - len(wanted), bool))
        chosen[[angle for angle, _, _ in chain]] = True
        return AngleValues(angles, chosen, self._handed_matrices(points, wrt), chain)

    def _factor(self, angle: Angle, generator: np.ndarray) -> Factor:
        if angle is None:
            values, vectors = eigh_blocks(generator)
            return Factor(without_rounding(vectors * np.exp(-1j * values) @ vectors.conj().T))
        index = self._column[angle] if isinstance(angle, str) else self.add_formula(angle)
        return Factor(generator.astype(complex, copy=False), index)

    def _add_handed(
        self,
        instruction: Instruction,
        model: GateModel,
        wires: Sequence[int],
        forms: Sequence[np.ndarray],
    ) -> FactoredGate:
        names, size, start = sorted(instruction.leaf.names), 4 ** len(wires), self._handed_length
        self._handed.append(_HandedGate(instruction, model, names, self._count, start))
        angles = [*range(self._count, self._count + len(names)), FIXED]
        self._count += len(names)
        self._handed_length += len(angles) * size
        factors = [Factor(None, angle, start + i * size) for i, angle in enumerate(angles)]
        return FactoredGate(wires, factors, forms)

    def _handed_matrices(self, points: np.ndarray, wrt: set[str]) -> np.ndarray | None:
        if not self._handed:
            return None
        handed = np.zeros((len(points), self._handed_length), complex)
        for row, point in zip(handed, points.tolist(), strict=True):
            values = dict(zip(self.names, point, strict=True))
            for instruction, model, names, _, start in self._handed:
                gate = model.at(values, wrt, RuleOptions())
                unitary = on_all_wires(instruction.condition, gate.unitary, 1)
                flat = row[start : start + (len(names) + 1) * unitary.size].reshape(
                    -1, unitary.size
                )
                flat[-1] = unitary.ravel()
                for name, generator in gate.motion.generators.items():
                    flat[names.index(name)] = on_all_wires(
                        instruction.condition, generator, 0
                    ).ravel()
        return handed

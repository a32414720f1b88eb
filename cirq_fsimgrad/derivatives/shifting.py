"""The variants in which one or two gates are shifted, each made once."""

from __future__ import annotations

import collections
import itertools

from cirq_fsimgrad.circuits.variants import Edit, Variant
from cirq_fsimgrad.derivatives.moving_circuit import MovingCircuit
from cirq_fsimgrad.derivatives.short_rules import cheapest_shifts, cheapest_shifts_along_both
from cirq_fsimgrad.models.matrices import equal_up_to_phase
from cirq_fsimgrad.models.model import Direction, RuleOptions
from cirq_fsimgrad.models.shifts import Shifts

StepDirection = tuple[int, Direction]
"""The index of a step, and a direction in which its gate moves."""

_Edits = tuple[Edit, ...]


class Shifter:
    """Gives a derivative as the weights of some variants of one circuit.

    Attributes:
        unshifted: The circuit itself.
        rules: The rules that have been used.
    """

    def __init__(self, circuit: MovingCircuit, options: RuleOptions) -> None:
        self._circuit, self._options = circuit, options
        self.unshifted = Variant(circuit.base)
        self.rules: list[Shifts] = []
        self._variants: dict[_Edits, Variant] = {(): self.unshifted}
        self._known_edits: dict[int, list[Edit]] = collections.defaultdict(list)
        self._single: dict[StepDirection, dict[_Edits, float]] = {}

    def once(self, along: StepDirection) -> dict[Variant, float]:
        """The first derivative."""
        return {self._variant(edits): weight for edits, weight in self._shifted(along).items()}

    def twice(self, first: StepDirection, second: StepDirection) -> dict[Variant, float]:
        """The mixed derivative. Within one step U it is that of U·exp(-ix·first)·exp(-iy·second).

        The first direction must not be of a later step than the second.
        """
        if (step := first[0]) == second[0]:
            gate = self._circuit.gates[step]
            rule = cheapest_shifts_along_both(gate, first[1], second[1], self._options)
            return {self._variant(e): weight for e, weight in self._edits(step, rule).items()}
        pairs = itertools.product(self._shifted(first).items(), self._shifted(second).items())
        return {self._variant(early + late): a * b for (early, a), (late, b) in pairs}

    def _shifted(self, along: StepDirection) -> dict[_Edits, float]:
        if along not in self._single:
            step, direction = along
            rule = cheapest_shifts(self._circuit.gates[step], direction, self._options)
            self._single[along] = self._edits(step, rule)
        return self._single[along]

    def _edits(self, step: int, rule: Shifts) -> dict[_Edits, float]:
        """The weight of each distinct edit, and of no edit where a shift changes nothing."""
        self.rules += [rule] * bool(rule.terms)
        original, known = self._circuit.gates[step].unitary, self._known_edits[step]
        weights: dict[_Edits, float] = collections.defaultdict(float)
        for shift in rule.terms:
            if equal_up_to_phase(shift.unitary, original):
                weights[()] += shift.coefficient
                continue
            edit = next((e for e in known if equal_up_to_phase(e.unitary, shift.unitary)), None)
            if edit is None:
                edit = Edit(step, self._circuit.base.steps[step].qubits, shift.unitary, shift.build)
                known.append(edit)
            weights[edit,] += shift.coefficient
        rounding = 1e-14 * sum(abs(shift.coefficient) for shift in rule.terms)
        return {edits: weight for edits, weight in weights.items() if abs(weight) > rounding}

    def _variant(self, edits: _Edits) -> Variant:
        if edits not in self._variants:
            self._variants[edits] = Variant(self._circuit.base, edits)
        return self._variants[edits]

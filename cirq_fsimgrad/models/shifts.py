"""From a gate's generators to the gates that take its place in shifted circuits."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping

import cirq
import numpy as np

from cirq_fsimgrad.models.matrices import equal_up_to_phase, product
from cirq_fsimgrad.models.model import Direction, EvaluatedGate, GateModel, RuleOptions
from cirq_fsimgrad.models.portable import portable
from cirq_fsimgrad.models.shift_rule import ShiftRule
from cirq_fsimgrad.models.simulated import required_unitary
from cirq_fsimgrad.rules import build_rule, eigh_blocks, lcu_terms


@dataclasses.dataclass(frozen=True, eq=False)
class ShiftedGate:
    """A gate that takes the original's place, as a matrix, and the weight of that circuit.

    `build` makes it as a Cirq gate, which is slower, and which the built-in simulator never needs.
    `step` is how far it is moved along the gate's own direction, if that is how it was shifted.
    """

    coefficient: float
    unitary: np.ndarray
    build: Callable[[], cirq.Gate]
    step: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Shifts:
    """The shifted gates of one direction, before the chain rule.

    They are U·S for each S of the generator's `UnitaryRule`. Users get them as a `ShiftRule` for
    each symbol, with the gates built and the chain rule applied.
    """

    terms: list[ShiftedGate]
    method: str
    note: str = ""


def shifts_along(evaluated: EvaluatedGate, direction: Direction, options: RuleOptions) -> Shifts:
    """The shifted gates that give the derivative in one direction."""
    if (brought := direction.rule) is not None:
        terms = []
        for coefficient, gate in brought:
            unitary = required_unitary(gate)
            terms.append(
                ShiftedGate(coefficient, unitary, functools.partial(portable, gate, unitary))
            )
        return Shifts(terms, brought.method, brought.note)
    rule = build_rule(
        direction.generator, options.method, assume_real=options.assume_real, terms=options.terms
    )
    terms = []
    for k, coefficient in enumerate(rule.coefficients.tolist()):
        unitary = product(evaluated.unitary, rule.shifts[k])
        step = None if rule.steps is None else float(rule.steps[k])
        terms.append(_shifted_gate(coefficient, unitary, direction, step))
    return Shifts(terms, rule.method, rule.note)


def shifts_along_both(
    evaluated: EvaluatedGate, first: Direction, second: Direction, options: RuleOptions
) -> Shifts:
    """The shifted gates for ∂²/∂x∂y of U·exp(-ix·first)·exp(-iy·second): a product of two rules.

    Several of them may be the same gate, or U itself.
    """
    if first is second and options.method == "auto" and _has_three_even_levels(first):
        # Steps along the generator add up to only three distinct shifts, at the same shot cost.
        options = dataclasses.replace(options, method="polynomial")
    outer, inner = (shifts_along(evaluated, each, options) for each in (first, second))
    undo, terms = evaluated.unitary.conj().T, []
    for a, b in itertools.product(outer.terms, inner.terms):
        unitary = product(a.unitary, product(undo, b.unitary))
        step = None if first is not second or a.step is None or b.step is None else a.step + b.step
        terms.append(_shifted_gate(a.coefficient * b.coefficient, unitary, first, step))
    return Shifts(terms, outer.method, outer.note or inner.note)


def ancilla_shifts_along(evaluated: EvaluatedGate, direction: Direction) -> Shifts:
    """Hadamard tests, on an ancilla and then the gate's qubits, for the observable times Z there.

    Each is H, a controlled -i·O, H and then the gate, for a term w·O of the generator.
    """
    terms = []
    for weight, involution in zip(*lcu_terms(direction.generator), strict=True):
        kicked = -1j * product(evaluated.unitary, involution)
        even, odd = (evaluated.unitary + kicked) / 2, (evaluated.unitary - kicked) / 2
        unitary = np.block([[even, odd], [odd, even]])
        gate = functools.partial(cirq.MatrixGate, unitary, name="LCU", unitary_check=False)
        terms.append(ShiftedGate(2 * float(weight), unitary, gate))
    return Shifts(terms, "lcu")


def rules_of(
    model: GateModel, names: frozenset[str], values: Mapping[str, float], options: RuleOptions
) -> dict[str, ShiftRule]:
    """The rule of each symbol in `names`, in the order of `values`."""
    evaluated = model.at(values, names, options)
    method = "csa" if options.method == "auto" else options.method
    rules = {name: ShiftRule((), method) for name in values if name in names}
    for direction in evaluated.directions:
        shifts = shifts_along(evaluated, direction, options)
        terms = [(shift.coefficient, shift.build()) for shift in shifts.terms]
        for name, scale in direction.scales.items():
            rules[name] = ShiftRule([(scale * c, g) for c, g in terms], shifts.method, shifts.note)
    return rules


def _has_three_even_levels(direction: Direction) -> bool:
    """Whether the generator has three eigenvalues, evenly spaced, as fSim's θ has."""
    values = eigh_blocks(direction.generator)[0]
    if not (width := np.ptp(values)):
        return False
    return set(np.round(2 * (values - values.min()) / width, 12)) == {0, 1, 2}


def _shifted_gate(
    coefficient: float, unitary: np.ndarray, direction: Direction, step: float | None
) -> ShiftedGate:
    build = functools.partial(familiar_gate, unitary, direction, step)
    return ShiftedGate(coefficient, unitary, build, step)


def familiar_gate(unitary: np.ndarray, direction: Direction, step: float | None) -> cirq.Gate:
    """The most familiar gate that has this unitary: the user's own at other angles, if it can."""
    if step is not None and direction.along is not None:
        moved = direction.along(step)
        if equal_up_to_phase(cirq.unitary(moved), unitary, 1e-10):  # A large angle is rounded.
            return portable(moved, unitary)
    standard: cirq.Gate | None = None
    if len(unitary) == 2:
        standard = cirq.PhasedXZGate.from_matrix(unitary)
    elif len(unitary) == 4 and abs(unitary[0, 0]) > 0.5:
        standard = _phased_fsim(unitary / unitary[0, 0])
    if standard is not None and equal_up_to_phase(cirq.unitary(standard), unitary):
        return standard
    return cirq.MatrixGate(unitary, unitary_check=False)


def _phased_fsim(u: np.ndarray) -> cirq.PhasedFSimGate:
    """The gate with the matrix `u`, if `u` conserves particle number and has u[0, 0] = 1."""
    gamma = -np.angle(u[1, 1] * u[2, 2] - u[1, 2] * u[2, 1]) / 2
    stay, hop = u[2, 2] * np.exp(1j * gamma), 1j * u[1, 2] * np.exp(1j * gamma)
    zeta, chi = np.angle([stay**2, hop**2]) / 2  # Signs go into theta.
    theta = np.arctan2((hop * np.exp(-1j * chi)).real, (stay * np.exp(-1j * zeta)).real)
    phi = -np.angle(u[3, 3]) - 2 * gamma
    return cirq.PhasedFSimGate(*map(float, (theta, zeta, chi, gamma, phi)))

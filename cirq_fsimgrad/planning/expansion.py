"""Expands a gradient into replacements, and the coefficients that combine their values."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import cirq
import numpy as np
import scipy.sparse

from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit
from cirq_fsimgrad.circuits.light_cones import light_cones
from cirq_fsimgrad.models.matrices import equal_up_to_phase
from cirq_fsimgrad.models.model import EvaluatedGate, RuleOptions
from cirq_fsimgrad.models.shifts import Shifts, ancilla_shifts_along, shifts_along
from cirq_fsimgrad.planning import noise as noise_checks
from cirq_fsimgrad.planning import realness
from cirq_fsimgrad.planning.experiment import Experiment, Insertion, Replacement, Step
from cirq_fsimgrad.planning.grouping import group_terms
from cirq_fsimgrad.planning.observables import Observables

ADJOINT, LCU = "adjoint", "lcu"


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """Everything that turns the values of circuits into a gradient.

    Attributes:
        names: The symbols that are differentiated.
        cones: For each step, the mask of the measured qubits that it can affect.
        groups: For each term, the index of its measurement basis; empty in exact mode.
        method: How the rules were built.
        notes: Where that differs from what was asked for, and why.
    """

    experiment: Experiment
    observables: Observables
    names: tuple[str, ...]
    cones: Sequence[int]
    groups: np.ndarray
    method: str
    notes: tuple[str, ...]

    @functools.cached_property
    def coefficients(self) -> scipy.sparse.csr_array:
        """One row a symbol, one column a replacement or insertion."""
        variants = [r.coefficients for r in self.experiment.replacements]
        variants += [insertion.coefficients for insertion in self.experiment.insertions]
        row = {name: i for i, name in enumerate(self.names)}
        rows = [row[name] for variant in variants for name in variant]
        columns = [k for k, variant in enumerate(variants) for _ in variant]
        entries = [c for variant in variants for c in variant.values()]
        return scipy.sparse.csr_array((entries, (rows, columns)), (len(row), len(variants)), float)


def rule_options(method: str, terms: int | None, assume_real: bool = False) -> RuleOptions:
    """The options for building rules under one of the sampler's methods."""
    return RuleOptions("auto" if method in (ADJOINT, LCU) else method, assume_real, terms)


def expand(
    layout: FlatCircuit,
    observables: Observables,
    values: Mapping[str, float],
    names: tuple[str, ...],
    *,
    method: str,
    terms: int | None,
    assume_real: bool,
    sampled: bool,
    noise: cirq.NoiseModel | None,
) -> Expansion:
    """The circuits for the derivatives by `names` at `values`."""
    options = rule_options(method, terms)
    cones = light_cones([leaf.operation.qubits for leaf in layout.leaves], observables.qubits)
    if noise is not None:
        base = _base(layout, observables, values, frozenset(), options, cones)[0]
        if noise_checks.has_crosstalk(noise, base):
            cones = [-1] * len(cones)
    base, points, cones = _base(layout, observables, values, frozenset(names), options, cones)
    halved = _check_real(base, points, observables, noise) if assume_real else set()
    moving = [(i, point) for i, point in enumerate(points) if point and point.directions]

    if method == ADJOINT:
        insertions = [Insertion(i, d.generator, d.scales) for i, p in moving for d in p.directions]
        experiment = dataclasses.replace(base, insertions=tuple(insertions))
        return Expansion(experiment, observables, names, cones, np.zeros(0, int), ADJOINT, ())

    ancilla: tuple[cirq.Qid, ...] = ()
    if method == LCU:
        ancilla = (_fresh_qubit((*layout.qubits, *observables.qubits)),)
        observables = observables.with_ancilla(*ancilla)
    replacements: list[Replacement] = []
    used: list[Shifts] = []
    for i, point in moving:
        here = rule_options(method, terms, i in halved)
        rules = [
            ancilla_shifts_along(point, d) if ancilla else shifts_along(point, d, here)
            for d in point.directions
        ]
        replacements += _replacements(i, ancilla + base.steps[i].qubits, point, rules)
        used += [rule for rule in rules if rule.terms]

    bases, groups = group_terms(observables) if sampled else ((), np.zeros(0, int))
    experiment = Experiment(base.steps, base.depth, tuple(replacements), observables.qubits, bases)
    if noise is not None:
        noise_checks.require_equal_noise(noise, experiment)
    methods = ", ".join(sorted({rule.method for rule in used})) or method
    notes = tuple(sorted({rule.note for rule in used if rule.note}))
    return Expansion(experiment, observables, names, cones, groups, methods, notes)


def _base(
    layout: FlatCircuit,
    observables: Observables,
    values: Mapping[str, float],
    wrt: frozenset[str],
    options: RuleOptions,
    leaf_cones: Sequence[int],
) -> tuple[Experiment, list[EvaluatedGate | None], list[int]]:
    """The base circuit, and for each step its directions and its light cone."""
    steps: list[Step] = []
    points, cones = [], []
    for leaf, cone in zip(layout.leaves, leaf_cones, strict=True):
        for step, point in leaf.steps_at(values, wrt if cone else (), options):
            steps.append(step)
            points.append(point)
            cones.append(cone)
    return Experiment(tuple(steps), layout.depth, (), observables.qubits, ()), points, cones


def _check_real(
    base: Experiment,
    points: Sequence[EvaluatedGate | None],
    observables: Observables,
    noise: cirq.NoiseModel | None,
) -> set[int]:
    realness.require_real_observables(observables)
    if noise is not None:
        for moment in base.moments:
            realness.require_real_operations(noise_checks.added_noise(noise, moment, base.qubits))
    return realness.halved_steps(base.steps, points)


def _replacements(
    step: int, qubits: tuple[cirq.Qid, ...], point: EvaluatedGate, rules: Sequence[Shifts]
) -> list[Replacement]:
    """One replacement for each distinct shifted gate, shared by the symbols that need it."""
    found: list[tuple[Replacement, dict[str, float]]] = []
    for direction, rule in zip(point.directions, rules, strict=True):
        earlier = list(found)
        for shift in rule.terms:
            weights = next(
                (w for r, w in earlier if equal_up_to_phase(r.unitary, shift.unitary)), None
            )
            if weights is None:
                weights = {}
                found.append(
                    (Replacement(step, qubits, shift.unitary, weights, shift.build), weights)
                )
            for name, scale in direction.scales.items():
                weights[name] = weights.get(name, 0.0) + scale * shift.coefficient
    return [replacement for replacement, weights in found if any(weights.values())]


def _fresh_qubit(taken: Sequence[cirq.Qid]) -> cirq.Qid:
    name = "ancilla"
    while cirq.NamedQubit(name) in taken:
        name += "_"
    return cirq.NamedQubit(name)

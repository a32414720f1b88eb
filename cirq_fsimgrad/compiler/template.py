"""All the circuits of one gradient as points of a sweep over one symbolic circuit."""

from __future__ import annotations

import collections
import functools
from collections.abc import Sequence

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.compiler import euler
from cirq_fsimgrad.compiler.blocks import check_qubits
from cirq_fsimgrad.compiler.layout import NativeCircuit
from cirq_fsimgrad.compiler.target import Target
from cirq_fsimgrad.planning.experiment import BASE, BASIS_CHANGE, MEASUREMENT_KEY, Experiment

_BASIS_CHANGES = np.array([cirq.unitary(gate) for gate in BASIS_CHANGE.values()])
_LETTERS = {letter: i for i, letter in enumerate(BASIS_CHANGE)}

Indices = Sequence[int] | np.ndarray


class Template:
    """An experiment in native gates: every variant has the same gates in the same moments.

    Making one checks that the experiment can run, and raises ValueError if not. The first call of
    `sweep` or `circuit` solves for the angles of all variants.

    Attributes:
        depth: The number of moments, the measurement included.
        operation_count: The number of operations, the measurement included.
    """

    def __init__(self, experiment: Experiment, target: Target) -> None:
        self._experiment = experiment
        self._variants: list[list[int]] = [[] for _ in experiment.steps]
        for variant, replacement in enumerate(experiment.replacements):
            self._variants[replacement.step].append(variant)
        shifts = [[experiment.replacements[v] for v in own] for own in self._variants]
        self._layout = NativeCircuit(experiment.steps, shifts, experiment.measured, target)
        check_qubits(experiment.measured, "the observable", target)
        self.depth = len(self._layout.spans) + 1
        self.operation_count = len(self._layout.sites) + 1

        columns = collections.defaultdict(set)
        for index, site in enumerate(self._layout.sites):
            for block, _ in site.parts if site.kept is None else ():
                if len(block.unitaries) > 1:
                    columns[block.step].add(index)
        self._columns = [frozenset(columns[step]) for step in range(len(experiment.steps))]

    def columns(self, variant: int) -> frozenset[int]:
        """Ids of the gates whose angles the variant may change: at most three symbols each."""
        if variant == BASE:
            return frozenset()
        return self._columns[self._experiment.replacements[variant].step]

    def circuit(self, variant: int, basis: int) -> cirq.Circuit:
        """The resolved circuit of one point."""
        tables = self._tables([variant], [basis])
        sites = self._layout.sites
        return self._circuit({i: sites[i].operation(t[0].tolist()) for i, t in tables.items()})

    def sweep(self, variants: Indices, bases: Indices) -> tuple[cirq.Circuit, cirq.Sweep]:
        """A circuit, and a sweep with one point for each (variant, basis), in order."""
        tables = self._tables(variants, bases)
        swept = {index: (table != table[0]).any(axis=0) for index, table in tables.items()}
        if not any(mask.any() for mask in swept.values()):
            # A sweep over no symbol has no length, so one angle is swept over equal values.
            swept[self._layout.readouts[0]][0] = True
        operations, points = {}, []
        for index, table in tables.items():
            values = table[0].tolist()
            for k in np.flatnonzero(swept[index]):
                name = f"{'abc'[k]}{index}"
                values[k] = sympy.Symbol(name)
                points.append(cirq.Points(name, table[:, k].tolist()))
            operations[index] = self._layout.sites[index].operation(values)
        return self._circuit(operations), cirq.Zip(*points)

    def _circuit(self, changes: dict[int, cirq.Operation]) -> cirq.Circuit:
        measure = cirq.measure(*self._experiment.measured, key=MEASUREMENT_KEY)
        return cirq.Circuit.from_moments(*self._layout.moments(changes), cirq.Moment(measure))

    @functools.cached_property
    def _letters(self) -> np.ndarray:
        return np.array([[_LETTERS[c] for c in basis] for basis in self._experiment.bases])

    def _tables(self, variants: Indices, bases: Indices) -> dict[int, np.ndarray]:
        """For each site that may differ from the base circuit's, a row of arguments a point."""
        if not 0 < len(variants) == len(bases):
            raise ValueError(
                f"A sweep needs one basis for each of one or more variants, got {len(variants)}"
                f" variants and {len(bases)} bases."
            )
        # For each shifted step, the points that shift it and which of its shifts they take.
        points = collections.defaultdict(list)
        for point, variant in enumerate(variants):
            if variant != BASE:
                step = self._experiment.replacements[variant].step
                points[step].append((point, self._variants[step].index(variant)))
        steps_at: dict[int, list[int]] = {index: [] for index in self._layout.readouts}
        for step in points:
            for index in self._columns[step]:
                steps_at.setdefault(index, []).append(step)

        self._layout.solve()
        letters = dict(zip(self._layout.readouts, self._letters[np.asarray(bases)].T, strict=True))
        tables = {}
        for index in sorted(steps_at):
            site = self._layout.sites[index]
            read = site.matrices if index in letters else site.values
            table = np.repeat(read(None), len(variants), axis=0)
            for step in steps_at[index]:
                rows, shifts = np.transpose(points[step])
                table[rows] = read(step)[shifts]
            if index in letters:
                table = euler.exponents(_BASIS_CHANGES[letters[index]] @ table)
            tables[index] = table
        return tables

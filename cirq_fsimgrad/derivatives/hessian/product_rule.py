"""The Hessian of an observable O whose coefficients may have symbols.

It is ∂p∂q⟨O⟩ + ∂p⟨O_q⟩ + ∂q⟨O_p⟩ + ⟨O_pq⟩, where ∂ acts on the circuit alone, and a subscript is a
derivative of the coefficients.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from cirq_fsimgrad.derivatives.rows import Weights
from cirq_fsimgrad.derivatives.triangle import Triangle
from cirq_fsimgrad.execution.entries import Entry
from cirq_fsimgrad.models.expressions import Expression
from cirq_fsimgrad.models.values import substitute_in_expression
from cirq_fsimgrad.observables.parsing import Observables
from cirq_fsimgrad.observables.terms import TermTable


class ProductRule:
    """The sums and the derivatives of the circuit that a Hessian needs, and how they add up.

    Attributes:
        triangle: The entries of the Hessian.
        observable_count: The number of the user's observables.
        table: Those observables, and then the derivatives of their coefficients as further ones.
        labels: A name for each derivative of the circuit, first by one symbol and then by two.
    """

    def __init__(self, observables: Observables, entry: Entry, names: Sequence[str]) -> None:
        first = observables.at(entry.values, entry.formulas, names)
        second = _second_derivatives(observables, entry, names)
        self.triangle, self.observable_count = Triangle(names), first.observable_count
        self._names = names
        self._sums: list[tuple[tuple[str, ...], int]] = [
            *(((), o) for o in range(self.observable_count)),
            *(((name,), o) for name, o in first.derivatives),
            *second,
        ]
        sums = np.column_stack([np.vstack([first.weights, first.constants]), *second.values()])
        self.table = dataclasses.replace(
            first, weights=sums[:-1], constants=sums[-1], derivatives=()
        )
        self._by_one = {name: f"symbol {name}" for name in names if first.derivatives}
        self._by_two = [f"entry {place}" for place in range(self.triangle.size)]
        self.labels = [*self._by_one.values(), *self._by_two]

    def label(self, first: str, second: str) -> str:
        """The label of the circuit's second derivative by these two symbols."""
        return self._by_two[self.triangle.place(first, second)]

    def first(self, scales: Mapping[str, float]) -> Weights:
        """The weights of a first derivative along one direction; none if no coefficient moves."""
        return {self._by_one[name]: s for name, s in scales.items() if name in self._by_one}

    def second(self, a: Mapping[str, float], b: Mapping[str, float], factor: float) -> Weights:
        """The weights of a mixed derivative along two directions, as in `Triangle.weights`."""
        return {self._by_two[at]: w for at, w in self.triangle.weights(a, b, factor).items()}

    @property
    def terms(self) -> TermTable:
        """The table without its sums."""
        return dataclasses.replace(
            self.table, weights=self.table.weights[:, :0], constants=np.zeros(0)
        )

    @functools.cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        """The linear map that gives the Hessians' entries.

        Its input is the value of every sum, and then each labelled derivative of every sum in turn.
        """
        triangle, width, entries = self.triangle, len(self._sums), []
        for column, (by, observable) in enumerate(self._sums):
            if not by:
                parts = [(at, 1 + len(self._by_one) + at, 1) for at in range(triangle.size)]
            elif len(by) == 1:
                others = enumerate(self._names, 1)
                parts = [(triangle.place(p, by[0]), i, 1 + (p == by[0])) for i, p in others]
            else:
                parts = [(triangle.place(*by), 0, 1)]
            entries += [
                (place * self.observable_count + observable, source * width + column, weight)
                for place, source, weight in parts
            ]
        rows, columns, weights = np.transpose(entries)
        shape = triangle.size * self.observable_count, (1 + len(self.labels)) * width
        return scipy.sparse.csr_array((weights.astype(float), (rows, columns)), shape)

    @property
    def offset(self) -> np.ndarray:
        """What the sums' multiples of the identity add to the Hessians."""
        return self.matrix[:, : len(self._sums)] @ self.table.constants


def _second_derivatives(
    observables: Observables, entry: Entry, names: Sequence[str]
) -> dict[tuple[tuple[str, ...], int], np.ndarray]:
    """The coefficients' second derivatives, keyed by the pair of symbols and the observable.

    Each is an array with the weight of every term, and then the constant.
    """
    size = len(observables.table.weights) + 1
    found: dict[tuple[tuple[str, ...], int], np.ndarray] = collections.defaultdict(
        lambda: np.zeros(size)
    )
    for term, observable, written in observables.symbolic:
        expression = Expression(substitute_in_expression(written, entry.formulas), "coefficient")
        for pair, second_partial in expression.second_partials(entry.values, names).items():
            found[pair, observable][-1 if term is None else term] += second_partial
    return found

"""The order in which an estimator lists the entries of a symmetric matrix."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import scipy.sparse

from cirq_fsimgrad.derivatives.method import LCU
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.limits import MAX_MATRIX_SYMBOLS

EntryWeights = dict[int, float]
"""The weight of one quantity in some entries of a matrix, by their places in its `Triangle`."""


class Triangle:
    """The entries on and above the diagonal, row by row, of a matrix over some symbols."""

    def __init__(self, names: Sequence[str]) -> None:
        self._index = {name: i for i, name in enumerate(names)}
        rows, columns = np.triu_indices(len(names))
        self._places = np.empty((len(names), len(names)), dtype=int)
        self._places[rows, columns] = self._places[columns, rows] = np.arange(len(rows))
        self.size = len(rows)

    def place(self, first: str, second: str) -> int:
        """Where the entry for two symbols is."""
        return int(self._places[self._index[first], self._index[second]])

    def weights(
        self, first: Mapping[str, float], second: Mapping[str, float], factor: float
    ) -> EntryWeights:
        """The entries of factor·(a·bᵀ + b·aᵀ), for vectors a and b that are given by symbol."""
        found: EntryWeights = collections.defaultdict(float)
        for p, a in first.items():
            for q, b in second.items():
                found[self.place(p, q)] += factor * a * b * (1 + (p == q))
        return found

    def plus_transpose(self, names: Sequence[str]) -> scipy.sparse.csr_array:
        """The map from a flattened square matrix A over `names` to the entries of A + Aᵀ."""
        own = [self._index[name] for name in names]
        rows, weights = self._places[np.ix_(own, own)].ravel(), 1 + np.eye(len(own)).ravel()
        return scipy.sparse.csr_array(
            (weights, (rows, np.arange(len(rows)))), (self.size, len(rows))
        )

    def matrix(self, entries: np.ndarray) -> np.ndarray:
        """The whole matrix, whose two axes take the place of the first axis of `entries`."""
        return entries[self._places]


def require_matrix(problem: Problem, what: str) -> None:
    """Refuses a problem that gives no matrix over its symbols. `what` names the matrix."""
    if problem.method.name == LCU:
        raise ValueError(f"method='lcu' gives no {what}. Use method='auto'.")
    if not problem.names:
        raise ValueError(
            "There is no symbol to differentiate. Give at least one in params and wrt."
        )
    if len(problem.names) > MAX_MATRIX_SYMBOLS:
        raise ValueError(
            f"A {what} over {len(problem.names):,} symbols is past the limit of "
            f"{MAX_MATRIX_SYMBOLS:,}. Narrow wrt."
        )


def as_columns(weights: Iterable[Mapping[int, float]], rows: int) -> scipy.sparse.csr_array:
    """A sparse matrix with these columns."""
    columns = list(weights)
    places = np.array([place for column in columns for place in column], dtype=int)
    values = np.array([value for column in columns for value in column.values()], dtype=float)
    starts = np.cumsum([0, *map(len, columns)])
    return scipy.sparse.csc_array((values, places, starts), (rows, len(columns))).tocsr()

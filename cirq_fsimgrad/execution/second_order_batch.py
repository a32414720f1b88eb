"""The Hessians or metrics of one call, in the form that back ends run."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from cirq_fsimgrad.budget.batch import Batch
from cirq_fsimgrad.budget.cost import Cost
from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.derivatives.queries import ExactQuery
from cirq_fsimgrad.derivatives.triangle import Triangle
from cirq_fsimgrad.estimation.estimator import Estimates
from cirq_fsimgrad.execution.second_order_result import SecondOrderResult


@dataclasses.dataclass(frozen=True, eq=False)
class SecondOrderExpansion(Expansion):
    """Everything that one Hessian or metric needs run, and how the results combine.

    The estimator's outputs are the entries of a `Triangle`, each for every observable in turn. No
    expectation value comes before them, so the table has terms but no sums.

    Attributes:
        queries: In exact mode, what the back end is asked. The estimator's means are the answers,
            flattened and joined.
        circuits: The number of distinct circuits that are run, besides the user's own.
    """

    queries: tuple[ExactQuery, ...] = ()
    circuits: int = 0

    @property
    def shifted_circuits(self) -> int:
        return self.circuits


@dataclasses.dataclass(frozen=True, eq=False)
class SecondOrderBatch(Batch):
    """A batch whose result is a `SecondOrderResult`."""

    expansions: tuple[SecondOrderExpansion, ...]

    def exact_queries(self) -> list[ExactQuery]:
        return [query for each in self.expansions for query in each.queries]

    def exact_estimates(self, answers: Sequence[np.ndarray]) -> Iterator[Estimates]:
        left = map(np.ravel, answers)
        for each in self.expansions:
            own = itertools.islice(left, len(each.queries))
            yield each.estimator.exact(np.concatenate([np.zeros(0), *own]))

    def result(  # type: ignore[override]
        self, estimates: Sequence[Estimates], cost: Cost, problems: Sequence[str] = ()
    ) -> SecondOrderResult:
        triangle = Triangle(self.names)

        def matrices(outputs: list[np.ndarray]) -> np.ndarray:
            whole = np.array([triangle.matrix(each.reshape(triangle.size, -1)) for each in outputs])
            return whole[slice(None) if self.batched else 0, ..., 0 if self.single else slice(None)]

        for problem in problems:
            warnings.warn(problem, stacklevel=4)
        return SecondOrderResult(
            self.names,
            matrices([each.values for each in estimates]),
            matrices([each.errors for each in estimates]),
            cost,
            self.method,
            (*self.all_notes, *problems),
            self.batched,
        )

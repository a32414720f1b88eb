"""Asks the sampler for gradients, values and metrics at points that are plain arrays."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import cirq
import numpy as np

from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.derivatives.metric.metric import Metric
from cirq_fsimgrad.execution.call import Call, CallOptions
from cirq_fsimgrad.execution.pipeline import Pipeline
from cirq_fsimgrad.execution.result import GradientResult
from cirq_fsimgrad.execution.second_order_result import SecondOrderResult
from cirq_fsimgrad.progress import progress_bar
from cirq_fsimgrad.sampler import GradientSampler
from cirq_fsimgrad.tuning.loss import Loss, LossEstimate
from cirq_fsimgrad.tuning.spending import Expense, Share, Spending


class PointValues(NamedTuple):
    """What one call measured at several points, which are independent.

    Attributes:
        observables: A row for each point, and a column for each observable.
        covariances: For each point, the covariance of its row.
    """

    observables: np.ndarray
    covariances: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """Makes every call of one minimisation, each for a share of its budget.

    Attributes:
        initial: The starting value of every symbol, and then any formulas.
        names: The symbols that are varied. A point has an entry for each.
    """

    sampler: GradientSampler
    circuit: cirq.AbstractCircuit
    observable: Any
    loss: Loss
    initial: dict[str, Any]
    names: tuple[str, ...]
    assume_real: bool
    spending: Spending

    def params(self, x: np.ndarray) -> dict[str, Any]:
        """Every symbol's value or formula at a point."""
        return self.initial | dict(zip(self.names, x.tolist(), strict=True))

    def gradient(self, x: np.ndarray, share: Share = 0) -> LossEstimate:
        """The loss and its gradient."""
        found = self._paid(share, self.params(x), wrt=self.names, assume_real=self.assume_real)
        return self.loss.of_result(found)

    def gradient_expense(self, x: np.ndarray) -> Expense:
        """The shares of the budget that `gradient` needs at this point."""
        arguments = self.circuit, self.observable, self.params(x)
        return self.spending.expense(
            Call(*arguments, CallOptions(wrt=self.names, assume_real=self.assume_real))
        )

    def observables(self, points: np.ndarray, share: float) -> PointValues:
        """The observables' values at each row of `points`, from one call."""
        found = self._paid(share, [self.params(x) for x in points], wrt=[])
        return PointValues(np.reshape(found.value, (len(points), -1)), found.covariance)

    def values(self, points: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The loss at each row of `points`, and its standard error."""
        found = zip(*self.observables(points, share), strict=True)
        estimates = [self.loss.of_table(row[None], covariance) for row, covariance in found]
        return np.array([e.value for e in estimates]), np.array([e.value_stderr for e in estimates])

    def values_expense(self, points: np.ndarray) -> Expense:
        """The shares of the budget that `values` or `observables` needs at these points."""
        params = [self.params(x) for x in points]
        return self.spending.expense(
            Call(self.circuit, self.observable, params, CallOptions(wrt=[]))
        )

    def simulated_metric(self, x: np.ndarray) -> np.ndarray:
        """The whole metric of the noiseless circuit, which costs no shots."""
        return self._simulator.metric(self.circuit, self.params(x), wrt=self.names).matrix

    def measured_metric(self, x: np.ndarray, share: float) -> np.ndarray:
        """The block-diagonal metric, from the user's sampler.

        It only sets the direction of a step, so it is measured without mitigation.
        """

        def call(budget: Budget) -> GradientResult:
            run = self._unmitigated.prepare(self._metric_call(x).with_budget(budget))
            return run.result(functools.partial(progress_bar, "metric", "circuit", shown=False))

        return cast(SecondOrderResult, self.spending.pay(share, call)).matrix

    def metric_expense(self, x: np.ndarray) -> Expense:
        """The shares of the budget that `measured_metric` needs at this point."""
        return self.spending.expense(self._metric_call(x), self._unmitigated)

    def _metric_call(self, x: np.ndarray) -> Call:
        params = self.params(x)
        return Call(self.circuit, None, params, CallOptions(wrt=self.names), Metric(True))

    @functools.cached_property
    def _unmitigated(self) -> Pipeline:
        return self.spending.pipeline.with_mitigation(None)

    @functools.cached_property
    def _simulator(self) -> GradientSampler:
        return GradientSampler(progress=False)

    def _paid(self, share: Share, params: Any, **options: Any) -> GradientResult:
        def call(budget: Budget) -> GradientResult:
            if budget.seconds is not None:  # A subclass written for release 0.1.0 takes none.
                options["seconds"] = budget.seconds
            return self.sampler.gradient(
                self.circuit, self.observable, params, shots=budget.shots, **options
            )

        return self.spending.pay(share, call)

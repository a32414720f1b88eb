"""How many shots each round takes: one round for a budget, several for a precision."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from cirq_fsimgrad.estimation.estimator import Estimates
from cirq_fsimgrad.estimation.tally import Tally
from cirq_fsimgrad.planning.batch import Batch
from cirq_fsimgrad.planning.expansion import Expansion
from cirq_fsimgrad.planning.experiment import MIN_SHOTS, Requests
from cirq_fsimgrad.planning.shots import apportion, pilot_shots, shots_for_precision, split_budget

_AIM = 0.98
"""Each round aims this much lower than the last, since a near miss costs another job."""

_RARE_OUTCOME_MARGIN = 1.2
"""An error that rare outcomes set falls as 1/shots. This much more than that suggests is taken."""


@dataclasses.dataclass(frozen=True, eq=False)
class Rounds:
    """Decides what to sample next.

    Attributes:
        batch: The gradients.
        budget: The most shots to spend, if there is a limit. The entries share it equally.
        precision: The standard error wanted of each derivative, if any.
    """

    batch: Batch
    budget: int | None
    precision: float | None

    def first(self) -> Requests:
        """The only round under a budget, and the pilot round under a precision."""
        shots = []
        for expansion, budget in zip(self.batch.expansions, self._budgets(), strict=True):
            if self.precision is not None:
                wanted = self._wanted(expansion, expansion.readings.prior, 1)
                shots.append(pilot_shots(wanted, budget))
            elif budget is not None:
                shots.append(split_budget(expansion, budget))
        return self.batch.requests(shots, 0)

    def forecast(self, first: Requests) -> Requests:
        """What a precision is expected to take after `first`."""
        spent = self.batch.shots_by_entry(first)
        shots = [
            _within(budget, own, self._top_up(expansion, expansion.readings.prior, own, 1))
            for expansion, own, budget in zip(
                self.batch.expansions, spent, self._budgets(), strict=True
            )
        ]
        return self.batch.requests(shots, 1)

    def following(
        self, tallies: Sequence[Tally], estimates: Sequence[Estimates], number: int
    ) -> Requests:
        """Round `number`, for the entries that are not yet precise enough."""
        assert self.precision is not None
        shots = []
        for expansion, tally, own, budget in zip(
            self.batch.expansions, tallies, estimates, self._budgets(), strict=True
        ):
            more = np.zeros_like(tally.shots)
            if (excess := self.worst_error([own]) / self.precision) > 1:
                more = self._top_up(expansion, tally.planning_variances(), tally.shots, number)
                if not more.any() or self._is_set_by_rare_outcomes(own):
                    growth = np.ceil((_RARE_OUTCOME_MARGIN * excess - 1) * tally.shots)
                    more = np.maximum(more, np.maximum(growth, MIN_SHOTS).astype(int))
            shots.append(_within(budget, tally.shots, more))
        return self.batch.requests(shots, number)

    def worst_error(self, estimates: Sequence[Estimates]) -> float:
        """The largest of the errors to which a precision applies."""
        return max(float(each.errors[self._judged].max()) for each in estimates)

    @property
    def _judged(self) -> slice:
        """The derivatives among the outputs; or the values, if nothing is differentiated."""
        return slice(self.batch.expansions[0].table.observable_count * bool(self.batch.names), None)

    def _is_set_by_rare_outcomes(self, estimates: Estimates) -> bool:
        """Whether the precision would be met, had no error been widened."""
        assert self.precision is not None
        variances = estimates.errors**2 - estimates.widening
        return bool(variances[self._judged].max() <= self.precision**2)

    def _budgets(self) -> list[int | None]:
        sizes = [len(each.readings) for each in self.batch.expansions]
        if self.budget is None:
            return [None] * len(sizes)
        share, spare = divmod(self.budget, len(sizes))
        if share < MIN_SHOTS * max(sizes):
            whose = "an entry of this batch" if self.batch.batched else "this gradient"
            raise ValueError(
                f"shots={self.budget} is too small a budget: {whose} has {max(sizes)} circuits, "
                f"counting measurement bases, and needs {MIN_SHOTS} shots of each for its error "
                f"bars. Raise shots to at least {MIN_SHOTS * max(sizes) * len(sizes)}, or narrow "
                "wrt."
            )
        return [share + (entry < spare) for entry in range(len(sizes))]

    def _wanted(self, expansion: Expansion, variances: np.ndarray, number: int) -> np.ndarray:
        assert self.precision is not None
        wanted = shots_for_precision(expansion, variances, _AIM**number * self.precision)
        if not wanted.sum() < 2**53:
            raise ValueError(
                f"precision={self.precision} would take about {wanted.sum():.1e} shots. "
                "Ask for less, or leave it out for an exact gradient on a simulator."
            )
        return wanted

    def _top_up(
        self, expansion: Expansion, variances: np.ndarray, spent: np.ndarray, number: int
    ) -> np.ndarray:
        # A variance from few shots may be low by chance, and stopping on it flatters the error.
        cautious = variances * (1 + 2 / np.sqrt(spent))[expansion.readings.owners]
        missing = np.ceil(self._wanted(expansion, cautious, number)) - spent
        return np.where(missing > 0, np.maximum(missing, MIN_SHOTS), 0).astype(int)


def _within(budget: int | None, spent: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """`shots`, or as much of them as the budget has left, for the readings that want the most."""
    if budget is None or shots.sum() <= (left := budget - int(spent.sum())):
        return shots
    neediest = np.argsort(-shots, kind="stable")[: min(left // MIN_SHOTS, np.count_nonzero(shots))]
    fewer = np.zeros_like(shots)
    fewer[neediest] = apportion(shots[neediest], left)
    return fewer

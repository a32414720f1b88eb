"""The budget of a whole minimisation. Optimisers spend it in shares, which are parts of 1."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

from cirq_fsimgrad.backends.planner import Planner
from cirq_fsimgrad.planning.budget import Budget
from cirq_fsimgrad.planning.question import Question
from cirq_fsimgrad.planning.result import Cost

Share = float | Fraction

_SHOTS_A_CIRCUIT = 30
_TIME_FOR_SHOTS = 0.15
"""The least time worth giving to shots, as a part of the time that loading their circuits takes."""


class Expense(NamedTuple):
    """The shares of the budget that one call needs.

    Attributes:
        loading: What it takes before its first shot. Only processor time has such a cost.
        shots: The least that is worth spending on its shots.
    """

    loading: float = 0.0
    shots: float = 0.0

    @property
    def total(self) -> float:
        """Both together."""
        return self.loading + self.shots

    def plus(self, other: Expense) -> Expense:
        """The expense of both calls."""
        return Expense(self.loading + other.loading, self.shots + other.shots)


class Spending:
    """Turns shares into the budgets of calls, and adds up what those calls cost.

    Attributes:
        planner: The sampler's, which prices calls.
        budget: That of the whole run. If it sets nothing, every call is exact and free.
        cost: What has been spent.
    """

    def __init__(self, planner: Planner, budget: Budget, *, shrink_to_caps: bool) -> None:
        self.planner, self.budget = planner, budget
        self._shrink_to_caps = shrink_to_caps and budget.sampled
        self.cost = Cost(0)

    @property
    def left(self) -> float:
        """The share that is not yet spent."""
        shots, seconds = self.budget.shots or math.inf, self.budget.seconds or math.inf
        return 1 - max(self.cost.shots / shots, (self.cost.seconds or 0) / seconds)

    def expense(self, question: Question, planner: Planner | None = None) -> Expense:
        """What a call needs. This checks its arguments, and spends nothing."""
        planner, loading, shots = planner or self.planner, 0.0, 0.0
        if self.budget.seconds is not None:
            loading = planner.price(question).least / self.budget.seconds
        if self.budget.shots is not None:
            abilities = planner.backend.suited_to(question.first_circuit).abilities
            batch = question.expand(
                planner.method, abilities, planner.memo, sampled=True, mitigation=planner.mitigation
            )
            circuits = len(batch.expansions) * max(len(e.readings) for e in batch.expansions)
            shots = _SHOTS_A_CIRCUIT * circuits / self.budget.shots
        return Expense(loading, max(shots, _TIME_FOR_SHOTS * loading))

    def require(self, share: float, what: str, cure: str = "") -> None:
        """Refuses a budget that is too small for `what`, which takes this share."""
        if share > 1:
            given = {name: size for name, size in vars(self.budget).items() if size is not None}
            needed = " and ".join(f"{name}={math.ceil(share * n)}" for name, n in given.items())
            raise ValueError(
                f"The budget is too small for {what}. Nothing was run. Give at least {needed}, "
                f"and many times that to get near a minimum; or narrow wrt{cure}."
            )

    def part(self, share: Share) -> Budget:
        """The budget of one call. It is never more than is left."""
        shots, seconds = self.budget.shots, self.budget.seconds
        if shots is not None:
            shots = max(1, min(math.floor(share * shots), shots - self.cost.shots))
        if seconds is not None:  # The margin keeps the rounded sum of the calls within the budget.
            seconds = min(float(share * seconds), seconds * (1 - 1e-12) - (self.cost.seconds or 0))
        caps = self.planner.caps
        if self._shrink_to_caps and caps.shots is not None:
            shots = math.floor(min(caps.shots, shots or math.inf))
        if self._shrink_to_caps and caps.seconds is not None and self.planner.backend.couplers:
            seconds = min(caps.seconds, seconds or math.inf)
        return Budget(shots=shots, seconds=seconds)

    def add(self, cost: Cost) -> None:
        """Counts a finished call."""
        before = self.cost
        self.cost = Cost(
            before.shifted_circuits + cost.shifted_circuits,
            before.shots + cost.shots,
            before.jobs + cost.jobs,
            before.seconds if cost.seconds is None else (before.seconds or 0) + cost.seconds,
        )

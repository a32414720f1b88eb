"""The rounds of shots of one gradient: one for a budget, several for a precision."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Generator, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.planning.expansion import Expansion
from cirq_fsimgrad.planning.experiment import MIN_SHOTS, Experiment, Requests
from cirq_fsimgrad.planning.limits import Caps
from cirq_fsimgrad.planning.plan import SampledPlan
from cirq_fsimgrad.planning.readout import Readout
from cirq_fsimgrad.planning.result import Cost, GradientResult
from cirq_fsimgrad.planning.schedule import Schedule
from cirq_fsimgrad.planning.settings import Settings
from cirq_fsimgrad.planning.shots import apportion, pilot_shots, shots_for_precision, split_budget
from cirq_fsimgrad.planning.tally import Tally
from cirq_fsimgrad.progress import Progress

_MAX_ROUNDS = 8

_AIM = 0.98
"""Each round aims this much lower than the last, since a near miss costs another job."""


@dataclasses.dataclass(frozen=True, eq=False)
class Rounds:
    """Decides what to sample next.

    Attributes:
        schedule: The back end's.
        readout_errors: The back end's, if readout is to be corrected.
        budget: The most shots to spend, if there is a limit.
        precision: The standard error wanted of each component, if any.
    """

    schedule: Callable[[Experiment, Requests], Schedule]
    readout_errors: Callable[[Sequence[cirq.Qid], Schedule], np.ndarray] | None
    budget: int | None
    precision: float | None
    caps: Caps

    def plan(self, expansion: Expansion) -> SampledPlan:
        """The first round, and the cost of all."""
        settings = Settings(expansion)
        cost = Cost(len(expansion.experiment.replacements))
        if self.budget is not None:
            shots = split_budget(settings, self.budget)
        if self.precision is not None:
            shots = pilot_shots(self._wanted(settings, settings.prior, 1), self.budget)
        first = self._scheduled(settings, shots, 0)
        cost = _plus(cost, first)
        if self.precision is not None:
            rest = self._top_up(settings, settings.prior, first.requests.shots, 1)
            cost = _plus(cost, self._scheduled(settings, rest, 1))
        self.caps.require(cost)
        errors = None
        if self.readout_errors is not None and len(settings):
            errors = self.readout_errors(expansion.experiment.measured, first)
        return SampledPlan(cost, expansion, first, settings, Readout(expansion.observables, errors))

    def run(self, plan: SampledPlan, progress: Progress) -> GradientResult:
        """Runs rounds until the result is done."""
        settings, schedule = plan.settings, plan.schedule
        tally = Tally(settings, plan.readout)
        cost = Cost(plan.cost.shifted_circuits)
        obstacle = f"{_MAX_ROUNDS} rounds"
        for number in range(1, _MAX_ROUNDS + 1):
            _collect(schedule, settings, tally, progress)
            cost = _plus(cost, schedule)
            result = plan.combine(tally, cost)
            worst = np.max(list(result.stderr.values()) or result.value_stderr)
            if self.precision is None or worst <= self.precision:
                return result
            shots = self._top_up(settings, tally.variances(), tally.shots, number)
            if not shots.any():
                obstacle = f"shots={self.budget}"
                break
            schedule = self._scheduled(settings, shots, number)
            if cap := self.caps.exceeded_by(_plus(cost, schedule)):
                obstacle = cap
                break
        # The shots are paid for, so they are returned rather than lost to an exception.
        note = (
            f"precision={self.precision} was not reached within {obstacle}: "
            f"the largest error is {worst:.3g}."
        )
        warnings.warn(note, stacklevel=3)
        return dataclasses.replace(result, notes=(*result.notes, note))

    def _wanted(self, settings: Settings, variances: np.ndarray, number: int) -> np.ndarray:
        assert self.precision is not None
        if not len(settings) or (settings.expansion.names and not settings.coefficients.nnz):
            return np.zeros(len(settings))
        wanted = shots_for_precision(settings, variances, _AIM**number * self.precision)
        if not wanted.sum() < 2**53:
            raise ValueError(
                f"precision={self.precision} would take about {wanted.sum():.1e} shots. "
                "Ask for less, or leave it out for an exact gradient on a simulator."
            )
        return wanted

    def _top_up(
        self, settings: Settings, variances: np.ndarray, spent: np.ndarray, number: int
    ) -> np.ndarray:
        # A variance from few shots may be low by chance, and stopping on it flatters the error.
        cautious = variances * (1 + 2 / np.sqrt(spent))[:, None]
        missing = np.ceil(self._wanted(settings, cautious, number)) - spent
        shots = np.where(missing > 0, np.maximum(missing, MIN_SHOTS), 0).astype(int)
        if self.budget is not None and shots.sum() > (left := self.budget - int(spent.sum())):
            neediest = np.argsort(-shots, kind="stable")[
                : min(left // MIN_SHOTS, np.count_nonzero(shots))
            ]
            weights, shots = shots[neediest], np.zeros_like(shots)
            shots[neediest] = apportion(weights, left)
        return shots

    def _scheduled(self, settings: Settings, shots: np.ndarray, number: int) -> Schedule:
        requests, experiment = settings.requests(shots, number), settings.expansion.experiment
        if not len(requests):
            return Schedule(requests, 0, None, lambda: iter(()), experiment.circuit)
        return self.schedule(experiment, requests)


def _collect(schedule: Schedule, settings: Settings, tally: Tally, progress: Progress) -> None:
    indices, stream = settings.indices(schedule.requests), schedule.run()
    try:
        with progress(len(indices)) as bar:
            for samples in stream:
                tally.add(indices[samples.request], samples)
                bar.update()
    except KeyboardInterrupt as interrupt:
        if isinstance(stream, Generator):  # So that a back end can account for its jobs.
            stream.throw(interrupt)
        raise


def _plus(cost: Cost, schedule: Schedule) -> Cost:
    seconds = cost.seconds if schedule.seconds is None else (cost.seconds or 0) + schedule.seconds
    shots = cost.shots + int(schedule.requests.shots.sum())
    return Cost(cost.shifted_circuits, shots, cost.jobs + schedule.jobs, seconds)

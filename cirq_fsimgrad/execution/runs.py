"""Takes a batch of gradients through a back end: first to a plan, and then to a result."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator, Sequence

import numpy as np

from cirq_fsimgrad.backends.base import Backend, Quote
from cirq_fsimgrad.budget.batch import Batch
from cirq_fsimgrad.budget.caps import Caps
from cirq_fsimgrad.budget.cost import Cost
from cirq_fsimgrad.budget.rounds import Rounds
from cirq_fsimgrad.budget.timed_rounds import TimedRounds
from cirq_fsimgrad.derivatives.experiment import Requests
from cirq_fsimgrad.estimation.tally import Tally
from cirq_fsimgrad.execution.plan import ExactPlan, SampledPlan
from cirq_fsimgrad.execution.result import GradientResult, with_simulation
from cirq_fsimgrad.progress import Progress

_MAX_ROUNDS = 8


class ExactRun:
    """Exact values. Making one checks the work and gives `plan`, and computes nothing."""

    def __init__(self, batch: Batch, backend: Backend, caps: Caps) -> None:
        self._batch, self._workers = batch, backend.workers
        self._queries = batch.exact_queries()
        self._work = backend.exact_work(self._queries)
        cost = Cost(batch.shifted_circuits, jobs=self._work.jobs)
        caps.require(cost)
        self.plan = ExactPlan(cost, batch, backend.circuit_source(batch.experiment))

    def result(self, progress: Progress) -> GradientResult:
        """Computes the values, and combines them."""
        answers = [np.full(query.shape, np.nan) for query in self._queries]
        with progress(self._work.parts) as bar:
            for part in self._workers.run(self._work.tasks):
                answers[part.query][part.rows, part.columns] = part.values
                bar.update()
        result = self._batch.result(list(self._batch.exact_estimates(answers)), self.plan.cost)
        return with_simulation(result, self._work.simulation)


class SampledRun:
    """Estimates from shots. Making one checks the work and gives `plan`, and spends nothing.

    Attributes:
        runner: The back end's side.
        first: The first round.
    """

    def __init__(
        self, rounds: Rounds | TimedRounds, backend: Backend, caps: Caps, *, correct_readout: bool
    ) -> None:
        self._timed = timed = rounds if isinstance(rounds, TimedRounds) else None
        if isinstance(rounds, TimedRounds):
            self.runner, self.first, rounds = rounds.runner, rounds.first(), rounds.rounds
        else:
            wanted = rounds.first()
            self.runner = backend.shot_runner(rounds.batch.experiment)
            self.first = self.runner.quote(wanted)
        self._rounds, self._caps, batch = rounds, caps, rounds.batch
        if self.runner.notes:
            batch = dataclasses.replace(batch, notes=batch.notes + self.runner.notes)
        self._batch = batch
        cost = _plus(Cost(batch.shifted_circuits), self.first)
        if rounds.precision is not None and (timed is None or timed.has_pilot):
            cost = _plus(cost, self._later(rounds.forecast(self.first.requests), cost))
        caps.require(cost)
        corrected = correct_readout and len(self.first.requests)
        errors = self.runner.readout_errors(self.first) if corrected else None
        self.runner.keep_placements(batch.placements)
        self.runner.check(self.first)
        self._tallies = batch.tallies(errors)
        self.plan = SampledPlan(cost, batch, self.runner.source, self.first.requests, errors)

    def result(self, progress: Progress) -> GradientResult:
        """Runs rounds until the budget is spent or the precision is reached."""
        rounds, batch, quote = self._rounds, self._batch, self.first
        cost = Cost(batch.shifted_circuits)
        obstacle = f"{_MAX_ROUNDS} rounds"
        with self.runner:
            for number in range(1, _MAX_ROUNDS + 1):
                self._collect(quote, self._tallies, progress)
                cost = _plus(cost, quote)
                estimates = batch.estimates(self._tallies)
                if rounds.precision is None or rounds.worst_error(estimates) <= rounds.precision:
                    return with_simulation(batch.result(estimates, cost), self.runner.simulation)
                quote = self._later(rounds.following(self._tallies, estimates, number), cost)
                if not len(quote.requests):
                    obstacle = rounds.obstacle(estimates, cost)
                    break
                if cap := self._caps.exceeded_by(_plus(cost, quote)):
                    obstacle = cap
                    break
            # The shots are paid for, so they are returned rather than lost to an exception.
            note = (
                f"precision={rounds.precision} was not reached within {obstacle}: "
                f"the largest error is {rounds.worst_error(estimates):.3g}."
            )
            return with_simulation(batch.result(estimates, cost, [note]), self.runner.simulation)

    def _later(self, wanted: Requests, spent: Cost) -> Quote:
        return self._timed.later(wanted, spent) if self._timed else self.runner.quote(wanted)

    def _collect(self, quote: Quote, tallies: Sequence[Tally], progress: Progress) -> None:
        if not len(quote.requests):
            return
        places = self._rounds.batch.locate(quote.requests.readings)
        stream = self.runner.run(quote)
        try:
            with progress(len(places)) as bar:
                for samples in stream:
                    entry, reading = places[samples.request]
                    tallies[entry].add(reading, samples.bits, samples.counts)
                    bar.update()
        except KeyboardInterrupt as interrupt:
            if isinstance(stream, Generator):  # So that a back end can account for its jobs.
                stream.throw(interrupt)
            raise


def _plus(cost: Cost, quote: Quote) -> Cost:
    seconds = cost.seconds if quote.seconds is None else (cost.seconds or 0) + quote.seconds
    shots = cost.shots + (0 if quote.requests.endless else int(quote.requests.shots.sum()))
    return Cost(cost.shifted_circuits, shots, cost.jobs + quote.jobs, seconds)

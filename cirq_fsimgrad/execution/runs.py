"""Takes an expanded call through a back end: first to a plan, and then to a result."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator
from typing import Any

import numpy as np

from cirq_fsimgrad.backends.base import Backend, ShotRunner
from cirq_fsimgrad.budget.caps import Caps
from cirq_fsimgrad.budget.cost import Cost, total
from cirq_fsimgrad.budget.pricing import Quote
from cirq_fsimgrad.budget.rounds import Rounds
from cirq_fsimgrad.execution.expanded_call import ExpandedCall, Shots
from cirq_fsimgrad.execution.plan import ExactPlan, SampledPlan
from cirq_fsimgrad.progress import Progress

_MAX_ROUNDS = 8


class ExactRun:
    """Exact values. Making one checks the work and gives `plan`, and computes nothing."""

    def __init__(self, call: ExpandedCall, backend: Backend, caps: Caps) -> None:
        self.call, self._workers = call, backend.workers
        self._work = backend.exact_work(call.queries)
        cost = Cost(call.shifted_circuits, jobs=self._work.jobs)
        caps.require(cost)
        self.plan = ExactPlan(cost, call, backend.circuit_source(call.experiment))

    def result(self, progress: Progress) -> Any:
        """Computes the values, and combines them."""
        answers = [np.full(query.shape, np.nan) for query in self.call.queries]
        with progress(self._work.parts) as bar:
            for part in self._workers.run(self._work.tasks):
                answers[part.query][part.rows, part.columns] = part.values
                bar.update()
        return self.call.exact_result(answers, self.plan.cost, self._work.simulation)


class SampledRun:
    """Estimates from shots. Making one checks the work and gives `plan`, and spends nothing.

    Attributes:
        call: The call, with the runner's diagnostics too.
        runner: The back end's side.
        first: The first round.
    """

    def __init__(
        self, call: ExpandedCall, rounds: Rounds[ShotRunner], *, correct_readout: bool
    ) -> None:
        self._rounds, self.first, self.runner = rounds, rounds.first(), rounds.pricer
        told = call.diagnostics + self.runner.diagnostics
        self.call = call = dataclasses.replace(call, diagnostics=told)
        cost = total(Cost(call.shifted_circuits), self.first.cost)
        if rounds.has_pilot:
            cost = total(cost, rounds.forecast(self.first.requests, cost).cost)
        rounds.caps.require(cost)
        corrected = correct_readout and len(self.first.requests)
        errors = self.runner.readout_errors(self.first) if corrected else None
        self.runner.keep_placements(call.placements)
        self.runner.check(self.first)
        self._shots = Shots(call, errors)
        self.plan = SampledPlan(cost, call, self.runner.source, self.first.requests, errors)

    def result(self, progress: Progress) -> Any:
        """Runs rounds until the budget is spent or the precision is reached."""
        rounds, shots, quote = self._rounds, self._shots, self.first
        cost, simulation = Cost(self.call.shifted_circuits), self.runner.simulation
        obstacle = f"{_MAX_ROUNDS} rounds"
        with self.runner:
            for number in range(1, _MAX_ROUNDS + 1):
                self._collect(quote, progress)
                cost, estimates = total(cost, quote.cost), shots.estimates()
                if rounds.precision is None or rounds.worst_error(estimates) <= rounds.precision:
                    return self.call.sampled_result(shots, cost, simulation)
                quote = rounds.following(shots.tallies, estimates, number, cost)
                if not len(quote.requests):
                    obstacle = rounds.obstacle(estimates, cost)
                    break
                if cap := rounds.caps.exceeded_by(total(cost, quote.cost)):
                    obstacle = str(cap)
                    break
            # The shots are paid for, so they are returned rather than lost to an exception.
            problem = (
                f"precision={rounds.precision} was not reached within {obstacle}: "
                f"the largest error is {rounds.worst_error(estimates):.3g}."
            )
            return self.call.sampled_result(shots, cost, simulation, [problem])

    def _collect(self, quote: Quote, progress: Progress) -> None:
        if not len(quote.requests):
            return
        places = self.call.locate(quote.requests.readings)
        stream = self.runner.run(quote)
        try:
            with progress(len(places)) as bar:
                for samples in stream:
                    self._shots.add(*places[samples.request], samples.bits, samples.counts)
                    bar.update()
        except KeyboardInterrupt as interrupt:
            if isinstance(stream, Generator):  # So that a back end can account for its jobs.
                stream.throw(interrupt)
            raise

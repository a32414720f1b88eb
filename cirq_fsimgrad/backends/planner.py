"""From a question and a budget to a run that is checked and priced, and has spent nothing."""

from __future__ import annotations

import dataclasses
import sys

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.engine import CircuitTooLongError
from cirq_fsimgrad.backends.running import ExactRun, SampledRun
from cirq_fsimgrad.backends.timed_rounds import TimedRounds
from cirq_fsimgrad.planning.batch import Batch
from cirq_fsimgrad.planning.budget import Budget
from cirq_fsimgrad.planning.expansion import ADJOINT, Method
from cirq_fsimgrad.planning.limits import Caps
from cirq_fsimgrad.planning.memo import Memo
from cirq_fsimgrad.planning.mitigation.options import Mitigation, scales_of
from cirq_fsimgrad.planning.question import Question
from cirq_fsimgrad.planning.rounds import Rounds
from cirq_fsimgrad.planning.timing import Price


@dataclasses.dataclass(frozen=True, eq=False)
class Planner:
    """A back end, and the sampler's options that decide what it is asked."""

    backend: Backend
    method: Method
    caps: Caps
    mitigation: Mitigation | None
    correct_readout: bool
    memo: Memo = dataclasses.field(default_factory=Memo)

    def __post_init__(self) -> None:
        self.method.require_fit(self.backend.abilities)
        if self.mitigation is not None and self.method.name == ADJOINT:
            raise ValueError(
                "method='adjoint' runs no noisy circuit to mitigate. Use method='auto'."
            )

    def prepare(self, question: Question, budget: Budget) -> ExactRun | SampledRun:
        """Checks and plans one call."""
        backend, mitigation = self.backend.suited_to(question.first_circuit), self.mitigation
        rounds: Rounds | TimedRounds
        if budget.seconds is not None:
            rounds = self._timed(question, budget)
        else:
            batch = self._expand(question, backend, sampled=budget.sampled)
            if not budget.sampled and mitigation is None:
                return ExactRun(batch, backend, self.caps)
            rounds = Rounds(batch, budget)
        try:
            return SampledRun(rounds, backend, self.caps, correct_readout=self.correct_readout)
        except CircuitTooLongError as refusal:
            if mitigation is None or not mitigation.extrapolate:
                raise
            raise ValueError(
                f"{refusal} Extrapolation makes circuits {scales_of(mitigation)[-1]} times as "
                "long; mitigation=Mitigation(readout=True, echoes=True) does not."
            ) from None

    def price(self, question: Question, seconds: float | None = None) -> Price:
        """What a call with `seconds=` costs. It sends nothing, and solves for no angles.

        The call is accepted from `price.least` seconds on, and takes about
        `price.least + shots * price.shot`. A smaller budget raises `TooFewSecondsError`.

        Args:
            question: The call.
            seconds: The budget, on which the choice of bases depends. By default the bases are
                those that load quickest, so that `least` is the least of all.
        """
        return self._timed(question, Budget(seconds=seconds or sys.float_info.min)).price

    def _timed(self, question: Question, budget: Budget) -> TimedRounds:
        backend = self.backend
        if not backend.has_processor:
            raise ValueError(
                f"seconds= is a budget of processor time, but {backend.abilities.name} has no "
                "processor. Pass shots= or precision=, or rehearse on "
                "GradientSampler.from_engine(virtual_engine('willow_pink'), 'willow_pink')."
            )
        batch = self._expand(question, backend, sampled=True)
        return TimedRounds(Rounds(batch, budget), backend.shot_runner(batch.experiment), self.caps)

    def _expand(self, question: Question, backend: Backend, *, sampled: bool) -> Batch:
        return question.expand(
            self.method, backend.abilities, self.memo, sampled=sampled, mitigation=self.mitigation
        )

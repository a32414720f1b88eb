"""From a question and a budget to a run that is checked and priced, and has spent nothing."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Iterator, Sequence

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.engine import CircuitTooLongError
from cirq_fsimgrad.budget.batch import Batch
from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.budget.caps import Caps
from cirq_fsimgrad.budget.rounds import Rounds
from cirq_fsimgrad.budget.timed_rounds import TimedRounds
from cirq_fsimgrad.budget.timing import Price
from cirq_fsimgrad.derivatives.expansion import ADJOINT, Method
from cirq_fsimgrad.execution.call import Question
from cirq_fsimgrad.execution.compiled_run import Compiler
from cirq_fsimgrad.execution.memo import Memo
from cirq_fsimgrad.execution.runs import ExactRun, SampledRun
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.transforms.bases import BasisChoice, Couplers, FewerBases, layouts
from cirq_fsimgrad.transforms.mitigation import Mitigation, affords_third_scale, scales_of


@dataclasses.dataclass(frozen=True, eq=False)
class Planner:
    """A back end, and the sampler's options that decide what it is asked.

    Under `auto_mitigation`, a call that can afford it gets one more noise scale.
    """

    backend: Backend
    method: Method
    caps: Caps
    mitigation: Mitigation | None
    correct_readout: bool
    auto_mitigation: bool = False
    memo: Memo = dataclasses.field(default_factory=Memo)

    def __post_init__(self) -> None:
        self.method.require_fit(self.backend.abilities)
        if self.mitigation is not None and self.method.name == ADJOINT:
            raise ValueError(
                "method='adjoint' runs no noisy circuit to mitigate. Use method='auto'."
            )

    def new_compiler(self, memo: Memo) -> Compiler | None:
        """A compiler for exact gradients, if they are taken by the adjoint method."""
        by_adjoint = self.backend.abilities.adjoint and self.method.name in ("auto", ADJOINT)
        return Compiler(self.backend, memo) if by_adjoint and self.mitigation is None else None

    def prepare(self, question: Question, budget: Budget) -> ExactRun | SampledRun:
        """Checks and plans one call."""
        backend, mitigation = self.backend.suited_to(question.first_circuit), self.mitigation
        batch = question.expand(
            self.method, backend.abilities, self.memo, sampled=budget.sampled, mitigation=mitigation
        )
        # Only the run that is chosen may be checked: a check consults the journal, and warns.
        plentiful = affords_third_scale(budget, batch.shifted_circuits)
        if mitigation and self.auto_mitigation and plentiful:
            more = dataclasses.replace(mitigation, extrapolate=(1, 3, 5))
            planner = dataclasses.replace(self, mitigation=more, auto_mitigation=False)
            with contextlib.suppress(ValueError):  # The longer circuits may pass a limit or a cap.
                return planner.prepare(question, budget)
        couplers = None if budget.seconds is None else self._require_processor()
        if not budget.sampled and mitigation is None:
            return ExactRun(batch, backend, self.caps)
        plain, refusals = Rounds(batch, budget), []
        ways: Sequence[Rounds | TimedRounds] = (
            [plain] if couplers is None else self._timed_choices(question, plain, couplers)
        )
        for rounds in ways:
            try:
                return SampledRun(rounds, backend, self.caps, correct_readout=self.correct_readout)
            except CircuitTooLongError as refusal:
                refusals.append(refusal)
        if mitigation is None or not mitigation.extrapolate:
            raise refusals[-1]
        raise ValueError(
            f"{refusals[-1]} Extrapolation makes circuits {scales_of(mitigation)[-1]} times as "
            "long; mitigation=Mitigation(readout=True, echoes=True) does not."
        )

    def price(self, question: Question, seconds: float | None = None) -> Price:
        """What a call with `seconds=` costs. It sends nothing, and is much quicker than a plan.

        The call is accepted from `price.least` seconds on, and takes about
        `price.least + shots * price.shot`. A smaller budget raises `TooFewSecondsError`.

        Args:
            question: The call.
            seconds: The budget, on which the choice of bases depends. By default the bases are
                those that load quickest, so that `least` is the least of all.
        """
        couplers, abilities = self._require_processor(), self.backend.abilities
        batch = question.expand(
            self.method, abilities, self.memo, sampled=True, mitigation=self.mitigation
        )
        plain = Rounds(batch, Budget(seconds=seconds or sys.float_info.min))
        return self._timed_choices(question, plain, couplers)[0].price

    def _require_processor(self) -> Couplers:
        if (couplers := self.backend.couplers) is None:
            raise ValueError(
                f"seconds= is a budget of processor time, but {self.backend.abilities.name} has no "
                "processor. Pass shots= or precision=, or rehearse on "
                "GradientSampler.from_engine(virtual_engine('willow_pink'), 'willow_pink')."
            )
        return couplers

    def _timed_choices(
        self, question: Question, plain: Rounds, couplers: Couplers
    ) -> list[TimedRounds]:
        """The call in the plain bases and in any fewer, with the best use of its time first."""
        backend, mitigation = self.backend, self.mitigation

        def timed(batch: Batch) -> TimedRounds:
            runner = backend.shot_runner(batch.experiment)
            return TimedRounds(Rounds(batch, plain.budget), runner, self.caps)

        ways = [timed(plain.batch)]
        for bases in self._other_bases(question, plain.batch, couplers):
            # The circuit compiles without these rotations, so any refusal is theirs.
            with contextlib.suppress(ValueError):
                batch = dataclasses.replace(question, bases=bases).expand(
                    self.method, backend.abilities, self.memo, sampled=True, mitigation=mitigation
                )
                ways.append(
                    timed(dataclasses.replace(batch, notes=plain.batch.notes + batch.notes))
                )
        return sorted(ways, key=TimedRounds.rank) if len(ways) > 1 else ways

    def _other_bases(
        self, question: Question, plain: Batch, couplers: Couplers
    ) -> Iterator[BasisChoice]:
        if not question.takes_other_bases:
            return
        first = plain.expansions[0].table
        if self.mitigation and self.mitigation.post_select:  # It has bases of its own.
            yield from [BasisChoice(lambda _: None, one_sweep=True)] * (len(first.rotations) > 1)
            return

        def rewrite(what: str, table: TermTable) -> FewerBases | None:
            return self.memo.fewer_bases(table, couplers).get(what)

        for what, fewer in self.memo.fewer_bases(first, couplers).items():
            for one_sweep in layouts(fewer.table):
                yield BasisChoice(functools.partial(rewrite, what), one_sweep)

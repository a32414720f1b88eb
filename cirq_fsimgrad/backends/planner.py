"""From a question and a budget to a run that is checked and priced, and has spent nothing."""

from __future__ import annotations

import contextlib
import dataclasses

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.engine import CircuitTooLongError
from cirq_fsimgrad.backends.running import ExactRun, SampledRun
from cirq_fsimgrad.planning.batch import Batch
from cirq_fsimgrad.planning.budget import Budget
from cirq_fsimgrad.planning.expansion import ADJOINT, Method
from cirq_fsimgrad.planning.limits import Caps
from cirq_fsimgrad.planning.memo import Memo
from cirq_fsimgrad.planning.mitigation.options import Mitigation, affords_third_scale, scales_of
from cirq_fsimgrad.planning.question import Question
from cirq_fsimgrad.planning.result import Cost
from cirq_fsimgrad.planning.rounds import Rounds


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

    def prepare(self, question: Question, budget: Budget) -> ExactRun | SampledRun:
        """Checks and plans one call."""
        backend, batch = self._expanded(question, budget)
        # Only the run that is chosen may be checked: a check consults the journal, and warns.
        cost = Cost(batch.shifted_circuits, budget.shots or 0)
        if self.mitigation and self.auto_mitigation and affords_third_scale(budget, cost):
            more = dataclasses.replace(self.mitigation, extrapolate=(1, 3, 5))
            planner = dataclasses.replace(self, mitigation=more)
            with contextlib.suppress(ValueError):  # The longer circuits may pass a limit or a cap.
                return planner._checked(*planner._expanded(question, budget), budget)
        return self._checked(backend, batch, budget)

    def _expanded(self, question: Question, budget: Budget) -> tuple[Backend, Batch]:
        backend, mitigation = self.backend.suited_to(question.first_circuit), self.mitigation
        return backend, question.expand(
            self.method, backend.abilities, self.memo, sampled=budget.sampled, mitigation=mitigation
        )

    def _checked(self, backend: Backend, batch: Batch, budget: Budget) -> ExactRun | SampledRun:
        mitigation = self.mitigation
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

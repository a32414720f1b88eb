"""The gradients of one call. A single gradient is a batch of one."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from cirq_fsimgrad.budget.cost import Cost
from cirq_fsimgrad.circuits.placement import WorkingPlacement
from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.derivatives.experiment import Experiment, Requests
from cirq_fsimgrad.derivatives.queries import ExactQuery
from cirq_fsimgrad.estimation.estimator import Estimates
from cirq_fsimgrad.estimation.tally import Tally
from cirq_fsimgrad.execution.result import GradientResult, gradient_result
from cirq_fsimgrad.transforms.mitigation import Mitigation, describe


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Joins the expansions of a call into queries, and their estimates into one result.

    Variants, measurements and readings are numbered through the whole batch.

    Attributes:
        expansions: One for each entry.
        names: The symbols that are differentiated.
        batched: Whether the result has an axis for the entries.
        single: Whether it lacks an axis for the observables.
        notes: What the result should say, besides the expansions' notes.
        mitigation: The techniques that were applied, if any.
        placements: Under `place=True`, one for each entry.
    """

    expansions: tuple[Expansion, ...]
    names: tuple[str, ...]
    batched: bool
    single: bool
    notes: tuple[str, ...] = ()
    mitigation: Mitigation | None = None
    placements: tuple[WorkingPlacement, ...] = ()

    @property
    def method(self) -> str:
        """Either "adjoint", "lcu", or the methods that built the shift rules."""
        return ", ".join(sorted({m for e in self.expansions for m in e.method.split(", ")}))

    @property
    def shifted_circuits(self) -> int:
        """The number of distinct shifted circuits, not counting bases."""
        return sum(each.shifted_circuits for each in self.expansions)

    @property
    def all_notes(self) -> tuple[str, ...]:
        """What is known, before any shot, that the result should say."""
        return tuple(sorted({n for each in self.expansions for n in each.notes}.union(self.notes)))

    @functools.cached_property
    def experiment(self) -> Experiment:
        """All the variants and all the distinct measurements."""
        measurements = dict.fromkeys(m for each in self.expansions for m in each.measurements)
        variants = tuple(variant for each in self.expansions for variant in each.variants)
        is_shared = any(each.sharing for each in self.expansions)
        return Experiment(variants, tuple(measurements), is_shared)

    def exact_queries(self) -> list[ExactQuery]:
        """One for each entry."""
        return [ExactQuery(each.variants, each.table, each.tangents) for each in self.expansions]

    def requests(self, shots: Sequence[np.ndarray], round: int) -> Requests:
        """A request for each reading that is given shots, from an array for each entry."""
        every = np.concatenate(shots).astype(int)
        chosen = np.flatnonzero(every)
        variants, measurements = self._circuits[:, chosen]
        return Requests(variants, measurements, every[chosen], chosen, round)

    def shots_by_entry(self, requests: Requests) -> list[np.ndarray]:
        """The inverse of `requests`."""
        shots = np.zeros(self._first_readings[-1], dtype=int)
        shots[requests.readings] = requests.shots
        return np.split(shots, self._first_readings[1:-1])

    def locate(self, readings: np.ndarray) -> list[tuple[int, int]]:
        """For each of these readings, its entry and its index there."""
        entries = np.searchsorted(self._first_readings, readings, side="right") - 1
        own = readings - self._first_readings[entries]
        return list(zip(entries.tolist(), own.tolist(), strict=True))

    def tallies(self, readout_errors: np.ndarray | None) -> list[Tally]:
        """An empty tally for each entry. The errors have a row for each measured wire."""
        row = {wire: i for i, wire in enumerate(self.experiment.measured)}
        if readout_errors is None:
            return [each.tally(None) for each in self.expansions]
        return [e.tally(readout_errors[[row[w] for w in e.table.wires]]) for e in self.expansions]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimates]:
        """Each entry's outputs, from all the shots so far."""
        return [t.estimates(e.estimator) for t, e in zip(tallies, self.expansions, strict=True)]

    def exact_estimates(self, answers: Sequence[np.ndarray]) -> Iterator[Estimates]:
        """Each entry's outputs, from the answers to `exact_queries`."""
        for each, answer in zip(self.expansions, answers, strict=True):
            others = answer[1:, : each.table.observable_count]
            yield each.estimator.exact(np.append(answer[0], others))

    def result(
        self, estimates: Sequence[Estimates], cost: Cost, problems: Sequence[str] = ()
    ) -> GradientResult:
        """What the user gets. Each problem becomes a warning and a note."""
        notes = list(self.all_notes)
        assemble = functools.partial(
            gradient_result,
            names=self.names,
            cost=cost,
            method=self.method,
            batched=self.batched,
            single=self.single,
        )
        plain = None
        if self.mitigation is not None:
            plain = assemble([each.unmitigated or each for each in estimates], notes=tuple(notes))
            notes.append(describe(self.mitigation, [each.facts for each in estimates]))
        for problem in dict.fromkeys(
            [*(p for each in estimates for p in each.problems), *problems]
        ):
            warnings.warn(problem, stacklevel=4)
            notes.append(problem)
        return assemble(estimates, notes=tuple(notes), unmitigated=plain)

    @functools.cached_property
    def _first_readings(self) -> np.ndarray:
        return np.cumsum([0, *(len(each.readings) for each in self.expansions)])

    @functools.cached_property
    def _circuits(self) -> np.ndarray:
        """The variant of each reading, and its measurement."""
        index = {measurement: i for i, measurement in enumerate(self.experiment.measurements)}
        firsts = itertools.accumulate((len(e.variants) for e in self.expansions), initial=0)
        parts = []
        for each, first in zip(self.expansions, firsts, strict=False):
            shared = np.array([index[measurement] for measurement in each.measurements], dtype=int)
            parts.append([first + each.readings.variants, shared[each.readings.measurements]])
        return np.hstack(parts)

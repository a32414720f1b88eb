"""Runs `fit_fsim`'s rounds on an Engine, with the checks, retries and journal of a gradient.

A round's circuits are chosen from the fit so far, and another machine's rounding may choose
others. So a round is known by its place in the fit, and the journal holds the circuits chosen.
"""

import datetime
import os
from collections.abc import Callable, Sequence
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.backends.engine import EngineBackend
from cirq_fsimgrad.backends.engine.clock import Clock
from cirq_fsimgrad.backends.engine.identity import digest
from cirq_fsimgrad.backends.engine.jobs import CompiledJob, Job, checked_job
from cirq_fsimgrad.backends.engine.journal import FileJournal, Journal, job_keys
from cirq_fsimgrad.backends.engine.preflight import Preflight, Work
from cirq_fsimgrad.backends.engine.round_of_jobs import RoundOfJobs
from cirq_fsimgrad.backends.engine.setups import settle
from cirq_fsimgrad.budget.cost import Cost, total
from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.calibration.pairs import Pair, pair_name
from cirq_fsimgrad.fitting.circuits import fit_circuit, fit_sweep, job_repetitions, outcome_counts
from cirq_fsimgrad.fitting.design import ROUNDS, FitRound
from cirq_fsimgrad.fitting.model import FitSettings

_NO_JOURNAL = "Repeating the call pays for all of it again. With journal=, it would not."


class EngineSweeps:
    """Sends the native gate as it is, whatever the back end compiles its gradients for.

    Args:
        backend: Gives the processor, the configuration and the retries.
        gate: The name of the gate that is measured.
        groups: The pairs that run together.
        shots: The most shots of each pair.
        journal: Where the jobs and their results are recorded, or the path of a file for that.
        backend_is_reused: Whether it belongs to a `GradientSampler`, and so outlives this call.
        name: Tells this fit from others of the same pairs, which a journal would replay.

    Attributes:
        date: When the latest round was first run.
        cost: The shots and jobs of the whole fit, and its seconds if each round is at its deepest.
    """

    def __init__(
        self,
        backend: EngineBackend,
        gate: str,
        groups: Sequence[Sequence[Pair]],
        shots: int,
        journal: Journal | str | os.PathLike[str] | None,
        *,
        backend_is_reused: bool,
        name: str = "",
    ) -> None:
        self._backend, self._name, self._gate, self._shots = backend, gate, native_gate(gate), shots
        self._repetitions = [job_repetitions(r.points, r.repetitions(shots)) for r in ROUNDS]
        self._jobs: dict[str, Job] = {}  # The jobs of the rounds so far, by key.
        self._cure, self._label = "", name
        self.cost = total(*(self._cost_of(group) for group in groups))
        self.date = datetime.datetime.now(datetime.UTC)

        if journal is not None:
            self._journal = journal if isinstance(journal, Journal) else FileJournal(journal)
        elif backend_is_reused and backend.journal.path is None:
            self._journal = backend.journal
        else:
            self._journal, self._cure = Journal(), _NO_JOURNAL
        # The gate is measured in the configuration that the sampler's gradients run in.
        setup, _ = settle(
            backend.setup.processor if backend_is_reused else backend.connection,
            backend.named,
            {"fit": gate},
            self._journal,
            lambda processor, recorded: (None, [gate, None]),
        )
        self._processor = setup.processor
        self._preflight = Preflight(setup, self._journal, backend.max_circuit_micros)
        if backend_is_reused:
            self._preflight.say(*backend.setup.notes)
        if journal is None and backend.journal.path is not None:
            self._preflight.say(
                "fit_fsim does not use its sampler's journal, so a rerun measures and pays again. "
                "To prevent that, give it journal=, which may be the same file."
            )

        self._works = {tuple(group): self._work(group) for group in groups}
        for group, work in self._works.items():
            if not self._journal.is_finished(work.key, work.jobs):
                self._check_device(group)
        for work in self._works.values():
            self._preflight.check_work(work, explain=not name)

    def measure(
        self, group: Sequence[Pair], fit_round: FitRound, choose: Callable[[], list[FitSettings]]
    ) -> tuple[list[FitSettings], np.ndarray]:
        work, number = self._works[tuple(group)], ROUNDS.index(fit_round)
        if number == 0:
            self._preflight.begin(work, is_first=False)
        keys = job_keys(work.key, work.jobs)[sum(map(len, self._repetitions[:number])) :]
        points = np.arange(fit_round.points)
        jobs = {
            key: Job(points, points + 1, np.zeros_like(points), repetitions)
            for key, repetitions in zip(keys, self._repetitions[number], strict=False)
        }
        settings = self._settings(keys[0], choose)
        circuit, sweep = fit_sweep(self._gate, group, settings)
        processor, limits = self._processor, self._backend.limits

        def build(job: Job) -> CompiledJob:
            qubits = 2 * len(group)
            return checked_job(circuit, sweep, job.repetitions, qubits, processor.device, limits)

        earlier, self._jobs = self._jobs, self._jobs | jobs
        counts = np.zeros((len(group), len(points), 4), dtype=int)
        with self._backend.seeded():
            sent = RoundOfJobs(processor, self._journal, jobs, earlier, "fit", self._cure)
            for samples in sent.samples(build):
                counts[:, samples.request] = outcome_counts(samples.bits)
        return settings, counts

    def finish(self) -> None:
        self._journal.release(self._jobs)

    def _cost_of(self, group: Sequence[Pair]) -> Cost:
        costs = []
        for fit_round, jobs in zip(ROUNDS, self._repetitions, strict=True):
            clock, points = Clock(2 * len(group), 2 * fit_round.max_depth + 2), fit_round.points
            costs += [Cost(0, points * each, 1, clock.seconds(points, each)) for each in jobs]
        return total(*costs)

    def _work(self, group: Sequence[Pair]) -> Work:
        pairs = list(map(pair_name, group))
        sizes = [[r.points, jobs] for r, jobs in zip(ROUNDS, self._repetitions, strict=True)]

        def subjects_and_facts() -> tuple[list[str], dict[str, Any]]:
            facts = {"the shots": self._shots, "the pairs that run together": pairs}
            return [f"{self._name} on {pair}" for pair in pairs], facts

        return self._preflight.identify(
            lambda setting: digest([f"fit_fsim{self._label}", setting, pairs, sizes]),
            sum(map(len, self._repetitions)),
            subjects_and_facts,
        )

    def _check_device(self, group: Sequence[Pair]) -> None:
        try:
            self._processor.device.validate_circuit(fit_circuit(self._gate, group, depth=1))
        except ValueError as error:
            raise ValueError(
                f"The processor cannot run this gate on these pairs: {error} Choose a gate that it"
                " has, and pairs from metadata.qubit_pairs of its configuration's effective_device."
            ) from None
        deepest = fit_circuit(self._gate, group, max(r.max_depth for r in ROUNDS))
        values = dict.fromkeys(cirq.parameter_names(deepest), 0.5)
        self._preflight.check_circuits([cirq.resolve_parameters(deepest, values)])

    def _settings(self, key: str, choose: Callable[[], list[FitSettings]]) -> list[FitSettings]:
        """The round's circuits: the journal's, or new ones, which are recorded before they run."""
        design = self._journal.design(key)
        if design is None:
            if self._journal.job_id(key) is not None:
                raise ValueError(
                    f"The journal {self._journal.path} has a job of this fit, but the line that "
                    "holds its circuits is damaged. Restore the file, or give another journal."
                )
            chosen = choose()
            design = self._journal.store_design(
                key,
                {
                    "date": datetime.datetime.now(datetime.UTC).isoformat(),
                    "depth": chosen[0].depth,
                    "layers": [[layer.tolist() for layer in own[1:]] for own in chosen],
                },
            )
        self.date = datetime.datetime.fromisoformat(design["date"])
        return [FitSettings(design["depth"], *map(np.array, own)) for own in design["layers"]]

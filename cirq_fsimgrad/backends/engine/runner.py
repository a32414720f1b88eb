"""Takes the shots of one experiment on an Engine. Imports cirq_google."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from types import TracebackType
from typing import TYPE_CHECKING

import numpy as np

from cirq_fsimgrad.backends.base import Quote, ShotRunner
from cirq_fsimgrad.backends.engine.fingerprint import fingerprint
from cirq_fsimgrad.backends.engine.jobs import Job, Packer
from cirq_fsimgrad.backends.engine.round_of_jobs import RoundOfJobs
from cirq_fsimgrad.backends.simulator_introspection import require_room_in
from cirq_fsimgrad.calibration import readout_errors
from cirq_fsimgrad.planning.experiment import Experiment, Requests, Samples

if TYPE_CHECKING:
    from cirq_fsimgrad.backends.engine.backend import EngineBackend

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class EngineQuote(Quote):
    """A round, with the jobs that it is packed in."""

    packed: Sequence[Job] = ()


class EngineRunner(ShotRunner):
    """Sends each round as a few sweeps, and keeps their results until the user has them."""

    source: Packer

    def __init__(self, backend: EngineBackend, experiment: Experiment) -> None:
        self._backend, self._experiment = backend, experiment
        self._journal = backend.journal
        self.source = Packer(experiment, backend.target, backend.limits)
        self._jobs: dict[str, Job] = {}  # Those of the rounds so far, by key.

    def quote(self, requests: Requests) -> EngineQuote:
        jobs = self.source.pack(requests)
        shots = np.zeros(len(requests), dtype=np.int64)
        for job in jobs:
            np.add.at(shots, job.requests, job.repetitions)
        seconds = self.source.seconds(jobs) if jobs else None
        return EngineQuote(dataclasses.replace(requests, shots=shots), len(jobs), seconds, jobs)

    def readout_errors(self, first: Quote) -> np.ndarray:
        """The calibration's; or, for a first round that is in the journal, those of its time."""
        recorded = None if self._journal.path is None else self._journal.readout(self._work(first))
        return self._current_readout_errors() if recorded is None else recorded

    def run(self, quote: Quote) -> Iterator[Samples]:
        assert isinstance(quote, EngineQuote)
        backend, work, is_first = self._backend, self._work(quote), not self._jobs
        # Checked only now, so that a virtual processor can plan work that it could never simulate.
        for base in self._experiment.base_circuits:
            require_room_in(backend.simulator, base, sampled=True)
        if is_first and self._journal.path is not None:
            with contextlib.suppress(ValueError):  # There may be none to record.
                self._journal.store_readout(work, self._current_readout_errors())
        keyed = {f"{work}/{index}": job for index, job in enumerate(quote.packed)}
        earlier, self._jobs = self._jobs, self._jobs | keyed
        self._report_surprises(keyed, is_first)
        with backend.seeded():
            jobs = RoundOfJobs(backend.processor, self._journal, keyed, earlier)
            yield from jobs.samples(self.source.build)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            self._journal.release(self._jobs)
            if self._journal.path is not None:
                self._backend.delivered.update(self._jobs)

    def _work(self, quote: Quote) -> str:
        """The round's name in the journal."""
        assert isinstance(quote, EngineQuote)
        round = quote.requests.round
        return fingerprint(self._backend.setting, self._experiment, round, quote.packed)

    def _current_readout_errors(self) -> np.ndarray:
        processor = self._backend.processor
        if processor.calibration is None:
            raise ValueError(
                f"correct_readout=True needs a calibration, and {processor.name} has none. "
                "Leave correct_readout off, or choose a device configuration that has one."
            )
        return readout_errors(processor.calibration, self._experiment.measured)

    def _report_surprises(self, keyed: dict[str, Job], is_first: bool) -> None:
        """Says when the journal does something other than what its user may expect."""
        backend, journal = self._backend, self._journal
        if is_first and not backend.delivered.isdisjoint(keyed):
            _log.warning(
                "This sampler has already run this work, so the journal %s gives the same shots "
                "again and not an independent sample. For fresh shots, use another journal.",
                journal.path,
            )
        if not backend.strays_reported and not any(map(journal.job_id, keyed)):
            backend.strays_reported = True
            if strays := journal.unfinished():
                _log.warning(
                    "The journal %s has unfinished jobs of other work, which are left alone: %s. "
                    "To resume them, repeat their call with the same arguments.",
                    journal.path,
                    ", ".join(strays.values()),
                )

"""The back end that samples on Google Quantum Engine."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import cirq
import numpy as np

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.engine.journal import FileJournal, Journal
from cirq_fsimgrad.backends.engine.plain_runs import CompilingSampler
from cirq_fsimgrad.backends.engine.retry import RetryPolicy
from cirq_fsimgrad.backends.seeding import next_seed, seeded
from cirq_fsimgrad.backends.simulator_introspection import require_room_in, simulator_inside
from cirq_fsimgrad.calibration import FSimCalibration, readout_errors
from cirq_fsimgrad.checks import whole_number
from cirq_fsimgrad.planning.experiment import Experiment, Requests, Samples
from cirq_fsimgrad.planning.schedule import Schedule

if TYPE_CHECKING:
    from cirq_fsimgrad.backends.engine.jobs import CompiledJob, Job, Packer

_log = logging.getLogger(__name__)

_POLICY_OPTIONS = tuple(field.name for field in dataclasses.fields(RetryPolicy))
_SAMPLER_OPTIONS: dict[str, Any] = {
    "device_config_name": "",
    "run_name": "",
    "snapshot_id": "",
    "max_concurrent_jobs": 10,
}


@dataclasses.dataclass(frozen=True, eq=False)
class EngineSchedule(Schedule):
    """A round of Engine jobs.

    Attributes:
        work: Gives the round's name in the journal.
        programs: Compiles and checks the jobs as `run` does, and sends nothing.
    """

    work: Callable[[], str]
    programs: Callable[[], list[CompiledJob]]


class EngineBackend(Backend):
    """Compiles for one processor, and sends each round of a gradient as a few sweeps.

    Attributes:
        target: The native gate, the device, and the calibration that is compensated.
        limits: What one job may hold.
        rng: The source of seeds for a virtual processor, or None to leave it its own.
    """

    def __init__(
        self,
        sampler: Any,
        policy: RetryPolicy,
        *,
        gate: str | None = None,
        calibration: FSimCalibration | None = None,
        compensate: bool | None = None,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        # These modules import cirq_google.
        from cirq_fsimgrad.backends.engine import jobs, processor, target

        self._processor = processor.connect(sampler, policy)
        self.target, compilation = target.choose_target(
            self._processor, gate, calibration, compensate
        )
        self.limits = jobs.Limits()
        self.rng: np.random.Generator | None = None
        self._setting = [self._processor.identity, compilation]
        self._journal = Journal() if journal is None else FileJournal(journal)
        self._packer: Packer | None = None
        self._open: dict[str, Job] = {}  # The jobs of the gradient under way, by key.
        self._received: set[str] = set()
        self._strays_reported = journal is None

    @classmethod
    def from_engine(
        cls,
        engine: Any,
        processor_id: str,
        *,
        gate: str | None = None,
        calibration: FSimCalibration | None = None,
        compensate: bool | None = None,
        journal: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> EngineBackend:
        """A back end for one processor of a real or virtual Engine.

        Args:
            engine: A `cirq_google.Engine`, or a virtual one.
            processor_id: The processor's name.
            gate: The native gate. By default the calibration's, or one that the processor has
                calibration data for.
            calibration: The measured angles of the native gate.
            compensate: Whether to compile for the measured angles: those of `calibration`, or
                else the processor's own.
            journal: A file that keeps job ids and results, so that a rerun pays nothing twice.
            **options: `device_config_name`, and `run_name` or `snapshot_id`, select the device
                configuration. `max_concurrent_jobs` limits the jobs on their way at once.
                `retries`, `retry_delay` and `timeout` are those of `RetryPolicy`.
        """
        from cirq_fsimgrad.backends.engine.processor import configured_sampler

        known = [*_SAMPLER_OPTIONS, *_POLICY_OPTIONS]
        if unknown := sorted(options.keys() - set(known)):
            raise TypeError(f"Unknown option {unknown[0]!r}. Engine's options are {known}.")
        if not isinstance(processor_id, str):
            raise TypeError(f"processor_id must be one processor's name, got {processor_id!r}.")
        policy = RetryPolicy(**{n: options.pop(n) for n in _POLICY_OPTIONS if n in options})
        options = _SAMPLER_OPTIONS | {name: v for name, v in options.items() if v is not None}
        most = options["max_concurrent_jobs"]
        options["max_concurrent_jobs"] = whole_number(most, "max_concurrent_jobs")
        sampler = configured_sampler(engine, processor_id, policy, **options)
        return cls(
            sampler,
            policy,
            gate=gate,
            calibration=calibration,
            compensate=compensate,
            journal=journal,
        )

    @classmethod
    def from_sampler(
        cls, sampler: object, *, journal: str | os.PathLike[str] | None = None
    ) -> EngineBackend | None:
        """A back end with the configuration of `engine.get_sampler(...)`; None for any other."""
        module = sys.modules.get("cirq_google")
        if module is None or not isinstance(sampler, module.ProcessorSampler):
            return None
        return cls(sampler, RetryPolicy(), journal=journal)

    @property
    def sampler(self) -> cirq.Sampler:
        return CompilingSampler(self._processor.sampler, self.target)

    @property
    def name(self) -> str:
        return f"the processor {self._processor.name}"

    def readout_errors(
        self, qubits: Sequence[cirq.Qid], schedule: Schedule | None = None
    ) -> np.ndarray:
        """The calibration's; or, for a first round that is in the journal, those of its time."""
        if isinstance(schedule, EngineSchedule) and self._journal.path is not None:
            recorded = self._journal.readout(schedule.work())
            if recorded is not None:
                return recorded
        if self._processor.calibration is None:
            raise ValueError(
                f"correct_readout=True needs a calibration, and {self._processor.name} has none. "
                "Leave correct_readout off, or choose a device configuration that has one."
            )
        return readout_errors(self._processor.calibration, qubits)

    def _packer_for(self, experiment: Experiment) -> Packer:
        """Makes and compiles the experiment's jobs. The rounds of a gradient share one."""
        from cirq_fsimgrad.backends.engine.jobs import Packer
        from cirq_fsimgrad.compiler import Template

        packer = self._packer
        if packer is None or packer.experiment is not experiment:
            template = Template(experiment, self.target)
            packer = Packer(experiment, template, self._processor.device, self.limits)
            self._packer = packer
        return packer

    def schedule(self, experiment: Experiment, requests: Requests) -> Schedule:
        from cirq_fsimgrad.backends.engine.fingerprint import fingerprint

        packer = self._packer_for(experiment)
        jobs = packer.pack(requests)
        work = functools.cache(lambda: fingerprint(self._setting, experiment, requests.round, jobs))
        shots = np.zeros(len(requests), dtype=np.int64)
        for job in jobs:
            np.add.at(shots, job.requests, job.repetitions)
        return EngineSchedule(
            requests=dataclasses.replace(requests, shots=shots),
            jobs=len(jobs),
            seconds=packer.seconds(jobs),
            run=lambda: self._run(packer, jobs, work(), requests.round),
            circuit=packer.template.circuit,
            work=work,
            programs=lambda: [packer.build(job) for job in jobs],
        )

    def _run(self, packer: Packer, jobs: Sequence[Job], work: str, round: int) -> Iterator[Samples]:
        from cirq_fsimgrad.backends.engine.batch import Batch

        # Checked only now, so that a virtual processor can plan work that it could never simulate.
        simulator = simulator_inside(self._processor.sampler.processor)
        require_room_in(simulator, packer.experiment, sampled=True)
        if round == 0 and self._journal.path is not None:
            with contextlib.suppress(ValueError):  # There may be none to record.
                self._journal.store_readout(work, self.readout_errors(packer.experiment.measured))
        keyed = {f"{work}/{index}": job for index, job in enumerate(jobs)}
        earlier = self._open if round else {}
        self._open = earlier | keyed
        self._report_surprises(keyed, round)
        with seeded(simulator, next_seed(self.rng)):
            yield from Batch(self._processor, self._journal, keyed, earlier).samples(packer.build)

    def _report_surprises(self, keyed: dict[str, Job], round: int) -> None:
        """Says when the journal does something other than what its user may expect."""
        journal = self._journal
        if round == 0 and not self._received.isdisjoint(keyed):
            _log.warning(
                "This sampler has already run this work, so the journal %s gives the same shots "
                "again and not an independent sample. For fresh shots, use another journal.",
                journal.path,
            )
        if not self._strays_reported and keyed and not any(map(journal.job_id, keyed)):
            self._strays_reported = True
            if strays := journal.unfinished():
                _log.warning(
                    "The journal %s has unfinished jobs of other work, which are left alone: %s. "
                    "To resume them, repeat their call with the same arguments.",
                    journal.path,
                    ", ".join(strays.values()),
                )

    def finish(self) -> None:
        self._journal.release(self._open)
        if self._journal.path is not None:
            self._received.update(self._open)
        self._open, self._packer = {}, None

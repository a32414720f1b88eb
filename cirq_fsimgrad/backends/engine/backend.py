"""The back end that samples on Google Quantum Engine."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from typing import Any

import cirq

from cirq_fsimgrad.backends.base import Backend, ShotRunner
from cirq_fsimgrad.backends.engine.journal import FileJournal, Journal
from cirq_fsimgrad.backends.engine.plain_runs import CompilingSampler
from cirq_fsimgrad.backends.engine.retry import RetryPolicy
from cirq_fsimgrad.backends.seeding import Seeds, seeded
from cirq_fsimgrad.backends.simulator_introspection import simulator_inside
from cirq_fsimgrad.calibration import FSimCalibration
from cirq_fsimgrad.checks import whole_number
from cirq_fsimgrad.planning.abilities import Abilities
from cirq_fsimgrad.planning.experiment import Experiment

_POLICY_OPTIONS = tuple(field.name for field in dataclasses.fields(RetryPolicy))
_SAMPLER_OPTIONS: dict[str, Any] = {
    "device_config_name": "",
    "run_name": "",
    "snapshot_id": "",
    "max_concurrent_jobs": 10,
}


class EngineBackend(Backend):
    """Compiles for one processor, and sends each round of a gradient as a few sweeps.

    Attributes:
        processor: Where the jobs run.
        target: The native gate, the device, and the calibration that is compensated.
        setting: The part of those two that tells one piece of work from another.
        limits: What one job may hold.
        journal: The ids and results of jobs.
        seeds: The source of seeds for a virtual processor.
        delivered: The keys of the jobs whose results this sampler has given to the user.
        strays_reported: Whether the user has been told of the journal's unfinished jobs.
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

        self.processor = processor.connect(sampler, policy)
        self.target, compilation = target.choose_target(
            self.processor, gate, calibration, compensate
        )
        self.setting = [self.processor.identity, compilation]
        self.limits = jobs.Limits()
        self.journal = Journal() if journal is None else FileJournal(journal)
        self.seeds = Seeds()
        self.delivered: set[str] = set()
        self.strays_reported = journal is None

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
    def abilities(self) -> Abilities:
        return Abilities(f"the processor {self.processor.name}", fixed_wires=True)

    @property
    def simulator(self) -> cirq.Sampler | None:
        """What a virtual processor runs on."""
        return simulator_inside(self.processor.sampler.processor)

    def seeded(self) -> contextlib.AbstractContextManager[object]:
        """While this lasts, a virtual processor draws from the user's seed, if there is one."""
        simulator = self.simulator
        return seeded(simulator, self.seeds.next_for(simulator))

    @contextlib.contextmanager
    def plain_sampler(self) -> Iterator[cirq.Sampler]:
        with self.seeded():
            yield CompilingSampler(self.processor.sampler, self.target)

    def shot_runner(self, experiment: Experiment) -> ShotRunner:
        from cirq_fsimgrad.backends.engine.runner import EngineRunner

        return EngineRunner(self, experiment)

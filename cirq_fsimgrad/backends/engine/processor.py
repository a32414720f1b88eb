"""The calls made on a processor, real or virtual. Importing this module imports cirq_google."""

from __future__ import annotations

import concurrent.futures
import hashlib
import logging
import threading
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import cirq
import cirq_google
import duet

from cirq_fsimgrad.backends.engine.retry import NoAnswerError, RetryPolicy, is_transient

T = TypeVar("T")
Results = Sequence[cirq.Result]

_log = logging.getLogger(__name__)


class Processor:
    """A processor that simulates in this process, such as those of the virtual Engine.

    Attributes:
        sampler: Holds the processor and the device configuration to run with.
        policy: How errors are retried.
        device: The qubits, pairs and gates of that configuration.
        calibration: Its calibration when this object was made, if it has one.
        identity: Tells this processor and configuration from any other, in every process.
    """

    remote = False

    def __init__(self, sampler: cirq_google.ProcessorSampler, policy: RetryPolicy) -> None:
        self.sampler = sampler
        self.policy = policy
        processor: Any = sampler.processor  # The abstract class declares too little.
        self._processor = processor
        self.name: str = processor.processor_id
        self.device, self.calibration = self._describe()
        self.identity = [
            self._owner(),
            self.name,
            sampler.device_config_name,
            sampler.run_name,
            sampler.snapshot_id,
        ]

    def run(self, job_id: str, circuit: cirq.Circuit, sweep: cirq.Sweep, reps: int) -> Results:
        """Runs a job in the calling thread."""
        return duet.run(self._start, job_id, circuit, sweep, reps).results()

    async def _start(self, job_id: str, circuit: cirq.Circuit, sweep: cirq.Sweep, reps: int) -> Any:
        return await self._processor.run_sweep_async(
            program=circuit,
            params=sweep,
            repetitions=reps,
            program_id=job_id,
            job_id=job_id,
            run_name=self.sampler.run_name,
            snapshot_id=self.sampler.snapshot_id,
            device_config_name=self.sampler.device_config_name,
        )

    def _describe(self) -> tuple[cirq.Device, cirq_google.Calibration | None]:
        return self._processor.get_device(), self._current_calibration()

    def _current_calibration(self) -> cirq_google.Calibration | None:
        read = getattr(self._processor, "get_current_calibration", None)
        if read is None and not self.remote:  # Releases after 1.7 have only configurations.
            return getattr(self._processor.get_config(), "calibration", None)
        return None if read is None else self.policy.call(read)

    def _owner(self) -> str:
        # Noisy and noiseless virtual processors share a name, and differ in their calibration.
        metrics = sorted(
            (name, sorted(str(value) for values in metric.values() for value in values))
            for name, metric in (self.calibration or {}).items()
        )
        return "virtual " + hashlib.sha256(repr(metrics).encode()).hexdigest()


class RemoteProcessor(Processor):
    """A processor behind Google's service, where a job outlives the process that sent it."""

    remote = True

    def __init__(self, sampler: cirq_google.ProcessorSampler, policy: RetryPolicy) -> None:
        super().__init__(sampler, policy)
        self._sending = threading.Lock()  # The client opens its stream without a lock.

    @property
    def job_timeout(self) -> float | None:
        """The `timeout` that the user gave the Engine: the longest wait for one job."""
        return self._processor.context.timeout

    def submit(
        self,
        job_id: str,
        circuit: cirq.Circuit,
        sweep: cirq.Sweep,
        reps: int,
        wanted: Callable[[], bool],
    ) -> concurrent.futures.Future[Results] | None:
        """Sends a job, if it is still wanted when its turn comes. An id never runs twice.

        Returns:
            The results as the stream will bring them, or None if the job must be polled.
        """
        with self._sending:
            if not wanted():
                return None
            job = self._bounded(lambda: self._start(job_id, circuit, sweep, reps))
        if not self._processor.context.enable_streaming:
            return None
        # The client cancels a job when a wait for its stream is interrupted or times out, which
        # would throw paid shots away. This thread's wait is never either.
        future: concurrent.futures.Future[Results] = concurrent.futures.Future()

        def wait() -> None:
            try:
                future.set_result(job.results())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=wait, daemon=True).start()
        return future

    def state(self, job_id: str) -> str | None:
        """Engine's name for the job's state, or None if there is no such job."""
        client, project = self._processor.context.client, self._processor.project_id
        try:
            job = self._bounded(lambda: client.get_job_async(project, job_id, job_id, False))
        except cirq_google.engine.EngineException as error:
            if error.code == 404:
                return None
            raise
        return job.execution_status.state.name

    def fetch(self, job_id: str) -> Results:
        """The results of a job that has ended. Raises RuntimeError if it failed."""
        job = self._processor.engine().get_program(job_id).get_job(job_id)
        return self._bounded(job.results_async)

    def _bounded(self, call: Callable[[], Awaitable[T]]) -> T:
        """Left alone, the client would retry an unavailable server for two hours."""

        async def limited() -> T:
            async with duet.timeout_scope(self.policy.timeout):
                return await call()

        try:
            return duet.run(limited)
        except TimeoutError as error:
            raise NoAnswerError(f"Engine did not answer in {self.policy.timeout:g} s.") from error

    def _describe(self) -> tuple[cirq.Device, cirq_google.Calibration | None]:
        sampler = self.sampler
        revision: Any = None
        if sampler.snapshot_id:
            revision = cirq_google.engine.Snapshot(sampler.snapshot_id)
        elif sampler.run_name:
            revision = cirq_google.engine.Run(sampler.run_name)
        try:
            config = self.policy.call(
                lambda: self._processor.get_config(revision, sampler.device_config_name)
            )
            if config is not None:
                return config.effective_device, config.calibration
            calibration = self._current_calibration()
        except cirq_google.engine.EngineException as error:
            if is_transient(error):
                raise
            _log.warning("The calibration of %s cannot be read: %s", self.name, error)
            calibration = None
        return self.policy.call(self._processor.get_device), calibration

    def _owner(self) -> str:
        return "project " + self._processor.project_id


def connect(sampler: cirq_google.ProcessorSampler, policy: RetryPolicy) -> Processor:
    """Reads the device and the calibration of the sampler's processor."""
    remote = isinstance(sampler.processor, cirq_google.EngineProcessor)
    return (RemoteProcessor if remote else Processor)(sampler, policy)


def configured_sampler(
    engine: Any,
    processor_id: str,
    policy: RetryPolicy,
    *,
    device_config_name: str,
    run_name: str,
    snapshot_id: str,
    max_concurrent_jobs: int,
) -> cirq_google.ProcessorSampler:
    """A sampler for this configuration, with the processor's defaults for what is not given."""
    if not isinstance(engine, cirq_google.engine.AbstractEngine):
        raise TypeError(f"engine must be a cirq_google.Engine or a virtual Engine, got {engine!r}.")
    if run_name and snapshot_id:
        raise ValueError("Give run_name or snapshot_id, not both: each selects a calibration.")
    try:
        default: Any = policy.call(lambda: engine.get_sampler(processor_id))
    except (KeyError, cirq_google.engine.EngineException) as error:
        if getattr(error, "code", 404) != 404:
            raise
        known = sorted(p.processor_id for p in policy.call(engine.list_processors))  # type: ignore[attr-defined]
        raise ValueError(
            f"This Engine has no processor {processor_id!r}. Choose one of {known}."
        ) from error
    return cirq_google.ProcessorSampler(
        processor=default.processor,
        device_config_name=device_config_name or default.device_config_name,
        run_name="" if snapshot_id else run_name or default.run_name,
        snapshot_id=snapshot_id,
        max_concurrent_jobs=max_concurrent_jobs,
    )

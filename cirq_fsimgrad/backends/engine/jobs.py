"""Packs requests into jobs that stay within Engine's limits. Imports cirq_google."""

from __future__ import annotations

import array
import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from typing import cast

import cirq
import cirq_google
import numpy as np
from cirq_google.api import v2
from cirq_google.engine import engine_validator, runtime_estimator

from cirq_fsimgrad.backends.engine.levels import round_shots
from cirq_fsimgrad.compiler import Template
from cirq_fsimgrad.planning.experiment import BASE, Experiment, Requests

# Upper bounds on serialised sizes, so that planning need not serialise.
_OPERATION_BYTES = 64
_SYMBOL_BYTES = 32
_VALUE_BYTES = 4
_SYMBOLS_A_GATE = 3
_ENVELOPE_BYTES = 2000  # Names and the device configuration.


@dataclasses.dataclass(frozen=True)
class Limits:
    """What one job may hold. A stream sends program and sweep as one message, so both count."""

    repetitions: int = engine_validator.MAX_TOTAL_REPETITIONS
    moments: int = engine_validator.MAX_MOMENTS
    bytes: int = engine_validator.MAX_MESSAGE_SIZE


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """One sweep: for each point its request, variant and basis; and one repetition count."""

    requests: np.ndarray
    variants: np.ndarray
    bases: np.ndarray
    repetitions: int


@dataclasses.dataclass(frozen=True, eq=False)
class CompiledJob:
    """A job, compiled and checked.

    Attributes:
        circuit: Symbolic in the one-qubit gates that differ between the job's points.
        sweep: Their values.
        shape: The points, repetitions and measured qubits of the result.
        digest: A hash of the serialised circuit.
        bytes: The size of the serialised circuit and sweep.
    """

    circuit: cirq.Circuit
    sweep: cirq.Sweep
    shape: tuple[int, int, int]
    digest: str
    bytes: int


class Packer:
    """Turns the requests of one experiment into jobs, and jobs into programs."""

    def __init__(
        self, experiment: Experiment, template: Template, device: cirq.Device, limits: Limits
    ) -> None:
        self.experiment, self.template = experiment, template
        self._device, self._limits = device, limits
        if template.depth > limits.moments:
            raise ValueError(
                f"The compiled circuit has {template.depth:,} moments, and Engine allows "
                f"{limits.moments:,}. Shorten it, or put more of its gates in parallel."
            )
        self._readout_gates = sum(len(set(b)) > 1 for b in zip(*experiment.bases, strict=True))
        self._fixed_bytes = _ENVELOPE_BYTES + _OPERATION_BYTES * template.operation_count
        self._gate_bytes = _SYMBOLS_A_GATE * _SYMBOL_BYTES
        if self._fixed_bytes > limits.bytes / 2:  # Too near the limit for a loose bound.
            base = cirq_google.CIRCUIT_SERIALIZER.serialize(template.circuit(BASE, 0))
            self._fixed_bytes = _ENVELOPE_BYTES + base.ByteSize()
            self._gate_bytes += _OPERATION_BYTES

    def pack(self, requests: Requests) -> list[Job]:
        """Jobs that give each request about its shots, and no more in all."""
        if not len(requests):
            return []
        # Beyond a thousand circuits, another job costs far less than the points that it saves.
        levels = min(8, max(3, 1 + len(requests) // 400))
        repetitions, points = round_shots(requests.shots, levels, self._limits.repetitions)
        jobs = []
        for level in np.unique(repetitions)[::-1].tolist():
            members = np.flatnonzero(repetitions == level)
            members = np.repeat(members, points[members])
            for part in self._split(requests.variants[members].tolist(), level):
                chosen = members[part]
                jobs.append(Job(chosen, requests.variants[chosen], requests.bases[chosen], level))
        return jobs

    def _split(self, variants: Sequence[int], repetitions: int) -> Iterator[slice]:
        """Cuts runs of neighbouring points, which shift the same gates and so share symbols."""
        most = self._limits.repetitions // repetitions
        start = 0
        symbolic: set[int] = set()
        for i, variant in enumerate(variants):
            own = self.template.columns(variant)
            symbolic |= own
            points = i + 1 - start
            if points > most or self._bytes(len(symbolic), points) > self._limits.bytes:
                if (least := self._bytes(len(own), 1)) > self._limits.bytes:
                    raise self._too_large(least)
                yield slice(start, i)
                start, symbolic = i, set(own)
        yield slice(start, len(variants))

    def _bytes(self, gates: int, points: int) -> int:
        each = self._gate_bytes + _SYMBOLS_A_GATE * _VALUE_BYTES * points
        # A sweep has at least one column, to give it its length.
        return self._fixed_bytes + max(1, gates + self._readout_gates) * each

    def _too_large(self, size: int) -> ValueError:
        return ValueError(
            f"The compiled circuit takes {size:,} bytes in a job, and Engine allows "
            f"{self._limits.bytes:,}. Use a circuit with fewer gates."
        )

    def seconds(self, jobs: Sequence[Job]) -> float:
        """Google's estimate of the processor time, which looks only at sizes."""
        first = cirq.Moment(cirq.I.on_each(self.experiment.qubits))
        outline = cirq.Circuit.from_moments(first, *[cirq.Moment()] * (self.template.depth - 1))
        return sum(
            runtime_estimator.estimate_run_sweep_time(
                outline, cirq.Linspace("point", 0, 1, len(job.requests)), job.repetitions
            )
            for job in jobs
        )

    def build(self, job: Job) -> CompiledJob:
        """Compiles a job, and raises ValueError unless the device and the serialiser take it."""
        circuit, sweep = self.template.sweep(job.variants, job.bases)
        # A round's programs are all held at once, so in Engine's float32 and not as Python floats.
        columns = cast(Sequence[cirq.Points], cast(cirq.Zip, sweep).sweeps)
        sweep = cirq.Zip(*(cirq.Points(c.key, array.array("f", c.points)) for c in columns))
        self._device.validate_circuit(circuit)
        code = cirq_google.CIRCUIT_SERIALIZER.serialize(circuit).SerializeToString(
            deterministic=True
        )
        size = len(code) + v2.run_context_to_proto(sweep, job.repetitions).ByteSize()
        if size > self._limits.bytes:
            raise self._too_large(size)
        shape = (len(job.requests), job.repetitions, len(self.experiment.measured))
        return CompiledJob(circuit, sweep, shape, hashlib.sha256(code).hexdigest(), size)

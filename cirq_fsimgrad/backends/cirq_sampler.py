"""Any `cirq.Sampler` as a back end."""

from __future__ import annotations

import concurrent.futures
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.seeding import PortableSampler, can_seed, next_seed, seeded
from cirq_fsimgrad.backends.simulator.kernels import MIN_BITS, choose_kernels, load_kernels
from cirq_fsimgrad.backends.simulator.operators import Operator, expectations, operators_of
from cirq_fsimgrad.backends.simulator_introspection import holds_states, require_room_in
from cirq_fsimgrad.backends.tasks import MAX_CHUNKS, Task, run_tasks
from cirq_fsimgrad.planning.experiment import (
    BASE,
    MEASUREMENT_KEY,
    Experiment,
    Requests,
    Samples,
    measured_bits,
)
from cirq_fsimgrad.planning.observables import Observables
from cirq_fsimgrad.planning.schedule import ExactSchedule, Schedule

_BATCH = 32
"""Circuits in one `run_batch`. It is fixed, so that a seed's result does not depend on workers."""


class SamplerBackend(Backend):
    """Gives whole shifted circuits to a sampler.

    Args:
        sampler: The sampler.
        rng: The source of seeds for a simulator, or None to leave it its own.
        executor: Where the batches run.
    """

    def __init__(
        self,
        sampler: cirq.Sampler,
        rng: np.random.Generator | None,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self._sampler, self._executor = sampler, executor
        self._rng = np.random.default_rng() if rng is None and executor is not None else rng
        self._density = isinstance(sampler, cirq.DensityMatrixSimulator)
        noise = getattr(sampler, "noise", None)
        if isinstance(noise, cirq.NoiseModel) and noise != cirq.NO_NOISE:
            self.noise = noise

    @property
    def sampler(self) -> cirq.Sampler:
        return self._sampler

    def schedule(self, experiment: Experiment, requests: Requests) -> Schedule:
        if self._executor is not None and not can_seed(self._sampler):
            raise ValueError(
                f"Copies of {self.name} on workers could repeat each other's "
                "shots, since it has no NumPy generator to reseed. Leave out executor=."
            )
        require_room_in(self._sampler, experiment, sampled=True)
        starts = range(0, len(requests), _BATCH)
        readouts = functools.cache(functools.partial(self._readout, experiment))

        def circuit(variant: int, basis: int) -> cirq.Circuit:
            return cirq.Circuit.from_moments(*self._moments(experiment, variant), *readouts(basis))

        def tasks() -> Iterator[Task[Samples]]:
            rows = np.column_stack([requests.variants, requests.bases, requests.shots]).tolist()
            source = self._source()
            for start in starts:
                batch = rows[start : start + _BATCH]
                circuits = [circuit(variant, basis) for variant, basis, _ in batch]
                seed = next_seed(self._rng)
                shots = [row[2] for row in batch]
                yield functools.partial(_sample, source, circuits, shots, start, seed)

        return Schedule(
            requests, len(starts), None, lambda: run_tasks(self._executor, tasks()), circuit
        )

    def schedule_exact(self, experiment: Experiment, observables: Observables) -> ExactSchedule:
        if not holds_states(self._sampler):
            return super().schedule_exact(experiment, observables)
        noisy = self.noise is not None or any(step.unitary is None for step in experiment.steps)
        if noisy and not self._density:
            raise ValueError(
                f"With noise, {self.name} follows one random trajectory, which "
                "is not exact. Pass shots=, or use cirq.DensityMatrixSimulator."
            )
        qubits = experiment.qubits
        require_room_in(self._sampler, experiment, sampled=False)
        bits = [len(qubits) - 1 - qubits.index(qubit) for qubit in experiment.measured]
        width = len(qubits) if self._density else max(len(qubits), MIN_BITS)
        operators = operators_of(observables, bits, width)
        variants = range(BASE, len(experiment.replacements))
        size = _BATCH if self._executor is None else -(-len(variants) // MAX_CHUNKS)
        batches = [variants[start : start + size] for start in range(0, len(variants), size)]

        def tasks() -> Iterator[Task[tuple[int, np.ndarray]]]:
            source = self._source()
            for batch in batches:
                circuits = {
                    v: cirq.Circuit.from_moments(*self._moments(experiment, v)) for v in batch
                }
                yield functools.partial(_simulate, source, circuits, qubits, operators)

        return ExactSchedule(len(batches), lambda: run_tasks(self._executor, tasks()))

    def _source(self) -> Callable[[], cirq.Sampler]:
        return (lambda: self._sampler) if self._executor is None else PortableSampler(self._sampler)

    def _moments(self, experiment: Experiment, variant: int) -> list[cirq.Moment]:
        moments = experiment.circuit(variant).moments
        if self.noise is None or not moments:
            return list(moments)
        # A noise model sees only the qubits that the circuit names, so name the idle ones too.
        busy = {qubit for step in experiment.steps for qubit in step.qubits}
        idle = [cirq.I(qubit) for qubit in experiment.measured if qubit not in busy]
        return [moments[0].with_operations(idle), *moments[1:]]

    def _readout(self, experiment: Experiment, basis: int) -> list[cirq.Moment]:
        change, qubits = experiment.basis_changes[basis], experiment.measured
        if self.noise is None:
            return [change, cirq.Moment(cirq.measure(*qubits, key=MEASUREMENT_KEY))]
        # So that shots estimate what exact mode computes, our own moments must draw no noise. Noise
        # models pass over a virtual moment, and Cirq drops what follows a one-qubit measurement.
        virtual = cirq.Moment(operation.with_tags(cirq.VirtualTag()) for operation in change)
        return [
            virtual,
            cirq.Moment(cirq.measure(q, key=f"{MEASUREMENT_KEY}{i}") for i, q in enumerate(qubits)),
        ]


def _sample(
    source: Callable[[], cirq.Sampler],
    circuits: Sequence[cirq.Circuit],
    shots: list[int],
    first: int,
    seed: int | None,
) -> Iterator[Samples]:
    sampler = source()
    with seeded(sampler, seed):
        results = sampler.run_batch(circuits, repetitions=shots)
    width = len(circuits[0][-1].qubits)
    for request, ((result,), wanted) in enumerate(zip(results, shots, strict=True), first):
        bits = measured_bits(result, width)
        if bits is None or len(bits) != wanted:
            raise RuntimeError(
                f"The sampler did not return the {wanted} shots that were asked for."
            )
        yield Samples(request, bits)


def _simulate(
    source: Callable[[], Any],
    circuits: dict[int, cirq.Circuit],
    qubits: Sequence[cirq.Qid],
    operators: Sequence[Operator],
) -> Iterator[tuple[int, np.ndarray]]:
    simulator = source()
    if isinstance(simulator, cirq.DensityMatrixSimulator):
        for variant, circuit in circuits.items():
            rho = simulator.simulate(circuit, qubit_order=qubits).final_density_matrix
            yield variant, np.array([operator.trace(rho) for operator in operators])
        return
    kernels = load_kernels(choose_kernels(len(qubits)))
    state, buffer = np.zeros((2, 1 << max(len(qubits), MIN_BITS)), dtype=complex)
    for variant, circuit in circuits.items():
        state[: 1 << len(qubits)] = simulator.simulate(
            circuit, qubit_order=qubits
        ).final_state_vector
        yield variant, expectations(operators, kernels, state, buffer)

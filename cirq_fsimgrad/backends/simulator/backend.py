"""The built-in simulator as a back end."""

from __future__ import annotations

import concurrent.futures
import functools
from collections.abc import Iterator, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.memory import require_memory
from cirq_fsimgrad.backends.simulator import shifted
from cirq_fsimgrad.backends.simulator.adjoint import adjoint_values
from cirq_fsimgrad.backends.simulator.operators import operators_of
from cirq_fsimgrad.backends.simulator.program import Program, Site, compile_experiment
from cirq_fsimgrad.backends.tasks import MAX_CHUNKS, run_tasks
from cirq_fsimgrad.planning.experiment import BASE, Experiment, Requests, Samples
from cirq_fsimgrad.planning.observables import Observables
from cirq_fsimgrad.planning.schedule import ExactSchedule, Schedule


class SimulatorBackend(Backend):
    """Simulates in double precision, here or on an executor's workers."""

    def __init__(
        self, rng: np.random.Generator, executor: concurrent.futures.Executor | None
    ) -> None:
        self._rng, self._executor = rng, executor

    @functools.cached_property
    def sampler(self) -> cirq.Sampler:
        return cirq.Simulator(dtype=np.complex128, seed=int(self._rng.integers(2**32)))

    def schedule(self, experiment: Experiment, requests: Requests) -> Schedule:
        program, sites = compile_experiment(experiment)
        _require_room_for_shifts(program, sites)

        def run() -> Iterator[Samples]:
            wanted: dict[int, list[tuple[int, str, int]]] = {}
            rows = np.column_stack([requests.variants, requests.bases, requests.shots]).tolist()
            for request, (variant, basis, shots) in enumerate(rows):
                wanted.setdefault(variant, []).append((request, experiment.bases[basis], shots))
            entropy = int(self._rng.integers(2**63))
            needed = [site for site in sites if not wanted.keys().isdisjoint(site.variants)]
            tasks = []
            for i, chunk in enumerate(self._chunks(program, needed)):
                variants = [BASE, *(variant for site in chunk for variant in site.variants)]
                own = {variant: wanted[variant] for variant in variants if variant in wanted}
                tasks.append(
                    functools.partial(shifted.samples, program, chunk, i == 0, own, entropy)
                )
            return run_tasks(self._executor, tasks)

        return Schedule(requests, 0, None, run, experiment.circuit)

    def schedule_exact(self, experiment: Experiment, observables: Observables) -> ExactSchedule:
        program, sites = compile_experiment(experiment)
        if experiment.replacements or program.density:
            _require_room_for_shifts(program, sites)
            operators = operators_of(observables, program.measured, program.width)
            tasks = [
                functools.partial(shifted.exact_values, program, chunk, i == 0, operators)
                for i, chunk in enumerate(self._chunks(program, sites))
            ]
            return ExactSchedule(0, functools.partial(run_tasks, self._executor, tasks))
        require_memory(program.width, density=False, copies=2 + (len(observables) > 1))
        operators = operators_of(observables, program.measured, program.width)
        size = len(operators) if self._executor is None else -(-len(operators) // MAX_CHUNKS)
        tasks = [
            functools.partial(adjoint_values, program, sites, operators[i : i + size], i)
            for i in range(0, len(operators), size)
        ]
        return ExactSchedule(
            0, functools.partial(run_tasks, self._executor, tasks), by_observable=True
        )

    def _chunks(self, program: Program, sites: Sequence[Site]) -> list[Sequence[Site]]:
        """Runs of sites that take about equally long: an early one has more circuit left."""
        if self._executor is None or len(sites) <= 1:
            return [sites]
        work = np.cumsum([len(s.variants) * (len(program.steps) - s.position + 10) for s in sites])
        # Each chunk runs the base circuit again, so it is given at least that much work of its own.
        count = min(MAX_CHUNKS, max(2, work[-1] // (2 * len(program.steps))))
        ends = np.unique(
            np.searchsorted(work, np.linspace(0, work[-1], count + 1)[1:]) + 1
        ).tolist()
        return [sites[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _require_room_for_shifts(program: Program, sites: Sequence[Site]) -> None:
    most = max((len(site.variants) for site in sites), default=0)
    span = min(most, 1 if program.density else shifted.MAX_SPAN)
    require_memory(program.width, density=program.density, copies=shifted.COPIES + span)

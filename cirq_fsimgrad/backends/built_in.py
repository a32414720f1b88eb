"""The built-in simulator as a back end."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.backends.base import Backend, ExactWork, ShotRunner
from cirq_fsimgrad.backends.seeding import Seeds
from cirq_fsimgrad.budget.pricing import Quote
from cirq_fsimgrad.circuits.start_states import StateKind
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.derivatives.experiment import Experiment, Requests, Samples
from cirq_fsimgrad.derivatives.queries import ExactQuery, HessianQuery, MetricQuery, Values
from cirq_fsimgrad.simulators import second_order, shifted
from cirq_fsimgrad.simulators.adjoint.tangents import TangentQuery
from cirq_fsimgrad.simulators.matrix_circuit import Branch, MatrixCircuit, MatrixTranslator
from cirq_fsimgrad.simulators.memory import require_memory
from cirq_fsimgrad.simulators.operators import whole_space_operators
from cirq_fsimgrad.simulators.sector_circuit import SectorCircuit, in_sector
from cirq_fsimgrad.simulators.spaces import Space, require_sector
from cirq_fsimgrad.simulators.sparse_operators import operators_on
from cirq_fsimgrad.tasks import MAX_CHUNKS, Task, Workers

_ABILITIES = Abilities(
    "the built-in simulator",
    exact=True,
    adjoint=True,
    max_pure_wires=64,
    start=StateKind.DENSITY_MATRIX,
)

_SHIFTS_ADVICE = (
    "Use fewer qubits, or an exact gradient by method='auto', which goes light cone by light cone"
)
_BASIS_CHANGE_ADVICE = (
    "The circuit conserves particles, but reading X or Y does not. Observe only Z, or take an "
    "exact gradient"
)


@dataclasses.dataclass(frozen=True, eq=False)
class SimulatorBackend(Backend):
    """Simulates in double precision, here or on an executor's workers."""

    seeds: Seeds
    workers: Workers

    @property
    def abilities(self) -> Abilities:
        return _ABILITIES

    def plain_sampler(self) -> contextlib.AbstractContextManager[cirq.Sampler]:
        seed = self.seeds.next() >> 31  # Cirq takes 32 bits.
        return contextlib.nullcontext(cirq.Simulator(dtype=np.complex128, seed=seed))

    def shot_runner(self, experiment: Experiment) -> ShotRunner:
        return _SimulatorRunner(self, experiment)

    def exact_work(self, queries: Sequence[ExactQuery]) -> ExactWork:
        work = [self._exact_work(number, query) for number, query in enumerate(queries)]
        tasks = itertools.chain.from_iterable(each.tasks for each in work)
        states = "; ".join(dict.fromkeys(each.simulation for each in work if each.simulation))
        return ExactWork(tasks, sum(each.parts for each in work), simulation=states or None)

    def chunks(self, circuit: MatrixCircuit, branches: Sequence[Branch]) -> list[Sequence[Branch]]:
        """Splits the branches into tasks of about equal time. An early branch takes longer."""
        if not self.workers.parallel or len(branches) <= 1:
            return [branches]
        length = len(circuit.actions)
        work = np.cumsum([len(b.numbers) * (length - b.position + 10) for b in branches])
        # Each chunk runs the base circuit again, so it is given at least that much work of its own.
        count = min(MAX_CHUNKS, max(2, work[-1] // (2 * length)))
        ends = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1)[1:]) + 1)
        return [branches[start:end] for start, end in itertools.pairwise([0, *ends.tolist()])]

    def _exact_work(self, number: int, query: ExactQuery) -> ExactWork:
        if isinstance(query, MetricQuery | HessianQuery):
            return self._second_order_work(number, query)
        base = query.variants[0].base
        pure = base.start is None or base.start.kind != StateKind.DENSITY_MATRIX
        if len(query.variants) == 1 and pure and all(s.unitary is not None for s in base.steps):
            task = TangentQuery(number, query)
            return ExactWork(iter([task]), task.PARTS, simulation=task.simulation.description)
        translator = MatrixTranslator(base)
        circuit, count = translator.circuit, query.table.observable_count
        unedited, branches = translator.variants(dict(enumerate(query.variants)))
        if not query.table.has_matrix:
            circuit, branches = in_sector(translator, branches)
        _require_room_for_shifts(circuit, branches)
        space = circuit.space if isinstance(circuit, SectorCircuit) else Space(circuit.width)
        operators = operators_on(query.table, circuit.observed, space)
        shared = functools.partial(shifted.exact_values, number, circuit, operators, count)
        tasks: list[Task[Values]] = [
            functools.partial(shared, chunk, () if i else unedited)
            for i, chunk in enumerate(self.chunks(circuit, branches))
        ]
        return ExactWork(iter(tasks), len(query.variants), simulation=circuit.description)

    def _second_order_work(self, number: int, query: MetricQuery | HessianQuery) -> ExactWork:
        translator = MatrixTranslator(query.variants[0].base)
        circuit, branches = translator.circuit, translator.tangents(query.tangents)
        shared = number, circuit, branches, query.scales
        if isinstance(query, MetricQuery):
            require_memory(circuit.width, density=False, copies=second_order.METRIC_COPIES)
            rows = functools.partial(second_order.metric_rows, *shared)
        else:
            require_memory(circuit.width, density=False, copies=second_order.HESSIAN_COPIES)
            operators = whole_space_operators(query.table, circuit.observed, circuit.width)
            rows = functools.partial(second_order.hessian_rows, *shared, operators)
        symbols = range(query.scales.shape[0])
        count = min(len(symbols), MAX_CHUNKS if self.workers.parallel else 1)
        tasks = (functools.partial(rows, symbols[i::count]) for i in range(count))
        return ExactWork(tasks, query.shape[0])


class _SimulatorRunner(ShotRunner):
    def __init__(self, backend: SimulatorBackend, experiment: Experiment) -> None:
        self._backend, self._experiment = backend, experiment
        self.source = experiment
        self._parts = []
        changes_basis = any(each.basis.strip("Z") for each in experiment.measurements)
        for base, numbers in experiment.base_circuits.items():
            translator = MatrixTranslator(base)
            unedited, branches = translator.variants({n: experiment.variants[n] for n in numbers})
            circuit, branches = in_sector(translator, branches)
            _require_room_for_shifts(circuit, branches)
            if isinstance(circuit, SectorCircuit) and changes_basis:
                require_memory(circuit.width, density=False, copies=3, advice=_BASIS_CHANGE_ADVICE)
            self._parts.append((circuit, unedited, branches))
        self.simulation = "; ".join(dict.fromkeys(each.description for each, _, _ in self._parts))

    def quote(self, requests: Requests) -> Quote:
        return Quote(requests)

    def run(self, quote: Quote) -> Iterator[Samples]:
        wanted = collections.defaultdict(list)
        for request, (variant, measurement, shots) in enumerate(quote.requests.rows()):
            basis = self._experiment.measurements[measurement].basis
            wanted[variant].append((request, basis, shots))
        entropy = self._backend.seeds.next()
        tasks = []
        for circuit, unedited, branches in self._parts:
            needed = [branch for branch in branches if not wanted.keys().isdisjoint(branch.numbers)]
            for i, chunk in enumerate(self._backend.chunks(circuit, needed)):
                plain = [] if i else unedited
                numbers = itertools.chain(plain, *(branch.numbers for branch in chunk))
                if own := {number: wanted[number] for number in numbers if number in wanted}:
                    task = functools.partial(shifted.samples, circuit, own, entropy, chunk, plain)
                    tasks.append(task)
        return self._backend.workers.run(tasks)


def _require_room_for_shifts(circuit: MatrixCircuit, branches: Sequence[Branch]) -> None:
    most = max((len(branch.numbers) for branch in branches), default=0)
    span = min(most, 1 if circuit.density else shifted.MAX_SPAN)
    copies = shifted.COPIES + span
    if isinstance(circuit, SectorCircuit):
        require_sector(circuit.space, copies, _SHIFTS_ADVICE)
        return
    advice = "Use fewer qubits" if circuit.density else _SHIFTS_ADVICE
    require_memory(circuit.width, density=circuit.density, copies=copies, advice=advice)

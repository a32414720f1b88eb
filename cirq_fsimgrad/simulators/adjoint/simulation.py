"""Chooses the cheapest exact way to differentiate a circuit, and shares out the work."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cirq_fsimgrad.circuits.factored_gates import (
    FactoredGate,
    without_parity_ladders,
    without_preparation,
)
from cirq_fsimgrad.observables.terms import TermTable, X, Y
from cirq_fsimgrad.progress import Progress
from cirq_fsimgrad.simulators.adjoint.cone_runner import ConeRunner
from cirq_fsimgrad.simulators.adjoint.cones import Cone, choose_cones
from cirq_fsimgrad.simulators.adjoint.points import Points
from cirq_fsimgrad.simulators.kernels import choose_kernels
from cirq_fsimgrad.simulators.memory import require_memory
from cirq_fsimgrad.simulators.spaces import MAX_SECTOR_WIRES, require_sector
from cirq_fsimgrad.simulators.sparse_operators import KEPT_ENTRIES
from cirq_fsimgrad.simulators.threads import in_threads
from cirq_fsimgrad.tasks import MAX_CHUNKS, Task, Workers

_CHUNK_WORK = 2**18
"""The least `Cone.work` that is worth another thread's while: about a millisecond."""

_LONG_WORK = 2**25
"""From this much work on, a call may last long enough to need a progress bar."""

_PACKED_WHOLE, _PACKED_SECTOR = 2**14, 2**18
"""The largest spaces whose tables and operators are all worth storing."""

_SIDE_BY_SIDE = 2**20
"""Larger states are simulated one at a time, and the threads share each gate."""

_TaskResult = tuple[slice, np.ndarray, np.ndarray]


class Simulation:
    """One circuit and its terms. Making one takes no memory for states.

    Args:
        gates: The circuit, which starts from |0…0⟩ or from a vector.
        table: The terms.
        observed: The number of each of the table's wires.
        start_wires: The wires of the start vector, if there is one.

    Attributes:
        description: The states that are held, in words.
        work: About how many amplitudes one pass visits.
    """

    def __init__(
        self,
        gates: Sequence[FactoredGate],
        table: TermTable,
        observed: Sequence[int],
        start_wires: Sequence[int] = (),
    ) -> None:
        ones: set[int] = set()
        if not start_wires:
            gates, ones = without_preparation(gates)
        gates = without_parity_ladders(gates)
        self._cones = cones = choose_cones(gates, table, observed, ones, start_wires)
        self.work = sum(cone.work for cone in cones)
        self._largest = max(cones, key=lambda cone: cone.space.dimension, default=None)
        self.description = _description(cones, self._largest)
        self._gate_count = sum(len(cone.gates) for cone in cones)
        self._runners: dict[str, list[tuple[ConeRunner, int]]] = {}

    def require_memory(self) -> None:
        """Refuses states that would not fit. For several sums, the final state is kept as well."""
        for cone in self._cones:
            space, split, copies = cone.space, len(self._cones) > 1, 2 + (len(cone.sums) > 1)
            if not space.particle_counts:
                require_memory(
                    space.width, density=False, copies=copies, advice=_advice(cone, split)
                )
            else:
                require_sector(space, copies, _advice(cone, split))

    def run(
        self, points: Points, workers: Workers, progress: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums without their constants, and their derivatives by the angles.

        The shapes are (points, sums) and (points, passes, angles).
        """
        count, (_, passes, sums) = len(points.angles), points.pass_weights.shape
        width = self._largest.space.width if self._largest else 0
        kernels = choose_kernels(width, self._gate_count * count)
        if (runners := self._runners.get(kernels)) is None:
            runners = self._runners[kernels] = list(self._build(kernels))
        work = self.work * count * max(1, passes)
        if len(runners) == 1 and work < 2 * _CHUNK_WORK and not workers.parallel:
            return runners[0][0].run(points)
        least, tasks = max(_CHUNK_WORK, work // MAX_CHUNKS), list[Task]()
        for runner, own in runners:
            size = count if work < 2 * _CHUNK_WORK else -(-least // (own * max(1, passes)))
            for first in range(0, count, size):
                rows = slice(first, first + size)
                tasks.append(
                    functools.partial(_run_task, len(tasks), runner, rows, points.rows(rows))
                )
        values, slopes = np.zeros((count, sums)), np.zeros((count, passes, points.angles.shape[1]))
        bar = progress(len(tasks)) if progress and work >= _LONG_WORK else contextlib.nullcontext()
        with bar as shown:
            for rows, own_values, own_slopes in self._in_order(tasks, workers, shown):
                values[rows] += own_values
                slopes[rows] += own_slopes
        return values, slopes

    def forget_tables(self) -> None:
        """Frees what `run` has stored, which it can work out again."""
        self._runners = {}
        for cone in self._cones:
            cone.space.forget_tables()

    def _in_order(self, tasks: list[Task], workers: Workers, bar: Any) -> list[_TaskResult]:
        """The tasks' results, in an order that does not depend on who ran them."""

        def done(result: tuple[int, _TaskResult]) -> tuple[int, _TaskResult]:
            if bar is not None:
                bar.update()
            return result

        if workers.parallel or (self._largest and self._largest.space.dimension > _SIDE_BY_SIDE):
            results = list(map(done, workers.run(tasks)))
        else:
            results = in_threads([functools.partial(lambda t: done(*t()), each) for each in tasks])
        return [part for _, part in sorted(results, key=lambda result: result[0])]

    def _build(self, kernels: str) -> Iterator[tuple[ConeRunner, int]]:
        """Runners that have about equal work, each with the amount of its work."""
        entries, least = 0, max(_CHUNK_WORK, self.work // MAX_CHUNKS)
        waiting: dict[bool, list[Cone]] = {False: [], True: []}
        for cone in self._cones:
            packed = kernels == "numba" and not cone.start_bits and not cone.table.has_matrix
            limit = _PACKED_SECTOR if cone.space.particle_counts else _PACKED_WHOLE
            if packed := packed and cone.space.dimension <= limit:
                own = _most_entries(cone)
                if packed := entries + own <= KEPT_ENTRIES:
                    entries += own
            waiting[packed].append(cone)
        for packed, cones in waiting.items():
            done = itertools.accumulate((cone.work for cone in cones), initial=0)
            chunk_of = {cone: work // least for cone, work in zip(cones, done, strict=False)}
            for _, chunk in itertools.groupby(cones, chunk_of.get):
                own_cones = list(chunk)
                work = sum(cone.work for cone in own_cones)
                yield ConeRunner(own_cones, kernels, packed, 1 / len(cones)), work


def _run_task(
    number: int, runner: ConeRunner, rows: slice, points: Points
) -> list[tuple[int, _TaskResult]]:
    return [(number, (rows, *runner.run(points)))]


def _most_entries(cone: Cone) -> int:
    """A bound on the entries of its operators: one a basis state for each set of flipped wires."""
    flips = (cone.table.letters == X) | (cone.table.letters == Y)
    sets = sum(len(set(map(bytes, flips[weights != 0]))) for weights in cone.table.weights.T)
    return sets * cone.space.dimension


def _description(cones: Sequence[Cone], largest: Cone | None) -> str:
    if largest is None:
        return "no state, since the observable is constant"
    if len(cones) > 1:
        return f"{len(cones)} light cones, the largest of {largest.space}"
    return f"one {'sector' if largest.space.particle_counts else 'state vector'} of {largest.space}"


def _advice(cone: Cone, split: bool) -> str:
    """The sentence of an error message that says how to make a cone smaller."""
    cures = ["fewer qubits"]
    if cone.space.particle_counts and cone.space.width <= MAX_SECTOR_WIRES:
        cures.append("fewer particles or holes")
    elif not cone.table.has_matrix and cone.space.width <= MAX_SECTOR_WIRES:
        cures.append("only gates that conserve particles after a basis state")
    widest = np.count_nonzero(cone.table.letters, axis=1).max()
    if 2 * widest > cone.space.width:
        cures.append("Pauli terms or projectors on a few qubits each")
    else:
        cures.append("fewer layers, which narrows each term's light cone")
    return f"{'That is the light cone of only some terms. ' * split}Use {', or '.join(cures)}"

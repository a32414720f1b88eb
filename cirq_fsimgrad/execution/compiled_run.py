"""Exact gradients by a compiled circuit, which is kept for as long as its inputs stay the same.

What cannot be compiled, or fails a check at some point, is left to `Pipeline.prepare`. That gives
the error, or finds shifts, or evaluates the gates one by one for the same kernels.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.budget.cost import Cost
from cirq_fsimgrad.circuits.start_states import StartState, StateKind, read_state
from cirq_fsimgrad.derivatives.method import ADJOINT
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.execution.call import Call
from cirq_fsimgrad.execution.entries import chosen_names, plain_points, read_entries
from cirq_fsimgrad.execution.memo import Memo
from cirq_fsimgrad.execution.result import GradientResult, exact_result
from cirq_fsimgrad.models.model import GateModel
from cirq_fsimgrad.models.values import require_values
from cirq_fsimgrad.observables.parsing import is_single
from cirq_fsimgrad.observables.snapshots import contents, snapshot
from cirq_fsimgrad.progress import Progress
from cirq_fsimgrad.simulators.protocol import Points, Simulation
from cirq_fsimgrad.simulators.symbolic.angles import AngleValues
from cirq_fsimgrad.simulators.symbolic.compiled import CompiledCircuit, NotWorthCompilingError
from cirq_fsimgrad.tasks import Workers

_Simulated = tuple[np.ndarray, np.ndarray]


class _Part(NamedTuple):
    """Consecutive entries of a batch that differ only in their points."""

    circuit: CompiledCircuit
    angles: AngleValues
    points: Points


@dataclasses.dataclass(frozen=True, eq=False)
class CompiledRun:
    """One call, checked and not yet computed.

    Attributes:
        names: The symbols that are differentiated.
        wanted: Whether each column of the points is among them.
    """

    parts: list[_Part]
    workers: Workers
    names: tuple[str, ...]
    wanted: np.ndarray
    batched: bool
    single: bool

    def result(self, progress: Progress) -> GradientResult:
        """Computes the values and the derivatives."""
        tables = []
        for (circuit, angles, points), found in zip(self.parts, self._run(progress), strict=True):
            values, slopes = circuit.outputs(angles, points, *found)
            tables.append(np.concatenate([values[:, None], slopes.mT[:, self.wanted]], axis=1))
        states = dict.fromkeys(part.circuit.simulation.description for part in self.parts)
        return exact_result(
            np.concatenate(tables),
            self.names,
            Cost(0),
            ADJOINT,
            "; ".join(states),
            batched=self.batched,
            single=self.single,
        )

    def _run(self, progress: Progress) -> list[_Simulated]:
        """One part is split among the workers. Several are a task each."""
        if len(self.parts) == 1:
            circuit, _, points = self.parts[0]
            return [circuit.simulation.gradients(points, self.workers, progress)]
        last_use = {part.circuit: number for number, part in enumerate(self.parts)}
        tasks = [
            functools.partial(_run_part, n, circuit.simulation, points, last_use[circuit] == n)
            for n, (circuit, _, points) in enumerate(self.parts)
        ]
        found = {}
        with progress(len(tasks)) as bar:
            for number, simulated in self.workers.run(tasks):
                found[number] = simulated
                bar.update()
        return [found[number] for number in range(len(tasks))]


class Compiler:
    """Turns circuits into arrays for the adjoint method, and remembers the last one.

    It has nothing to do with the package `compiler`, which writes circuits in native gates.
    """

    def __init__(self, backend: Backend, memo: Memo) -> None:
        self.backend, self.memo = backend, memo
        self._last: tuple[Any, CompiledCircuit | None] | None = None

    def __reduce__(self) -> tuple[type[Compiler], tuple[Backend, Memo]]:
        return Compiler, (self.backend, self.memo)

    def prepare(self, call: Call) -> CompiledRun | None:
        """Checks a call, or gives None if it cannot be compiled."""
        groups: list[tuple[cirq.AbstractCircuit, Mapping[str, sympy.Expr], Any, np.ndarray]] = []
        plain = (
            isinstance(call.circuit, cirq.AbstractCircuit) and call.options.initial_state is None
        )
        if plain and (read := plain_points(call.params)):
            columns, points, batched = read
            groups.append((call.circuit, {}, None, points))
        else:
            arguments = call.circuit, call.params, call.options.initial_state
            entries, batched = read_entries(*arguments, self.memo.substituted)
            columns = tuple(entries[0].values)
            for _, alike in itertools.groupby(
                entries, lambda e: (id(e.circuit), id(e.initial_state), e.formulas)
            ):
                own = list(alike)
                points = np.array([[each.values[name] for name in columns] for each in own])
                groups.append((own[0].circuit, own[0].formulas, own[0].initial_state, points))
        names, wanted = columns, np.ones(len(columns), bool)
        if call.options.wrt is not None:
            names = chosen_names(dict.fromkeys(columns, 0.0), call.options.wrt)
            wanted = np.fromiter(map(set(names).__contains__, columns), bool, len(columns))
        single = is_single(call.observable)
        observable, parts = call.observable, []
        for circuit, formulas, state, points in groups:
            start = (
                None if state is None else read_state(state, self.memo.flat_circuit(circuit).qubits)
            )
            found = self.at(circuit, observable, columns, formulas, points, wanted, start)
            if found is None:
                return None
            vector = start if start and start.array is not None else None
            parts.append(_Part(*found, found[0].points(found[1], start=vector)))
        return CompiledRun(parts, self.backend.workers, names, wanted, batched, single)

    def at(
        self,
        circuit: cirq.AbstractCircuit,
        observable: Any,
        names: tuple[str, ...],
        formulas: Mapping[str, sympy.Expr],
        points: np.ndarray,
        wanted: np.ndarray,
        start: StartState | None = None,
    ) -> tuple[CompiledCircuit, AngleValues] | None:
        """The compiled circuit and its angles at `points`, which has a column for each name.

        `circuit` already has the `formulas` in place of their symbols.
        """
        flat, read = self.memo.flat_circuit(circuit), None
        if (terms := snapshot(observable)) is None:
            require_values(flat.names, dict.fromkeys(names, 0.0))
            read = self.memo.observables(observable, flat, sampled=False)
            terms = contents(read)
        key, last = (flat, terms, names, formulas, start and (start.kind, start.gates)), self._last
        if last is None or last[0] != key:
            values = dict.fromkeys(names, 0.0)
            require_values(flat.names, values)
            read = read or self.memo.observables(observable, flat, sampled=False)
            compiled = None
            if not read.unrelated and not (start and start.kind == StateKind.DENSITY_MATRIX):
                arguments = start, read, read.table, values, formulas, names, self.backend.abilities
                gates = Problem(circuit, flat, *arguments).as_run().instructions
                if all(isinstance(each.leaf.form, np.ndarray | GateModel) for each in gates):
                    with contextlib.suppress(NotWorthCompilingError):
                        compiled = CompiledCircuit(gates, read, formulas, names, start)
            last = self._last = key, compiled
        if last[1] is None:
            return None
        try:
            return last[1], last[1].angles.at(points, wanted)
        except Exception:  # A gate's own code may raise anything, even where it has no effect.
            return None


def _run_part(
    number: int, simulation: Simulation, points: Points, last: bool
) -> list[tuple[int, _Simulated]]:
    found = simulation.gradients(points, Workers())
    if last:
        simulation.forget_tables()
    return [(number, found)]

"""A base circuit, with the directions in which the symbols move its steps."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence

import cirq
import scipy.sparse

from cirq_fsimgrad.analysis.light_cones import light_cones
from cirq_fsimgrad.circuits.deferral import DeferredCircuit
from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import BaseCircuit, Tangent
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.derivatives.triangle import as_columns
from cirq_fsimgrad.models.model import Direction, EvaluatedGate, RuleOptions


@dataclasses.dataclass(frozen=True, eq=False)
class MovingCircuit:
    """A circuit at one point.

    Attributes:
        base: Its steps.
        gates: The steps that are differentiated, by index and in order.
        cones: For each step, a mask of the observed wires that it can affect.
    """

    base: BaseCircuit
    gates: Mapping[int, EvaluatedGate]
    cones: Sequence[int] = ()

    @functools.cached_property
    def directions(self) -> list[tuple[int, Direction]]:
        """Every direction, with its step."""
        return [(step, each) for step, gate in self.gates.items() for each in gate.directions]

    @functools.cached_property
    def tangents(self) -> tuple[Tangent, ...]:
        """A tangent for each direction."""
        return tuple(Tangent(step, each.generator) for step, each in self.directions)

    @functools.cached_property
    def names(self) -> list[str]:
        """The symbols that move some step, in the order in which they first do."""
        return list(dict.fromkeys(name for _, each in self.directions for name in each.scales))

    @functools.cached_property
    def scales(self) -> scipy.sparse.csr_array:
        """The chain rule's factors: a row for each of `names`, and a column for each tangent."""
        row = {name: i for i, name in enumerate(self.names)}
        columns = ({row[n]: s for n, s in each.scales.items()} for _, each in self.directions)
        return as_columns(columns, len(row))

    @functools.cached_property
    def sources(self) -> dict[int, frozenset[cirq.Qid]]:
        """For each differentiated step, the wires whose start state can affect it.

        The qubits of a start vector may be entangled, so they count together.
        """
        started = frozenset(self.base.start.qubits if self.base.start else ())
        reached, found = dict.fromkeys(started, started), {}
        for index, step in enumerate(self.base.steps):
            own = frozenset(step.wires).union(*(reached.get(wire, ()) for wire in step.wires))
            reached.update(dict.fromkeys(step.wires, own))
            if index in self.gates:
                found[index] = own
        return found

    def past_of(self, steps: Collection[int]) -> list[int]:
        """The other steps that can affect what these steps act on."""
        wires: set[cirq.Qid] = set()
        found = []
        for index in range(max(steps, default=-1), -1, -1):
            own = self.base.steps[index].wires
            if index in steps or not wires.isdisjoint(own):
                wires.update(own)
                if index not in steps:
                    found.append(index)
        return found[::-1]

    def only(self, kept: Iterable[int], moving: Collection[int]) -> MovingCircuit:
        """The steps `kept`, in that order, of which only those in `moving` are differentiated."""
        order = list(kept)
        steps = tuple(self.base.steps[index] for index in order)
        gates = {i: self.gates[index] for i, index in enumerate(order) if index in moving}
        return MovingCircuit(dataclasses.replace(self.base, steps=steps), gates)


def evaluate(
    problem: Problem, options: RuleOptions | None = None, circuit: DeferredCircuit | None = None
) -> MovingCircuit:
    """Gives each gate its matrix, and differentiates those that can affect the table's wires.

    The options and the circuit are by default the problem's own.
    """
    options, circuit = options or problem.rule_options, circuit or problem.as_run()
    start, observed, wrt = problem.start, problem.table.wires, frozenset(problem.names)
    steps: list[Step] = start.steps() if start else []
    gates: dict[int, EvaluatedGate] = {}
    cones = [0] * len(steps)
    by_instruction = light_cones([each.wires for each in circuit.instructions], observed)
    for instruction, cone in zip(circuit.instructions, by_instruction, strict=True):
        for step, gate in instruction.steps_at(problem.values, wrt if cone else (), options):
            if gate is not None and (gate.directions or gate.curvatures):
                gates[len(steps)] = gate
            steps.append(step)
            cones.append(cone)
    array = start if start and start.array is not None else None
    return MovingCircuit(BaseCircuit(tuple(steps), circuit.depth, observed, array), gates, cones)

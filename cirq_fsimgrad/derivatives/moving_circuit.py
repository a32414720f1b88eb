"""A base circuit, with the directions in which the symbols move its steps."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping

import cirq
import scipy.sparse

from cirq_fsimgrad.circuits.deferral import DeferredCircuit
from cirq_fsimgrad.circuits.start_states import StartState
from cirq_fsimgrad.circuits.variants import BaseCircuit, Tangent
from cirq_fsimgrad.derivatives.expansion import evaluate_steps
from cirq_fsimgrad.derivatives.triangle import as_columns
from cirq_fsimgrad.models.model import Direction, EvaluatedGate, RuleOptions


@dataclasses.dataclass(frozen=True, eq=False)
class MovingCircuit:
    """A circuit at one point.

    Attributes:
        base: Its steps.
        gates: The steps that are differentiated, by index and in order.
    """

    base: BaseCircuit
    gates: Mapping[int, EvaluatedGate]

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
                found += [index] * (index not in steps)
        return found[::-1]

    def only(self, kept: Iterable[int], moving: Collection[int]) -> MovingCircuit:
        """The steps `kept`, in that order, of which only those in `moving` are differentiated."""
        order = list(kept)
        steps = tuple(self.base.steps[index] for index in order)
        gates = {i: self.gates[index] for i, index in enumerate(order) if index in moving}
        return MovingCircuit(dataclasses.replace(self.base, steps=steps), gates)


def evaluate(
    circuit: DeferredCircuit,
    start: StartState | None,
    observed: tuple[cirq.Qid, ...],
    values: Mapping[str, float],
    names: Collection[str],
    options: RuleOptions,
) -> MovingCircuit:
    """The circuit at `values`. Only the gates that can affect `observed` are differentiated."""
    base, gates, _ = evaluate_steps(circuit, start, observed, values, names, options)
    moving = {i: g for i, g in enumerate(gates) if g is not None and (g.directions or g.curvatures)}
    return MovingCircuit(base, moving)

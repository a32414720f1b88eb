"""Adds swaps to the rotations of a placed table, where their qubits end apart."""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterator

import cirq
import networkx as nx
import numpy as np

from cirq_fsimgrad.circuits.placement import routing_swap
from cirq_fsimgrad.observables.rotations import RotatedTerm, rotated_table
from cirq_fsimgrad.observables.terms import Rotation, TermTable


def with_routed_rotations(table: TermTable) -> TermTable:
    """The same sums, with each gate on a usable pair and each term read where its qubits then are.

    A swap may pass through a device qubit that holds none of the user's. That is then read too.
    """
    if table.placement is None or table.unrotated is None or table.rotation_of is None:
        return table
    chip = table.placement.chip
    gates = [gate for rotation in table.rotations for _, gate in rotation.gates]
    if all(chip.has_edge(*gate.qubits) for gate in gates):
        return table
    rotations, ends = zip(*(_routed(r, table, chip) for r in table.rotations), strict=True)
    passed = {qubit for rotation in rotations for _, g in rotation.gates for qubit in g.qubits}
    wires = (*table.wires, *sorted(passed.difference(table.wires)))

    def terms() -> Iterator[RotatedTerm]:
        for row, rotation in enumerate(np.asarray(table.rotation_of).tolist()):
            end, letters = ends[rotation], np.zeros(len(wires), dtype=np.int8)
            letters[[wires.index(end[wire]) for wire in table.wires]] = table.letters[row]
            if other := table.others.get(row):
                other = dataclasses.replace(other, wires=tuple(end[w] for w in other.wires))
            yield RotatedTerm(rotation, letters, table.weights[row], other)

    return rotated_table(table.unrotated, wires, rotations, terms())


def _routed(
    rotation: Rotation, table: TermTable, chip: nx.Graph
) -> tuple[Rotation, dict[cirq.Qid, cirq.Qid]]:
    """The rotation with its swaps, and where each wire's state is after it. Its gates commute."""
    at = {wire: wire for wire in table.wires}
    gates, free = [], collections.Counter[cirq.Qid]()

    def add(gate: cirq.Operation) -> None:
        layer = max(free[qubit] for qubit in gate.qubits)
        gates.append((layer, gate))
        for qubit in gate.qubits:
            free[qubit] = layer + 1

    def path(gate: cirq.Operation) -> list[cirq.Qid]:
        a, b = gate.qubits
        try:
            # Of equally short ways, one through the qubits that are read anyway is better.
            return nx.shortest_path(chip, at[a], at[b], lambda _, to, __: 2 if to in at else 3)
        except nx.NetworkXNoPath:
            raise ValueError(
                f"post_select=True must rotate {table.name_of(a)} with {table.name_of(b)}, but no "
                "working pairs connect them. Leave post_select off, or use mitigation='auto'."
            ) from None

    for _, gate in sorted(rotation.gates, key=lambda each: len(path(each[1]))):
        for a, b in itertools.pairwise(path(gate)[:-1]):
            add(routing_swap(a, b))
            at.update({wire: {a: b, b: a}[place] for wire, place in at.items() if place in (a, b)})
        add(gate.transform_qubits(at))
    return Rotation(tuple(sorted(gates, key=lambda each: each[0]))), at

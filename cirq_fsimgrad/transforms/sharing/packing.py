"""Puts the shifts of many rules in few circuits, so that no term sees two shifts at once.

This is the colouring of a graph in which each node needs several colours. networkx gives a node
only one, so it could not put a rule of two circuits beside part of a rule of six.
"""

from __future__ import annotations

import collections
from collections.abc import Sequence

import numpy as np

from cirq_fsimgrad.transforms.sharing.cones import Supports
from cirq_fsimgrad.transforms.sharing.gates import CircuitRule

_MOST_PASSES = 40
_EFFORT = 500_000
"""The passes that improve a packing stop after about this many visits of a support."""


def pack(rules: Sequence[CircuitRule], supports: Supports) -> list[list[int]]:
    """For each rule, the circuit of each of its shifts. Circuits are numbered from 0."""
    # Rules that affect the same terms exclude each other and the same others, so they are one node.
    members: dict[bytes, list[int]] = collections.defaultdict(list)
    for index, rule in enumerate(rules):
        members[supports.within(rule.cone).tobytes()].append(index)
    affected = np.frombuffer(b"".join(members), bool).reshape(len(members), len(supports.wires))
    needs = [sum(len(rules[index].shifts) for index in own) for own in members.values()]
    circuits: list[list[int]] = [[] for _ in rules]
    for own, colours in zip(members.values(), _colouring(affected, needs), strict=True):
        left = iter(colours)
        for index in own:
            circuits[index] = [next(left) for _ in rules[index].shifts]
    return circuits


def circuit_count(circuits: Sequence[Sequence[int]]) -> int:
    """The number of circuits in a packing."""
    return 1 + max((own[-1] for own in circuits), default=-1)


def _colouring(affected: np.ndarray, needs: list[int]) -> list[list[int]]:
    """Rising colours for each node. Nodes that affect the same support have none in common."""
    least = int((np.array(needs, int) @ affected).max(initial=0))
    if least == sum(needs):
        ends = np.cumsum(needs, dtype=int).tolist()
        return [list(range(end - need, end)) for end, need in zip(ends, needs, strict=True)]
    best = latest = _by_saturation(affected, needs)
    rows = [np.flatnonzero(row).tolist() for row in affected]
    # Culberson's iterated greedy: colour again, with the nodes of one colour kept together.
    for number in range(min(_MOST_PASSES, _EFFORT // int(affected.sum()))):
        if circuit_count(best) == least:
            break
        firsts = [own[0] for own in latest]
        sizes = collections.Counter(firsts)
        keys = [(sizes[first] * (0, -1, 0, 1)[number % 4], -first) for first in firsts]
        order = sorted(range(len(needs)), key=keys.__getitem__)
        latest = _in_order(order, rows, needs)
        best = min(best, latest, key=circuit_count)
    return best


def _by_saturation(affected: np.ndarray, needs: list[int]) -> list[list[int]]:
    """Brélaz's DSATUR: next comes the node that the most colours are closed to."""
    as_numbers = affected.astype(np.float32)
    conflicts = as_numbers @ as_numbers.T > 0
    degrees = conflicts @ np.array(needs)
    unit = int(degrees.max()) + 1
    ranks = degrees.copy()
    closed = np.zeros((sum(needs), len(needs)), dtype=bool)
    colours: list[list[int]] = [[] for _ in needs]
    waiting, used = np.ones(len(needs), dtype=bool), 0
    for _ in needs:
        node = int(np.where(waiting, ranks, -1).argmax())
        own = np.flatnonzero(~closed[: used + needs[node], node])[: needs[node]]
        ranks += unit * (conflicts[node] & ~closed[own]).sum(axis=0)
        closed[own] |= conflicts[node]
        colours[node], waiting[node], used = own.tolist(), False, max(used, int(own[-1]) + 1)
    return colours


def _in_order(order: list[int], rows: list[list[int]], needs: list[int]) -> list[list[int]]:
    """Gives each node in turn the lowest colours that none of its supports has yet."""
    taken: dict[int, int] = collections.defaultdict(int)
    colours: list[list[int]] = [[] for _ in needs]
    for node in order:
        closed = 0
        for support in rows[node]:
            closed |= taken[support]
        own = 0
        for _ in range(needs[node]):
            lowest = ~(closed | own) & ((closed | own) + 1)
            colours[node].append(lowest.bit_length() - 1)
            own |= lowest
        for support in rows[node]:
            taken[support] |= own
    return colours

"""Finds the sets of wires on which a circuit conserves the number of ones."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable

import numpy as np
from networkx.utils import UnionFind

from cirq_fsimgrad.circuits.factored_gates import FactoredGate

_Move = tuple[tuple[int, ...], tuple[int, ...]]
"""The qubits that an entry of a matrix fills, and those that it empties."""


def conserved_sets(gates: Iterable[FactoredGate], wires: Iterable[int]) -> list[list[int]]:
    """Disjoint sets of `wires`, in each of which every gate keeps the number of ones.

    The sets are as small as the gates allow: in chemistry, there is one for each spin. Any nonzero
    entry of a gate counts, however small it is.
    """
    sets, free, moves = UnionFind(wires), set[int](), set[_Move]()
    for own, pattern in {(gate.wires, gate.pattern) for gate in gates}:
        changed, balanced = _moves(pattern, len(own))
        free.update(own[i] for i in changed)
        moves.update((tuple(own[i] for i in a), tuple(own[i] for i in b)) for a, b in balanced)
    # Single particles go first, since they show which wires a pair's two particles move between.
    for filled, emptied in sorted(moves, key=lambda move: (len(move[0]), move)):
        if len(filled) == 1 or _tally(sets, filled) != _tally(sets, emptied):
            for a, b in zip(sorted(filled), sorted(emptied), strict=True):
                sets.union(a, b)
    return sorted(sorted(each) for each in sets.to_sets() if free.isdisjoint(each))


def _tally(sets: UnionFind, wires: Iterable[int]) -> collections.Counter[int]:
    return collections.Counter(sets[wire] for wire in wires)


@functools.lru_cache(maxsize=256)
def _moves(pattern: bytes, width: int) -> tuple[tuple[int, ...], list[_Move]]:
    """The qubits on which a gate makes or removes particles, and its moves that do neither."""

    def qubits(mask: int) -> tuple[int, ...]:
        return tuple(i for i in range(width) if mask >> (width - 1 - i) & 1)

    rows, columns = np.frombuffer(pattern, bool).reshape(1 << width, -1).nonzero()
    balanced = np.bitwise_count(rows) == np.bitwise_count(columns)
    changed = int(np.bitwise_or.reduce((rows ^ columns)[~balanced], initial=0))
    matter = balanced & ((rows ^ columns) & ~changed != 0)
    filled, emptied = (rows & ~columns)[matter].tolist(), (columns & ~rows)[matter].tolist()
    moves = {(min(pair), max(pair)) for pair in zip(filled, emptied, strict=True)}
    return qubits(changed), [(qubits(a), qubits(b)) for a, b in moves]

"""Splits a simulation into light cones, where that is cheaper than one state for all terms."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from cirq_fsimgrad.analysis.commutation import common_axes
from cirq_fsimgrad.analysis.light_cones import commuting_cones, union
from cirq_fsimgrad.analysis.particle_numbers import conserved_sets
from cirq_fsimgrad.circuits.factored_gates import FactoredGate
from cirq_fsimgrad.observables.bit_terms import BitTerm
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.simulators.kernels import MIN_BITS
from cirq_fsimgrad.simulators.memory import machine_memory
from cirq_fsimgrad.simulators.spaces import (
    MAX_SECTOR_WIRES,
    Space,
    sector_dimension,
    smallest_space,
)

_GATE_OVERHEAD = 32
"""Starting on a gate takes as long as working on this many amplitudes."""

_BYTES_A_BASIS_STATE = 64
"""Three complex amplitudes, and the tables of a sector."""

_LAST_RESORT = 2**64
"""Multiplies the work of a cone that may be too large to hold."""


@dataclasses.dataclass(frozen=True, eq=False)
class Cone:
    """Some terms, and all that their expectation values depend on.

    Attributes:
        gates: The gates that can affect them.
        bit_of: The place of each wire among the bits of a basis state.
        space: The basis states that are held.
        start: The bits of the first state, unless a start vector is given.
        start_bits: The bit of each wire of the start vector.
        table: The terms, on their own wires, and only the sums that hold some of them.
        observed: The bit of each of the table's wires.
        sums: The index of each of those sums among all.
    """

    gates: list[FactoredGate]
    bit_of: dict[int, int]
    space: Space
    start: int
    start_bits: list[int]
    table: TermTable
    observed: list[int]
    sums: list[int]

    @property
    def work(self) -> int:
        """About how many amplitudes one pass visits."""
        return _work(len(self.gates), self.space.dimension)


class _ConeMasks(NamedTuple):
    """A light cone as masks of its gates and its wires, with the terms that lie within it."""

    gates: int
    wires: int
    terms: list[int]

    def __or__(self, other: _ConeMasks) -> _ConeMasks:
        return _ConeMasks(
            self.gates | other.gates, self.wires | other.wires, self.terms + other.terms
        )


def choose_cones(
    gates: Sequence[FactoredGate],
    table: TermTable,
    observed: Sequence[int],
    ones: Collection[int],
    start_wires: Sequence[int],
) -> list[Cone]:
    """Cones that hold each term once, for as little work as a greedy search finds.

    Args:
        gates: The circuit.
        table: The terms.
        observed: The number of each of the table's wires.
        ones: The wires that start as 1.
        start_wires: The wires of a start vector, if there is one. It may entangle them all.
    """
    of_terms = _cones_of_terms(gates, table, observed)
    if not of_terms:
        return []
    whole = functools.reduce(_ConeMasks.__or__, of_terms)
    whole = whole._replace(wires=whole.wires | _mask(start_wires))
    chosen, may_use_sector = [whole], not start_wires and not table.has_matrix
    if not start_wires and all(each.wires != whole.wires for each in of_terms):
        kept = [gates[i] for i in _members(whole.gates)]
        sets = conserved_sets(kept, _members(whole.wires)) if may_use_sector else []
        chosen = _cheapest(of_terms, whole, list(map(_mask, sets)), _mask(ones))
    spaces: dict[object, Space] = {}  # Cones of one shape share their tables.
    cones = []
    for masks in chosen:
        wires, own = _members(masks.wires), [gates[i] for i in _members(masks.gates)]
        bit_of = {wire: len(wires) - 1 - i for i, wire in enumerate(wires)}
        sets = conserved_sets(own, wires) if may_use_sector else []
        space = smallest_space(bit_of, max(len(wires), MIN_BITS), sets, ones)
        space = spaces.setdefault((space.width, space.particle_counts), space)
        part, columns, sums = _part_of(table, sorted(masks.terms))
        start = _mask([bit_of[wire] for wire in wires if wire in ones])
        bits = [bit_of[observed[column]] for column in columns]
        cones.append(
            Cone(own, bit_of, space, start, [bit_of[w] for w in start_wires], part, bits, sums)
        )
    for space in spaces.values():
        space.share = 1 / len(spaces)
    return cones


def _cones_of_terms(
    gates: Sequence[FactoredGate], table: TermTable, observed: Sequence[int]
) -> list[_ConeMasks]:
    """The distinct cones of the terms."""
    of_gate = {g: _axes(np.array(g.forms, complex).tobytes(), len(g.wires)) for g in set(gates)}
    axes = [of_gate[gate] for gate in gates]
    numbered: Any = [gate.wires for gate in gates], axes, observed
    gates_of, wires_of = [0] * len(observed), [1 << wire for wire in observed]
    for i, through in enumerate(commuting_cones(*numbered)):
        wires = _mask(gates[i].wires)
        for column in _members(union(through)):
            gates_of[column] |= 1 << i
            wires_of[column] |= wires
    found = collections.defaultdict(list)
    for term in np.flatnonzero(table.weights.any(axis=1)).tolist():
        columns = table.letters[term].nonzero()[0].tolist()
        key = union([gates_of[c] for c in columns]), union([wires_of[c] for c in columns])
        found[key].append(term)
    return [_ConeMasks(*key, terms) for key, terms in found.items()]


def _cheapest(
    of_terms: list[_ConeMasks], whole: _ConeMasks, sets: list[int], ones: int
) -> list[_ConeMasks]:
    """Joins each cone, the widest first, to the earlier one with which it saves the most."""

    @functools.cache
    def dimension(wires: int) -> int:
        own = (mask & wires for mask in sets)
        numbers = ((each.bit_count(), (each & ones).bit_count()) for each in own if each)
        return sector_dimension(wires.bit_count(), numbers)

    def work(gates: int, wires: int) -> int:
        needed = _BYTES_A_BASIS_STATE * dimension(wires)
        fits = wires.bit_count() <= MAX_SECTOR_WIRES and needed <= machine_memory()
        return _work(gates.bit_count(), dimension(wires)) * (1 if fits else _LAST_RESORT)

    joined: list[_ConeMasks] = []
    for masks in sorted(of_terms, key=lambda each: -each.wires.bit_count()):
        gates, wires, _ = masks
        extra = {
            i: work(gates | other.gates, wires | other.wires) - work(other.gates, other.wires)
            for i, other in enumerate(joined)
            if wires & other.wires
        }
        best = min(extra, key=extra.__getitem__, default=None)
        if best is not None and extra[best] <= work(gates, wires):
            joined[best] |= masks
        else:
            joined.append(masks)
    apart = sum(work(each.gates, each.wires) for each in joined)
    return [whole] if work(whole.gates, whole.wires) <= apart else joined


def _part_of(table: TermTable, terms: list[int]) -> tuple[TermTable, list[int], list[int]]:
    """The table of only these terms, and the indices of the wires and the sums that it keeps."""
    letters, weights = table.letters[terms], table.weights[terms]
    columns, sums = (np.flatnonzero(each.any(axis=0)).tolist() for each in (letters, weights))
    others = {i: table.others[t] for i, t in enumerate(terms) if t in table.others}
    for i, other in others.items():
        if isinstance(other.form, BitTerm):  # A worker cannot be sent every function.
            others[i] = dataclasses.replace(other, form=other.form.as_data())
    wires = tuple(table.wires[column] for column in columns)
    part = TermTable(wires, letters[:, columns], weights[:, sums], np.zeros(len(sums)), others)
    return part, columns, sums


@functools.lru_cache(maxsize=64)
def _axes(forms: bytes, width: int) -> str:
    matrices = np.frombuffer(forms, complex).reshape(-1, 1 << width, 1 << width)
    return common_axes([each / (np.abs(each).max() or 1) for each in matrices])


def _work(gates: int, dimension: int) -> int:
    return (gates + 2) * (dimension + _GATE_OVERHEAD)


def _mask(members: Collection[int]) -> int:
    return sum(1 << member for member in members)


def _members(mask: int) -> list[int]:
    """The positions of the ones in a mask."""
    found = []
    while mask:
        found.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return found

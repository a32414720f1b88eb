"""Splits a simulation into light cones, where that is cheaper than one state for everything."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cirq_fsimgrad.analysis.commutation import common_axes
from cirq_fsimgrad.analysis.light_cones import NO_AXIS, past_cones, union
from cirq_fsimgrad.analysis.particle_numbers import conserved_sets
from cirq_fsimgrad.circuits.factored_gates import FIXED, FactoredGate
from cirq_fsimgrad.circuits.start_states import StartState
from cirq_fsimgrad.observables.bit_terms import BitTerm
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.simulators.circuit import NumberedCircuit
from cirq_fsimgrad.simulators.kernels import MIN_BITS
from cirq_fsimgrad.simulators.memory import machine_memory
from cirq_fsimgrad.simulators.states.spaces import (
    MAX_SECTOR_WIRES,
    Space,
    require_space,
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
    """A part of a circuit, or all of it, with the basis states that its simulation holds.

    Attributes:
        gates: Its gates, in order.
        bit_of: The place of each of its wires among the bits of a basis state.
        space: The basis states that are held.
        start: The bits of the first state, unless a start vector is given.
        start_bits: The bit of each wire of the start vector.
    """

    gates: list[FactoredGate]
    bit_of: dict[int, int]
    space: Space
    start: int
    start_bits: list[int]

    @property
    def work(self) -> int:
        """About how many amplitudes one pass visits."""
        return _work(len(self.gates), self.space.dimension)

    def bits(self, wires: Iterable[int]) -> tuple[int, ...]:
        """Returns the place of each wire in a basis state."""
        return tuple(map(self.bit_of.__getitem__, wires))

    def first_states(
        self, count: int, start: StartState | None, density: bool = False
    ) -> np.ndarray:
        """Returns `count` copies of the first state, as rows that end in a spare zero.

        A density matrix is flat, with the row's bits above the column's.
        """
        size = self.space.dimension
        states = np.zeros((count, (size**2 if density else size) + 1), complex)
        if start is None:
            states[:, self.space.index(self.start) * (size + 1 if density else 1)] = 1
        else:
            axes = [self.space.width - 1 - bit for bit in self.start_bits]
            states[:, :-1] = start.on_wires(axes, self.space.width, density=density)
        return states


@dataclasses.dataclass(frozen=True, eq=False)
class TermCone(Cone):
    """Some terms, and all that their expectation values depend on.

    Attributes:
        table: The terms, on their own wires, and only the sums that hold some of them.
        observed: The bit of each of the table's wires.
        sums: The index of each of those sums among all.
    """

    table: TermTable
    observed: tuple[int, ...]
    sums: list[int]


class _ConeMasks(NamedTuple):
    """A light cone as masks of its gates and its wires, with the terms or gates that it is for."""

    gates: int
    wires: int
    targets: list[int]

    def __or__(self, other: _ConeMasks) -> _ConeMasks:
        return _ConeMasks(
            self.gates | other.gates, self.wires | other.wires, self.targets + other.targets
        )


def lay_out(
    circuit: NumberedCircuit, gates: list[FactoredGate], wires: list[int], *, may_use_sector: bool
) -> Cone:
    """Returns the cone of some gates on these sorted wires, in its smallest space."""
    bit_of = {wire: len(wires) - 1 - i for i, wire in enumerate(wires)}
    sets = conserved_sets(gates, wires) if may_use_sector and not circuit.start_wires else []
    space = smallest_space(bit_of, max(len(wires), MIN_BITS), sets, circuit.ones)
    start = _mask([bit_of[wire] for wire in wires if wire in circuit.ones])
    return Cone(gates, bit_of, space, start, [bit_of[wire] for wire in circuit.start_wires])


def cones_of_terms(circuit: NumberedCircuit, table: TermTable) -> list[TermCone]:
    """Returns cones that hold each term once, for as little work as a greedy search finds."""
    count = len(circuit.gates)
    of_wires = [masks for i, masks in enumerate(_pasts(circuit, circuit.observed)) if i >= count]
    gates_of = [gates & ((1 << count) - 1) for gates, _ in of_wires]
    terms_of = collections.defaultdict(list)
    for term in np.flatnonzero(table.weights.any(axis=1)).tolist():
        columns = table.letters[term].nonzero()[0].tolist()
        key = union([gates_of[c] for c in columns]), union([of_wires[c][1] for c in columns])
        terms_of[key].append(term)
    distinct = [_ConeMasks(*key, terms) for key, terms in terms_of.items()]
    cones = []
    for cone, terms in _joined(circuit, distinct, may_use_sector=not table.has_matrix):
        part, columns, sums = _part_of(table, terms)
        bits = cone.bits(circuit.observed[column] for column in columns)
        cones.append(TermCone(**vars(cone), table=part, observed=bits, sums=sums))
    return cones


def cones_of_rotations(circuit: NumberedCircuit) -> dict[Cone, set[FactoredGate]]:
    """Returns cones that hold the past of each gate with an angle, each with those gates."""
    pasts = [
        _ConeMasks(*masks, [index])
        for index, masks in enumerate(_pasts(circuit, ()))
        if any(factor.angle != FIXED for factor in circuit.gates[index].factors)
    ]
    joined = _joined(circuit, pasts[::-1], may_use_sector=True)
    return {cone: {circuit.gates[index] for index in indices} for cone, indices in joined}


def describe(cones: Sequence[Cone]) -> str:
    """Says which states are held."""
    if not cones:
        return "no state, since the observable is constant"
    space = max((cone.space for cone in cones), key=lambda space: space.dimension)
    if len(cones) > 1:
        return f"{len(cones)} light cones, the largest of {space}"
    return f"one {'sector' if space.particle_counts else 'state vector'} of {space}"


def require_cone(cone: Cone, copies: int, *, alone: bool) -> None:
    """Checks that `copies` of a cone's states fit, or says how to make the cone smaller."""
    space, table = cone.space, cone.table if isinstance(cone, TermCone) else None
    cures = ["fewer qubits"]
    if space.particle_counts and space.width <= MAX_SECTOR_WIRES:
        cures.append("fewer particles or holes")
    elif not (table and table.has_matrix) and space.width <= MAX_SECTOR_WIRES:
        cures.append("only gates that conserve particles after a basis state")
    target = "term" if table else "gate"
    if table and 2 * np.count_nonzero(table.letters, axis=1).max() > space.width:
        cures.append("Pauli terms or projectors on a few qubits each")
    else:
        cures.append(f"fewer layers, which narrows each {target}'s light cone")
    preamble = "" if alone else f"That is the light cone of only some {target}s. "
    require_space(space, copies, f"{preamble}Use {', or '.join(cures)}")


def _pasts(circuit: NumberedCircuit, read: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yields the `past_cones` of the gates, and then of a reading of each of some wires."""
    gates = circuit.gates
    axes = {g: _axes(np.array(g.forms, complex).tobytes(), len(g.wires)) for g in set(gates)}
    operands = [gate.wires for gate in gates] + [(wire,) for wire in read]
    return past_cones(operands, [axes[gate] for gate in gates] + [NO_AXIS] * len(read))


def _joined(
    circuit: NumberedCircuit, of_targets: list[_ConeMasks], *, may_use_sector: bool
) -> list[tuple[Cone, list[int]]]:
    """Joins cones where that saves work, and returns each with its targets.

    A start vector may entangle all its wires, so it leaves only one cone.
    """
    if not of_targets:
        return []
    whole = _ConeMasks(
        union([each.gates for each in of_targets]),
        union([each.wires for each in of_targets]) | _mask(circuit.start_wires),
        [target for each in of_targets for target in each.targets],
    )
    chosen = [whole]
    if not circuit.start_wires and all(each.wires != whole.wires for each in of_targets):
        kept = [circuit.gates[i] for i in _members(whole.gates)]
        sets = conserved_sets(kept, _members(whole.wires)) if may_use_sector else []
        chosen = _cheapest(of_targets, whole, list(map(_mask, sets)), _mask(circuit.ones))
    spaces: dict[object, Space] = {}  # Cones of one shape share their tables.
    found = []
    for masks in chosen:
        gates = [circuit.gates[i] for i in _members(masks.gates)]
        cone = lay_out(circuit, gates, _members(masks.wires), may_use_sector=may_use_sector)
        space = spaces.setdefault((cone.space.width, cone.space.particle_counts), cone.space)
        found.append((dataclasses.replace(cone, space=space), sorted(masks.targets)))
    for space in spaces.values():
        space.share = 1 / len(spaces)
    return found


def _cheapest(
    of_targets: list[_ConeMasks], whole: _ConeMasks, sets: list[int], ones: int
) -> list[_ConeMasks]:
    """Joins each cone, the widest first, to the earlier one with which it saves the most."""
    memory = machine_memory()

    @functools.cache
    def dimension(wires: int) -> int:
        inside = (mask & wires for mask in sets)
        numbers = ((each.bit_count(), (each & ones).bit_count()) for each in inside if each)
        return sector_dimension(wires.bit_count(), numbers)

    def work(gates: int, wires: int) -> int:
        needed = _BYTES_A_BASIS_STATE * dimension(wires)
        fits = wires.bit_count() <= MAX_SECTOR_WIRES and needed <= memory
        return _work(gates.bit_count(), dimension(wires)) * (1 if fits else _LAST_RESORT)

    joined: list[_ConeMasks] = []
    for masks in sorted(of_targets, key=lambda each: -each.wires.bit_count()):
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

"""The basis states that a simulation holds: all of them, or one sector of particle numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cirq_fsimgrad.simulators.memory import TooLargeError, require_memory, require_room
from cirq_fsimgrad.simulators.threads import in_threads

MAX_SECTOR_WIRES = 62
"""A basis state is the bits of one integer."""

_MAX_SECTOR_DIMENSION = 2**32 - 2
"""A place in a sector's state takes 32 bits."""

_WORTHWHILE_SHARE = 0.4
"""A sector with more of the basis states than this is no quicker than the whole space."""

_CHUNK_BITS = 7
"""A kernel takes 2**7 groups of amplitudes at a time, which stay in the first-level cache."""

_KEPT_TABLE_BYTES = 2**29
"""The most memory that one simulation fills with tables of `AmplitudeGroups`."""

_SCANNED_STATES = 2**16
"""One thread searches this many basis states at a time."""


class AmplitudeGroups(NamedTuple):
    """The groups of amplitudes that one small matrix mixes, in chunks.

    Chunk c is the `length` entries of `table` from c·`stride`, each plus the number that has the
    bits of c in the places of the mask `spread`. The table lists one group after another, and an
    even number of them: a spare one names the zero that follows a state's last amplitude.
    """

    table: np.ndarray
    length: int
    chunks: int
    spread: int
    stride: int


class Space:
    """The basis states of `width` bits that have given numbers of ones, in ascending order.

    Attributes:
        particle_counts: Each mask, with its number of ones. With none, it is the whole space.
        dimension: The number of basis states.
        share: Its share of the memory that a simulation may fill with tables.
    """

    def __init__(self, width: int, particle_counts: Iterable[tuple[int, int]] = ()) -> None:
        self.width, self.particle_counts = width, tuple(particle_counts)
        self.dimension = sector_dimension(
            width, ((m.bit_count(), n) for m, n in self.particle_counts)
        )
        self._basis: np.ndarray | None = None
        self._groups: dict[tuple[int, tuple[int, ...]], AmplitudeGroups] = {}
        self._kept_bytes, self.share = 0, 1.0

    def __reduce__(self) -> tuple[type[Space], tuple[int, tuple[tuple[int, int], ...]]]:
        return Space, (self.width, self.particle_counts)

    def __str__(self) -> str:
        counts = [n for mask, n in self.particle_counts if n and mask.bit_count() > 1]
        if not self.particle_counts:
            return f"{self.width} qubits"
        noun = "particle" if counts == [1] else "particles"
        particles = f" with {' + '.join(map(str, counts))} {noun}" if counts else ""
        return f"{self.width} qubits{particles} ({self.dimension:,} amplitudes)"

    @property
    def basis(self) -> np.ndarray:
        """The bits of each basis state."""
        if not self.particle_counts:
            return np.arange(self.dimension)
        if (basis := self._basis) is None:
            free = ((1 << self.width) - 1) & ~sum(mask for mask, _ in self.particle_counts)
            parts = [_with_ones(*each) for each in self.particle_counts]
            if free:
                parts.append(submasks(free))
            basis = functools.reduce(lambda a, b: (a[:, None] | b).ravel(), parts)
            basis = self._basis = np.sort(basis) if len(parts) > 1 else basis
        return basis

    def forget_tables(self) -> None:
        """Frees what can be worked out again."""
        self._basis, self._groups, self._kept_bytes = None, {}, 0

    def index(self, state: int) -> int:
        """The place of one basis state."""
        return int(np.searchsorted(self.basis, state)) if self.particle_counts else state

    def groups(self, bits: Sequence[int], states: Sequence[int]) -> AmplitudeGroups:
        """The groups of amplitudes that a gate on `bits` mixes in its block of these `states`."""
        key = _in_place(tuple(bits), tuple(states))
        if (found := self._groups.get(key)) is None:
            found = self._in_sector(*key) if self.particle_counts else self._in_whole(*key)
            if self._kept_bytes + found.table.nbytes <= self.share * _KEPT_TABLE_BYTES:
                self._kept_bytes += found.table.nbytes
                self._groups[key] = found
        return found

    def _in_whole(self, mask: int, patterns: tuple[int, ...]) -> AmplitudeGroups:
        others = [1 << bit for bit in range(self.width) if not mask >> bit & 1]
        inner, outer = others[:_CHUNK_BITS], others[_CHUNK_BITS:]
        table = (submasks(sum(inner))[:, None] + np.array(patterns)).ravel()
        if not inner:
            table = np.append(table, [self.dimension] * len(patterns))
        table = table.astype(np.uint32 if self.width < 32 else np.int64)
        return AmplitudeGroups(table, len(table), 1 << len(outer), sum(outer), 0)

    def _in_sector(self, mask: int, patterns: tuple[int, ...]) -> AmplitudeGroups:
        """Changing one pattern to another keeps the order, so the n-th of each form a group."""
        left = [
            ((conserved & ~mask).bit_count(), n - (conserved & patterns[0]).bit_count())
            for conserved, n in self.particle_counts
        ]
        count = sector_dimension(self.width - mask.bit_count(), left)
        chunks = -(-count >> _CHUNK_BITS)
        rows = 2 * -(-count // (2 * chunks)) if count else 0
        table, basis = np.empty((chunks * rows, len(patterns)), np.uint32), self.basis
        table[count:] = self.dimension

        def scan(first: int) -> list[np.ndarray]:
            masked = basis[first : first + _SCANNED_STATES] & mask
            return [np.flatnonzero(masked == p).astype(np.uint32) + first for p in patterns]

        jobs = [functools.partial(scan, first) for first in range(0, len(basis), _SCANNED_STATES)]
        for column, parts in enumerate(zip(*in_threads(jobs), strict=True)):
            np.concatenate(parts, out=table[:count, column])
        return AmplitudeGroups(table.ravel(), rows * len(patterns), chunks, 0, rows * len(patterns))


def smallest_space(
    bit_of: dict[int, int], width: int, conserved: Iterable[Sequence[int]], ones: Container[int]
) -> Space:
    """The sector of a basis state with `ones` on these wires, or the whole space if that is better.

    Args:
        bit_of: The place of each wire among a basis state's `width` bits.
        width: The number of bits.
        conserved: Sets of wires in which the number of ones never changes.
        ones: The wires that start as 1.
    """
    particle_counts = [
        (sum(1 << bit_of[w] for w in wires), sum(w in ones for w in wires)) for wires in conserved
    ]
    sector = Space(width, particle_counts)
    return sector if sector.dimension / 2**width <= _WORTHWHILE_SHARE else Space(width)


def require_space(space: Space, copies: int, advice: str) -> None:
    """Checks that so many states fit, and for a sector also its basis and one gate's table."""
    if not space.particle_counts:
        require_memory(space.width, density=False, copies=copies, advice=advice)
        return
    held = f"{copies} states of the sector of {space}"
    require_room((16 * copies + 16) * space.dimension, f"{space.width} qubits", held, advice)
    if space.width > MAX_SECTOR_WIRES or space.dimension > _MAX_SECTOR_DIMENSION:
        raise TooLargeError(
            f"The sector of {space} is too large: the limits are {MAX_SECTOR_WIRES} qubits and "
            f"{_MAX_SECTOR_DIMENSION:,} amplitudes. {advice}, or sample on a processor with shots=."
        )


def sector_dimension(width: int, particle_counts: Iterable[tuple[int, int]]) -> int:
    """The number of bitstrings with given numbers of ones in some disjoint sets of bits.

    Each set is given as its size and its number of ones.
    """
    dimension = 1
    for size, count in particle_counts:
        dimension *= math.comb(size, count) if count >= 0 else 0
        width -= size
    return dimension << width


@functools.lru_cache(maxsize=4096)
def _in_place(bits: tuple[int, ...], states: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """The mask of a gate's bits, and some of its basis states as patterns under that mask."""
    places = list(enumerate(reversed(bits)))
    patterns = tuple(sum((state >> i & 1) << bit for i, bit in places) for state in states)
    return sum(1 << bit for bit in bits), patterns


def submasks(mask: int) -> np.ndarray:
    """Every number that has ones only under `mask`, ascending."""
    found = np.zeros(1, np.int64)
    for bit in range(mask.bit_length()):
        if mask >> bit & 1:
            found = np.concatenate([found, found | 1 << bit])
    return found


def _with_ones(mask: int, count: int) -> np.ndarray:
    """Every number that has `count` ones, all under `mask`, ascending."""
    none, bits = np.zeros(0, np.int64), [b for b in range(mask.bit_length()) if mask >> b & 1]
    by_count = {0: np.zeros(1, np.int64)}
    for done, bit in enumerate(bits, 1):
        by_count = {
            n: np.concatenate([by_count.get(n, none), by_count.get(n - 1, none) | 1 << bit])
            for n in range(max(0, count - len(bits) + done), min(count, done) + 1)
        }
    return by_count[count]

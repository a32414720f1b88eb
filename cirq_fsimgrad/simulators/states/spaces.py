"""The basis states that a simulation holds: all of them, or a sector of particle numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cirq_fsimgrad.simulators.memory import TooLargeError, require_memory, require_room
from cirq_fsimgrad.simulators.states import bitstrings
from cirq_fsimgrad.simulators.threads import in_threads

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


class Count(NamedTuple):
    """Bounds on the number of ones under a mask."""

    mask: int
    least: int
    most: int

    def __str__(self) -> str:
        return str(self.most) if self.least == self.most else f"{self.least} to {self.most}"


class Space:
    """The basis states of `width` bits that have given numbers of ones, in ascending order.

    Where a number has a range, some gate changes it. A group of amplitudes that such a gate would
    mix with one outside the space is left as it is. The range must be so wide that those are zero.

    Attributes:
        particle_counts: Counts with disjoint masks. With none, it is the whole space.
        dimension: The number of basis states.
        words: The rows of a list of its `bitstrings`.
        share: Its share of the memory that a simulation may fill with tables.
    """

    def __init__(self, width: int, particle_counts: Iterable[Count] = ()) -> None:
        self.width, self.particle_counts = width, tuple(particle_counts)
        self.dimension = sector_dimension(width, self.particle_counts)
        self.words = bitstrings.word_count(width)
        self._basis: np.ndarray | None = None
        self._keys: np.ndarray | None = None
        self._groups: dict[tuple[int, tuple[int, ...]], AmplitudeGroups] = {}
        self._kept_bytes, self.share = 0, 1.0

    def __reduce__(self) -> tuple[type[Space], tuple[int, tuple[Count, ...]]]:
        return Space, (self.width, self.particle_counts)

    def __str__(self) -> str:
        if not self.particle_counts:
            return f"{self.width} qubits"
        counts = [str(c) for c in self.particle_counts if c.most and c.mask.bit_count() > 1]
        noun = "particle" if counts == ["1"] else "particles"
        particles = f" with {' + '.join(counts)} {noun}" if counts else ""
        size = self.dimension
        amplitudes = f"{size:,}" if size < 10**15 else f"2^{math.log2(size):.0f}"
        return f"{self.width} qubits{particles} ({amplitudes} amplitudes)"

    @property
    def has_range(self) -> bool:
        """Whether it holds several values of some particle number."""
        return any(count.least < count.most for count in self.particle_counts)

    @property
    def basis(self) -> np.ndarray:
        """The basis states, as a list of `bitstrings`."""
        if not self.particle_counts:
            return np.arange(self.dimension)[None]
        if (basis := self._basis) is None:
            words, free = self.words, (1 << self.width) - 1
            parts = []
            for mask, least, most in self.particle_counts:
                by_number = [bitstrings.with_ones(mask, n, words) for n in range(least, most + 1)]
                parts.append(np.hstack(by_number))
                free &= ~mask
            if free:
                parts.append(bitstrings.submasks(free, words))
            basis = functools.reduce(
                lambda a, b: (a[:, :, None] | b[:, None]).reshape(words, -1), parts
            )
            if len(parts) > 1 or self.has_range:
                basis = np.sort(basis) if words == 1 else basis.take(np.lexsort(basis), axis=1)
            self._basis = basis
        return basis

    def forget_tables(self) -> None:
        """Frees what can be worked out again."""
        self._basis, self._keys, self._groups, self._kept_bytes = None, None, {}, 0

    def index(self, state: int) -> int:
        """Returns the place of one basis state."""
        return int(self.places(bitstrings.to_words([state], self.words))[0])

    def places(self, states: np.ndarray) -> np.ndarray:
        """Returns the place of each basis state of a list; of one outside, that of the next."""
        if not self.particle_counts or not states.size:
            return states[0]
        if (keys := self._keys) is None:
            keys = self._keys = bitstrings.sort_keys(self.basis)
        wanted = bitstrings.sort_keys(states)
        if self.words > 1:
            return np.searchsorted(keys, wanted)
        low, high = np.searchsorted(keys, [wanted.min(), wanted.max()])
        return low + np.searchsorted(keys[low:high], wanted)

    def bits_at(self, places: np.ndarray, bits: Sequence[int]) -> np.ndarray:
        """Returns some bits of the basis states in these places, with shape (places, bits)."""
        states = self.basis[:, places] if self.particle_counts else places[None]
        return bitstrings.bits_at(states, bits)

    def with_free_bits(self, mask: int) -> Space:
        """Returns a space that holds this one's states after any gates on the bits of `mask`."""
        if not any(count.mask & mask for count in self.particle_counts):
            return self
        counts = []
        for count in self.particle_counts:
            if rest := count.mask & ~mask:
                least = max(0, count.least - (count.mask & mask).bit_count())
                counts.append(Count(rest, least, min(count.most, rest.bit_count())))
        return smallest_space(self.width, counts)

    def count_flippable(self, flip: int) -> int:
        """Counts the basis states that are still inside with the bits of `flip` inverted."""
        total, free = 1, self.width
        for mask, least, most in self.particle_counts:
            size, ways = (mask & flip).bit_count(), 0
            for ones in range(size + 1):
                fewer, more = sorted((ones, size - ones))
                rest = _ways((mask & ~flip).bit_count(), least - fewer, most - more)
                ways += rest and rest * math.comb(size, ones)
            total, free = total * ways, free - mask.bit_count()
        return total << free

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
        table = (bitstrings.submasks(sum(inner)).T + np.array(patterns)).ravel()
        if not inner:
            table = np.append(table, [self.dimension] * len(patterns))
        table = table.astype(np.uint32 if self.width < 32 else np.int64)
        return AmplitudeGroups(table, len(table), 1 << len(outer), sum(outer), 0)

    def _in_sector(self, mask: int, patterns: tuple[int, ...]) -> AmplitudeGroups:
        """Changing one pattern to another keeps the order, so the n-th of each form a group."""
        left, changing = [], []
        for conserved, least, most in self.particle_counts:
            ones = [(conserved & pattern).bit_count() for pattern in patterns]
            left.append(Count(conserved & ~mask, least - min(ones), most - max(ones)))
            if min(ones) < max(ones):
                changing.append(left[-1])
        count = sector_dimension(self.width - mask.bit_count(), left)
        chunks = -(-count >> _CHUNK_BITS)
        rows = 2 * -(-count // (2 * chunks)) if count else 0
        table, basis = np.empty((chunks * rows, len(patterns)), np.uint32), self.basis
        table[count:] = self.dimension

        def scan(first: int) -> list[np.ndarray]:
            states = basis[:, first : first + _SCANNED_STATES]
            found = [bitstrings.matches(states, mask, pattern) for pattern in patterns]
            for rest, least, most in changing:
                ones = bitstrings.count_ones(states, rest)
                found = [each & (least <= ones) & (ones <= most) for each in found]
            return [np.flatnonzero(each).astype(np.uint32) + first for each in found]

        firsts = range(0, self.dimension, _SCANNED_STATES)
        jobs = [functools.partial(scan, first) for first in firsts]
        for column, parts in enumerate(zip(*in_threads(jobs), strict=True)):
            np.concatenate(parts, out=table[:count, column])
        return AmplitudeGroups(table.ravel(), rows * len(patterns), chunks, 0, rows * len(patterns))


def smallest_space(width: int, particle_counts: Iterable[Count]) -> Space:
    """Returns the sector, or the whole space if that is quicker."""
    sector = Space(width, particle_counts)
    return sector if sector.dimension / 2**width <= _WORTHWHILE_SHARE else Space(width)


def require_space(space: Space, copies: int, advice: str) -> None:
    """Checks that so many states fit, and for a sector also its basis and one gate's table."""
    if not space.particle_counts:
        require_memory(space.width, density=False, copies=copies, advice=advice)
        return
    held = f"{copies} states of the sector of {space}"
    needed = (16 * copies + table_bytes(space.width)) * space.dimension
    require_room(needed, f"{space.width} qubits", held, advice)
    if space.dimension > _MAX_SECTOR_DIMENSION:
        raise TooLargeError(
            f"The sector of {space} is too large: the limit is {_MAX_SECTOR_DIMENSION:,} "
            f"amplitudes. {advice}, or sample on a processor with shots=."
        )


def table_bytes(width: int) -> int:
    """Returns the memory that a sector's tables take for each basis state, at their peak."""
    words = bitstrings.word_count(width)
    return 16 if words == 1 else 8 + 24 * words


def sector_dimension(width: int, particle_counts: Iterable[Count]) -> int:
    """Counts the bitstrings that have these numbers of ones."""
    dimension = 1
    for mask, least, most in particle_counts:
        dimension *= _ways(mask.bit_count(), least, most)
        width -= mask.bit_count()
    return dimension << width


@functools.lru_cache(maxsize=4096)
def _ways(size: int, least: int, most: int) -> int:
    """Counts the strings of `size` bits that have from `least` to `most` ones."""
    return sum(math.comb(size, ones) for ones in range(max(least, 0), min(most, size) + 1))


@functools.lru_cache(maxsize=4096)
def _in_place(bits: tuple[int, ...], states: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """The mask of a gate's bits, and some of its basis states as patterns under that mask."""
    places = list(enumerate(reversed(bits)))
    patterns = tuple(sum((state >> i & 1) << bit for i, bit in places) for state in states)
    return sum(1 << bit for bit in bits), patterns

"""Counts the uses of a native gate that a two-qubit gate, or a whole family of them, needs.

The gates that n uses reach, with any one-qubit gates between them, fill a polytope in the space of
phases. Its faces are the inequalities of Agnihotri, Woodward and Belkale on the eigenvalues of a
product of unitaries, which Peterson, Crooks and Smith applied to circuits (Quantum 4, 247). So the
count is known exactly, for a miscalibrated gate too, before any angle is solved for.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from cirq_fsimgrad.compiler.two_qubit import weyl

MAX_USES = 4
TOLERANCE = 1e-11

# Each face bounds the sum of a subset of the phases from below. A row (a, b, c, d) says that the
# product's sum over c is at least one factor's over a, plus the other's over b, less d·π. The rows
# are the multiplication tables of the quantum cohomology of the Grassmannians Gr(r, 4).
_SINGLES = ("3", "2", "1", "0")
_PAIRS = ("23", "13", "03", "12", "02", "01")
_TRIPLES = ("123", "023", "013", "012")
_SUBSETS = _SINGLES + _PAIRS + _TRIPLES
_PRODUCTS = [
    *(
        (subsets[a], subsets[b], subsets[(a + b) % 4], (a + b) // 4)
        for subsets in (_SINGLES, _TRIPLES)
        for a, b in itertools.combinations_with_replacement(range(4), 2)
    ),
    *(("23", b, b, 0) for b in _PAIRS),
    ("13", "13", "03", 0),
    ("13", "13", "12", 0),
    ("13", "03", "02", 0),
    ("13", "12", "02", 0),
    ("13", "02", "01", 0),
    ("13", "02", "23", 1),
    ("13", "01", "13", 1),
    ("03", "03", "01", 0),
    ("03", "12", "23", 1),
    ("03", "02", "13", 1),
    ("03", "01", "12", 1),
    ("12", "12", "01", 0),
    ("12", "02", "13", 1),
    ("12", "01", "03", 1),
    ("02", "02", "03", 1),
    ("02", "02", "12", 1),
    ("02", "01", "02", 1),
    ("01", "01", "23", 2),
]
_SUMS = np.array([[str(i) in subset for subset in _SUBSETS] for i in range(4)], dtype=float)

# The values at which a free Weyl coordinate is sampled. They are densest at the edges of the
# chamber, because the region that a native gate cannot reach is often a thin layer there.
_SAMPLES = np.pi / 4 * np.array([0, 1e-6, 1e-2, 1 / 6, 1 / 3, 1 / 2, 2 / 3, 5 / 6, 0.99, 1])


class ReachablePolytope:
    """The two-qubit gates that up to `MAX_USES` uses of one native gate can make.

    Gates are described by their four phases, as `weyl.phases` gives them.

    Attributes:
        unitary: The native gate.
        magic: The same gate in the magic basis, with determinant 1.
    """

    def __init__(self, unitary: np.ndarray) -> None:
        self.unitary = unitary
        self.magic = weyl.to_magic(unitary)
        sums = dict(zip(_SUBSETS, (weyl.phases(self.magic[None])[0] @ _SUMS).tolist(), strict=True))
        bounds = [dict.fromkeys(_SUBSETS, 0.0), sums]
        while len(bounds) <= MAX_USES:
            last, following = bounds[-1], dict.fromkeys(_SUBSETS, -np.inf)
            for a, b, c, d in _PRODUCTS:
                bound = max(last[a] + sums[b], last[b] + sums[a]) - d * np.pi
                following[c] = max(following[c], bound)
            bounds.append(following)
        self._bounds = np.array([list(bound.values()) for bound in bounds])
        self._families: dict[tuple[float, ...], np.ndarray] = {}

    def margins(self, phases: np.ndarray) -> np.ndarray:
        """Returns how far inside the polytope each gate lies, which is negative if it is outside.

        The result has a row for each gate, and a column for each number of uses from 0 to
        `MAX_USES`.
        """
        return np.min((phases @ _SUMS)[:, None, :] - self._bounds, axis=2)

    def count(self, phases: np.ndarray, *, varies: bool) -> int | None:
        """Returns the fewest uses that can make each of these gates, or None if `MAX_USES` cannot.

        Args:
            phases: A row for each gate.
            varies: Whether the gates are samples of a family. A Weyl coordinate that they do not
                all share is then taken to run over its whole range.
        """
        enough = self._enough(phases)
        if varies and len(shared := _shared(weyl.coordinates(phases))) < 3:
            key = tuple(round(value, 12) for value in shared)
            if key not in self._families:
                self._families[key] = self._enough(_family(key))
            enough = enough & self._families[key]
        return int(np.argmax(enough)) if enough.any() else None

    def _enough(self, phases: np.ndarray) -> np.ndarray:
        """Returns, for each number of uses, whether it can make every one of these gates."""
        margins = np.maximum(self.margins(phases), self.margins(weyl.twin(phases)))
        return margins.min(axis=0) > -TOLERANCE


def _shared(points: np.ndarray) -> list[float]:
    """Returns the magnitudes of the Weyl coordinates that all points share, with multiplicity."""
    magnitudes = np.abs(points)
    close = np.abs(magnitudes[:, None, :] - magnitudes[0][:, None]) < TOLERANCE
    everywhere = close.sum(axis=2).min(axis=0)
    return [float(magnitudes[0, i]) for i in range(3) if everywhere[i] > close[0, i, :i].sum()]


@functools.lru_cache(maxsize=64)
def _family(shared: tuple[float, ...]) -> np.ndarray:
    """Returns the phases on a grid over all the gates that have these Weyl coordinates."""
    free = itertools.combinations_with_replacement(_SAMPLES, 3 - len(shared))
    points = np.array([(*values, *shared) for values in free])
    return weyl.phases_at(np.concatenate([points, -points]))

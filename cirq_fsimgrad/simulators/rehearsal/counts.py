"""Turns marginals into a short list of outcomes that has the same marginals."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import numpy as np

from cirq_fsimgrad.derivatives.experiment import ENDLESS_SHOTS
from cirq_fsimgrad.simulators.rehearsal.marginals import Marginals, PointGroup


def expected_counts(
    group: PointGroup, marginals: Marginals, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields each point's outcomes of `width` bits, and counts that add up to `ENDLESS_SHOTS`.

    There is an outcome for each subset T of each support, with ones just on T. Let m(T) be the
    expected number of shots that read 1 on all of T. By inclusion and exclusion, the counts
    Σ (-1)^|U - T| m(U), over the subsets U that contain T, give every m again. So any function of
    one support's bits has its exact mean, with or without readout correction.

    Unless one support holds all the bits, counts may be negative, and variances mean nothing.
    """
    places: dict[frozenset[int], int] = {frozenset(): 0}
    subsets_of = {}
    for support in marginals:
        subsets = [frozenset[int]()]
        for bit in support:
            subsets = [each for subset in subsets for each in (subset, subset | {bit})]
        subsets_of[support] = [places.setdefault(subset, len(places)) for subset in subsets]

    counts = np.zeros((group.size, len(places)), dtype=np.int64)
    for support, marginal in marginals.items():
        all_ones = np.rint(ENDLESS_SHOTS * marginal).astype(np.int64)
        for axis in range(len(support)):
            halves = all_ones.reshape(len(marginal) << axis, 2, -1)
            halves[:, 0] += halves[:, 1]
        counts[group.readers[support][:, None], subsets_of[support]] = all_ones
    counts[:, 0] = ENDLESS_SHOTS

    bits = np.zeros((len(places), width), dtype=np.uint8)
    with_and_without = collections.defaultdict(list)
    for subset, place in places.items():
        for bit in subset:
            with_and_without[bit].append((place, places[subset - {bit}]))
    for bit, pairs in with_and_without.items():
        larger, smaller = np.transpose(pairs)
        bits[larger, bit] = 1
        counts[:, smaller] -= counts[:, larger]
    for row in counts:
        yield bits[row != 0], row[row != 0]

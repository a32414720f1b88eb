"""The rows of a gradient's estimator, and the readings that they need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from cirq_fsimgrad.estimation.estimator import Estimator
from cirq_fsimgrad.estimation.readings import PartialSums, Reading, Readings, partial_sums
from cirq_fsimgrad.observables.terms import TermTable

Weights = Mapping[str, float]
"""The weight of one shifted variant, or one tangent, in each symbol's derivative."""


def readings_of(table: TermTable, groups: np.ndarray, cones: Sequence[int]) -> Readings:
    """The base circuit is read for every term, and a shifted variant for those in its light cone.

    A term outside the cone has the same value in all of a gate's shifted variants, whose weights
    sum to zero. So leaving it out removes its variance and changes no mean. That does not hold for
    a row whose weights have another sum.

    Args:
        table: The terms.
        groups: Each term's measurement.
        cones: For each shifted variant, the mask of the wires that its edit can affect.
    """

    def by_measurement(terms: np.ndarray, sums: int) -> list[tuple[int, PartialSums]]:
        terms = terms[table.weights[terms, :sums].any(axis=1)]
        terms = terms[np.argsort(groups[terms], kind="stable")]
        measurements, starts = np.unique(groups[terms], return_index=True)
        return [
            (measurement, partial_sums(table, own, sums))
            for measurement, own in zip(
                measurements.tolist(), np.split(terms, starts[1:]), strict=False
            )
        ]

    every = by_measurement(np.arange(len(table.letters)), len(table.constants))
    readings = [Reading(0, *each) for each in every]
    by_cone: dict[int, list[tuple[int, PartialSums]]] = {}
    for variant, cone in enumerate(cones, 1):
        if cone not in by_cone:
            columns = [i for i in range(len(table.wires)) if cone >> i & 1]
            inside = np.flatnonzero(table.letters[:, columns].any(axis=1))
            by_cone[cone] = by_measurement(inside, table.observable_count)
        readings += [Reading(variant, *each) for each in by_cone[cone]]
    return Readings(readings)


def sampled_estimator(
    table: TermTable, names: Sequence[str], weights: Sequence[Weights], readings: Readings
) -> Estimator:
    """The estimator on the means of `readings`."""
    return _estimator(table, names, weights, readings.variants[readings.owners], readings.sums)


def exact_estimator(
    table: TermTable, names: Sequence[str], weights: Sequence[Weights]
) -> Estimator:
    """The estimator on every sum of the base circuit, and then each variant's observables."""
    every, count = len(table.constants), table.observable_count
    variants = np.repeat(np.arange(1 + len(weights)), [every] + [count] * len(weights))
    sums = np.append(np.arange(every), np.arange(count * len(weights)) % count)
    return _estimator(table, names, weights, variants, sums)


def _estimator(
    table: TermTable,
    names: Sequence[str],
    weights: Sequence[Weights],
    variants: np.ndarray,
    sums: np.ndarray,
) -> Estimator:
    """Given each mean's variant, in ascending order, and its sum in the table."""
    count = table.observable_count
    first_row = {name: count * (1 + i) for i, name in enumerate(names)}
    # The base circuit gives the values, and the part of a derivative that is due to coefficients.
    row_of_sum = np.array([*range(count), *(first_row[n] + o for n, o in table.derivatives)])
    entries = [(0, 0, 1.0)]
    entries += [
        (v, first_row[n], w) for v, own in enumerate(weights, 1) for n, w in own.items() if w
    ]
    variant, row, weight = map(np.array, zip(*entries, strict=True))
    # Each entry holds for every mean of its variant.
    firsts = np.searchsorted(variants, variant)
    sizes = np.searchsorted(variants, variant, side="right") - firsts
    means = np.arange(sizes.sum()) + np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes)
    rows = np.repeat(row, sizes) + row_of_sum[sums[means]]
    offset = np.zeros(count * (1 + len(names)))
    offset[row_of_sum] = table.constants
    shape = len(offset), len(sums)
    return Estimator(
        scipy.sparse.csr_array((np.repeat(weight, sizes), (rows, means)), shape), offset
    )

"""Which sums of terms are read on which variant, by which measurement."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cirq_fsimgrad.observables.terms import TermTable


@dataclasses.dataclass(frozen=True, eq=False)
class PartialSums:
    """What some terms contribute to a table's sums. Many readings may share one of these.

    Attributes:
        terms: The terms' rows in the table.
        sums: The table's sums to which they contribute.
        weights: One row a term, one column a sum.
        prior: For each sum, a guess at the variance of one shot.
    """

    terms: np.ndarray
    sums: np.ndarray
    weights: np.ndarray
    prior: np.ndarray


def partial_sums(table: TermTable, terms: np.ndarray, count: int) -> PartialSums:
    """What `terms` contribute to the first `count` sums of `table`."""
    weights = table.weights[terms, :count]
    sums = np.flatnonzero(weights.any(axis=0))
    return PartialSums(terms, sums, weights[:, sums], table.term_variances[terms].sum(axis=0)[sums])


def side_by_side(*parts: PartialSums) -> PartialSums:
    """The sums of all the parts in turn, to be read from the same shots."""
    if len(parts) == 1:
        return parts[0]
    return PartialSums(
        np.concatenate([each.terms for each in parts]),
        np.concatenate([each.sums for each in parts]),
        scipy.linalg.block_diag(*(each.weights for each in parts)),
        np.concatenate([each.prior for each in parts]),
    )


def added(*parts: tuple[float, PartialSums]) -> PartialSums:
    """The parts times their factors, added up shot by shot."""
    sums = np.unique(np.concatenate([each.sums for _, each in parts]))
    weights, prior = [], np.zeros(len(sums))
    for factor, each in parts:
        columns = np.searchsorted(sums, each.sums)
        weights.append(np.zeros((len(each.terms), len(sums))))
        weights[-1][:, columns] = factor * each.weights
        prior[columns] += factor**2 * each.prior
    terms = np.concatenate([each.terms for _, each in parts])
    return PartialSums(terms, sums, np.vstack(weights), prior)


class Reading(NamedTuple):
    """One circuit that takes shots: a variant and a measurement, by index, and what they give."""

    variant: int
    measurement: int
    partial: PartialSums


class Readings(Sequence[Reading]):
    """The readings of one experiment. Each gives a mean for each of its partial sums.

    All those means, in order, are the input of the estimator.

    Attributes:
        variants: Each reading's variant.
        measurements: Each reading's measurement.
        starts: Where each reading's means begin, and then the number of means.
        owners: Each mean's reading.
        sums: Each mean's sum in the table of terms.
        prior: For each mean, a guess at the variance of one shot.
    """

    def __init__(self, readings: Sequence[Reading]) -> None:
        self._readings = readings
        self.variants = np.array([each.variant for each in readings], dtype=int)
        self.measurements = np.array([each.measurement for each in readings], dtype=int)
        sizes = np.array([len(each.partial.sums) for each in readings], dtype=int)
        self.starts = np.append(0, np.cumsum(sizes))
        self.owners = np.repeat(np.arange(len(readings)), sizes)
        self.sums = np.concatenate([sizes[:0], *(each.partial.sums for each in readings)])
        self.prior = np.concatenate([np.zeros(0), *(each.partial.prior for each in readings)])

    def __len__(self) -> int:
        return len(self._readings)

    def __getitem__(self, index: int) -> Reading:  # type: ignore[override]
        return self._readings[index]

    def total(self, per_mean: np.ndarray) -> np.ndarray:
        """For each reading, the sum of a quantity over its means."""
        return np.bincount(self.owners, per_mean, len(self)).astype(float)

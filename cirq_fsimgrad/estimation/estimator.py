"""The map from means to outputs, and the errors that go through it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse

_FEW_SHOTS = 4
"""An error is not trusted if this many extreme shots would shift the output by more."""

_UNSEEN_SHOTS = 2
"""Such an error is widened by the variance that this many more extreme shots would bring."""


@dataclasses.dataclass(frozen=True, eq=False)
class Means:
    """The means of shots.

    Attributes:
        values: The means.
        covariance: Their sample covariance.
        jumps: How far, and which way, one shot with the most extreme outcome would move each.
        readings: The reading of each. Means of one reading come from the same shots.
    """

    values: np.ndarray
    covariance: scipy.sparse.csr_array
    jumps: np.ndarray
    readings: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """Outputs and their errors.

    Attributes:
        values: The outputs.
        covariance: Their covariance as a sparse matrix, or None if they are exact.
        widening: The part of each variance that allows for outcomes that shots may have missed.
    """

    values: np.ndarray
    covariance: scipy.sparse.csr_array | None = None
    widening: np.ndarray | float = 0.0

    @property
    def errors(self) -> np.ndarray:
        """The standard errors."""
        if self.covariance is None:
            return np.zeros_like(self.values)
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """outputs = function(matrix @ means + offset).

    Attributes:
        matrix: One row a linear output, one column a mean. A shift rule is one row.
        offset: What each linear output has that needs no circuit.
        function: If given, a smooth function of the linear outputs, such as a ratio. It returns
            the final outputs and their Jacobian, through which the errors go to first order.
    """

    matrix: scipy.sparse.csr_array
    offset: np.ndarray
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def exact(self, means: np.ndarray) -> Estimates:
        """The outputs, from exact expectation values."""
        return Estimates(self._linearised(means)[0])

    def sampled(self, means: Means) -> Estimates:
        """The outputs and their covariance, from the means of shots."""
        values, slopes = self._linearised(means.values)
        covariance = slopes @ means.covariance @ slopes.T
        widening = _allowance_for_rare_outcomes(slopes, means, covariance.diagonal())
        if widening is None:
            return Estimates(values, scipy.sparse.csr_array(covariance))
        return Estimates(values, scipy.sparse.csr_array(covariance + widening), widening.diagonal())

    def _linearised(self, means: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The outputs, and their derivatives by the means."""
        linear = self.matrix @ means + self.offset
        if self.function is None:
            return linear, self.matrix
        values, jacobian = self.function(linear)
        return values, scipy.sparse.csr_array(jacobian) @ self.matrix


def _allowance_for_rare_outcomes(
    slopes: scipy.sparse.csr_array, means: Means, variances: np.ndarray
) -> scipy.sparse.csr_array | None:
    """What is added to the covariance of the outputs, if anything.

    Shots cannot show the variance of an outcome that they have missed or seen only a few times. So
    an error that is small beside the effect of one extreme shot is widened, much as a count of k
    rare events is given the variance k + 2. Such a shot may move the outputs of its reading
    together or one at a time, so they are taken to be half correlated.
    """
    entries = slopes.tocoo()
    jumps = entries.data * means.jumps[entries.col]
    doubtful = np.flatnonzero(variances[entries.row] < (_FEW_SHOTS * jumps) ** 2)
    if not len(doubtful):
        return None
    doubtful = doubtful[np.argsort(-np.abs(jumps[doubtful]), kind="stable")]
    rows, firsts = np.unique(entries.row[doubtful], return_index=True)
    largest = doubtful[firsts]
    shape = len(variances), means.readings.max() + 1
    by_reading = scipy.sparse.csr_array(
        (jumps[largest], (rows, means.readings[entries.col[largest]])), shape
    )
    together = by_reading @ by_reading.T
    return _UNSEEN_SHOTS / 2 * (together + scipy.sparse.diags_array(together.diagonal()))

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

    def sampled(
        self, means: np.ndarray, covariance: scipy.sparse.csr_array, jumps: np.ndarray
    ) -> Estimates:
        """The outputs and their covariance, from the means of shots.

        Shots cannot show the variance of an outcome that they have missed or seen only a few
        times. So an error that is small beside the effect of one extreme shot is widened, much as
        a count of k rare events is given the variance k + 2.

        Args:
            means: The means.
            covariance: Their sample covariance.
            jumps: How far one shot with the most extreme outcome could move each mean.
        """
        values, slopes = self._linearised(means)
        spread = slopes @ covariance @ slopes.T
        jump = np.zeros(len(values))
        entries = slopes.tocoo()
        np.maximum.at(jump, entries.row, np.abs(entries.data) * jumps[entries.col])
        doubtful = spread.diagonal() < (_FEW_SHOTS * jump) ** 2
        widening = _UNSEEN_SHOTS * doubtful * jump**2
        if doubtful.any():
            spread = spread + scipy.sparse.diags_array(widening)
        return Estimates(values, scipy.sparse.csr_array(spread), widening)

    def _linearised(self, means: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The outputs, and their derivatives by the means."""
        linear = self.matrix @ means + self.offset
        if self.function is None:
            return linear, self.matrix
        values, jacobian = self.function(linear)
        return values, scipy.sparse.csr_array(jacobian) @ self.matrix

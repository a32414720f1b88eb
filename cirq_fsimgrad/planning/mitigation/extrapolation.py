"""Zero-noise extrapolation, with one decay that all the terms share.

At noise scale λ an output is taken to be f^λ times a polynomial in λ. The decay f is fitted to all
the means at once, since a fit to each alone would divide by noise. The polynomial takes up what is
left: for the scales 1 and 3, whose outputs are a and b, the estimate is 1.5·a/f - 0.5·b/f³.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy.sparse

from cirq_fsimgrad.estimation.estimator import Estimator, Linearised
from cirq_fsimgrad.planning.mitigation.options import DECAY

GUESSED_DECAY = 0.75
"""Splits the shots before any is taken. For scales 1 and 3 and a true decay from 0.6 to 1, the
variance is then within 7% of the least."""

_LOWEST_DECAY = 0.35
"""Below this, the estimate is given with a warning."""

_SIGNIFICANT = 3
"""The signal at the second scale must be this many standard errors, or nothing is extrapolated."""

# Folding cannot amplify every error alike, so some bias stays. Its size is taken to be these shares
# of three things that it grows with. They are set by benchmarks/mitigation.py.
_OF_TYPICAL_CORRECTION, _OF_OWN_CORRECTION, _OF_DECAY = 0.2, 0.15, 0.04


def extrapolated(
    plain: Estimator, scales: tuple[int, ...], prior: np.ndarray, centres: np.ndarray
) -> Estimator:
    """An estimator on the means at each scale in turn.

    Args:
        plain: The linear estimator on the means at one scale.
        scales: The scales.
        prior: For each of those means, a guess at the variance of one shot. It sets their units.
        centres: For each, the value to which it decays: that in the fully mixed state.
    """
    function = _Extrapolation(plain, scales, prior, centres)
    size = len(scales) * len(prior)
    identity = scipy.sparse.eye_array(size, format="csr")
    return Estimator(identity, np.zeros(size), function, function.slopes(GUESSED_DECAY))


@dataclasses.dataclass(frozen=True, eq=False)
class _Extrapolation:
    plain: Estimator
    scales: tuple[int, ...]
    prior: np.ndarray
    centres: np.ndarray

    def __call__(self, means: np.ndarray, covariance: scipy.sparse.csr_array) -> Linearised:
        signals = means.reshape(len(self.scales), -1) - self.centres
        variances = covariance.diagonal().reshape(signals.shape)
        offset = self.plain.offset + self.plain.matrix @ self.centres
        sizes = np.sqrt(self.plain.matrix.power(2) @ self.prior)
        only_first = np.eye(len(self.scales))[0]
        if not sizes.any():
            slopes = self._combined(only_first)
            return Linearised(slopes @ signals.ravel() + offset, slopes)
        if (fit := self._fitted_decay(signals, variances)) is None:
            slopes = self._combined(only_first)
            problem = (
                f"The signal has decayed too far to extrapolate: at noise ×{self.scales[1]} it is "
                "lost in the shot noise. The result is not extrapolated, and its error bars span "
                "what a noiseless circuit could give. Take more shots, or use a shorter circuit."
            )
            values = slopes @ signals.ravel() + offset
            return Linearised(values, slopes, sizes**2, {}, (problem,), self.slopes(GUESSED_DECAY))

        decay, log_error = fit
        slopes = self.slopes(decay)
        values = slopes @ signals.ravel()

        def squares(rows: scipy.sparse.csr_array) -> np.ndarray:
            """Of some outputs, less what shot noise adds to them on average."""
            return (rows @ signals.ravel()) ** 2 - (rows @ covariance @ rows.T).diagonal()

        def typical(own: np.ndarray) -> np.ndarray:
            """The mean over the outputs, in the units of each."""
            return sizes**2 * max(0, np.mean(own[sizes > 0] / sizes[sizes > 0] ** 2))

        # The correction is what the polynomial adds to a plain rescaling by the decay.
        corrections = squares(slopes - self._combined(only_first / decay))
        bias = (
            _OF_TYPICAL_CORRECTION**2 * typical(corrections)
            + _OF_OWN_CORRECTION**2 * np.maximum(corrections, 0)
            + (_OF_DECAY * math.log(decay)) ** 2 * typical(squares(slopes))
        )
        # An error in the fitted decay matters at second order where the decay is truly shared.
        moved = [
            self.slopes(decay * math.exp(d)) @ signals.ravel() for d in (log_error, -log_error)
        ]
        of_decay = np.sum((np.array(moved) - values) ** 2, axis=0)
        problems = (
            f"The signal has decayed too far to extrapolate reliably: under {_LOWEST_DECAY:.0%} "
            "of it is left, and the error bars may be too small. Use a shorter circuit or better "
            "qubits.",
        ) * (decay < _LOWEST_DECAY)
        return Linearised(values + offset, slopes, bias + of_decay, {DECAY: decay}, problems)

    def slopes(self, decay: float) -> scipy.sparse.csr_array:
        """The rows of the estimate: Lagrange's weights at scale 0, with the decay divided out."""
        weights = [
            math.prod(other / (other - scale) for other in self.scales if other != scale)
            / decay**scale
            for scale in self.scales
        ]
        return self._combined(np.array(weights))

    def _combined(self, weights: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.hstack([weight * self.plain.matrix for weight in weights], format="csr")

    def _fitted_decay(
        self, signals: np.ndarray, variances: np.ndarray
    ) -> tuple[float, float] | None:
        """f, by least squares on the first two scales, and the standard error of its logarithm."""
        units = np.where(self.prior > 0, self.prior, np.inf)
        (a, b), (var_a, var_b) = signals[:2] / np.sqrt(units), variances[:2] / units
        overlap, norm = a @ b, a @ a - var_a.sum()  # Shot noise would inflate a·a.
        overlap_error = math.sqrt(max(a**2 @ var_b + b**2 @ var_a - var_a @ var_b, var_a @ var_b))
        if norm <= 0 or overlap <= max(_SIGNIFICANT * overlap_error, 1e-12 * len(a)):
            return None
        gap = self.scales[1] - self.scales[0]
        log_error = math.hypot(overlap_error / overlap, 2 * math.sqrt(a**2 @ var_a) / norm) / gap
        return min(1.0, float(overlap / norm) ** (1 / gap)), min(log_error, 1.0)

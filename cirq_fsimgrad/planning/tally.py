"""Running means and variances of every setting, and the estimates that follow from them."""

from __future__ import annotations

import numpy as np

from cirq_fsimgrad.planning.experiment import Samples
from cirq_fsimgrad.planning.readout import Readout
from cirq_fsimgrad.planning.settings import Settings

_PRIOR_SHOTS = 4
"""How many shots the guess at a variance is worth."""


class Tally:
    """Sums a setting's terms shot by shot, so its variance includes their covariance."""

    def __init__(self, settings: Settings, readout: Readout) -> None:
        self._settings, self._readout = settings, readout
        self.shots = np.zeros(len(settings), dtype=int)
        self._means = np.zeros_like(settings.prior)
        self._squares = np.zeros_like(settings.prior)

    def add(self, setting: int, samples: Samples) -> None:
        """Pools more shots of one setting."""
        bits, counts = np.asarray(samples.bits, dtype=np.uint8), samples.counts
        if counts is None:
            bits, counts = _distinct(bits)
        terms = self._settings.terms[setting]
        values = (
            self._readout.values(bits, terms) @ self._settings.expansion.observables.weights[terms]
        )
        new, old = int(counts.sum()), int(self.shots[setting])
        mean = counts @ values / new
        gap = mean - self._means[setting]
        self._squares[setting] += counts @ (values - mean) ** 2 + gap**2 * (new * old / (new + old))
        self._means[setting] += gap * (new / (new + old))
        self.shots[setting] += new

    def variances(self) -> np.ndarray:
        """The variance of one shot, for planning: a lucky pilot must not starve a setting."""
        pooled = self._squares + _PRIOR_SHOTS * self._settings.prior
        return np.maximum(
            self._sample_variances(), pooled / (self.shots[:, None] - 1 + _PRIOR_SHOTS)
        )

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and errors: a row for the value, then one a symbol; a column an observable."""
        settings, shots = self._settings, self.shots[:, None]
        squares = settings.coefficients.power(2)

        def combined(per_setting: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.vstack([settings.is_base @ per_setting, weights @ per_setting])

        means = combined(self._means, settings.coefficients)
        means[0] += settings.expansion.observables.constants
        variances = combined(self._sample_variances() / shots, squares)
        # Shots that all agree do not show that no other outcome exists, so the error is never zero.
        unseen = combined(self.variances() / shots, squares)
        return means, np.sqrt(np.where(variances > 1e-20 * unseen, variances, unseen))

    def _sample_variances(self) -> np.ndarray:
        return self._squares / (self.shots[:, None] - 1)


def _distinct(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and how often each occurs."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    rows = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    return bits[first], counts

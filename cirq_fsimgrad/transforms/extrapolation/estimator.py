"""Zero-noise extrapolation, with one decay that all the terms share.

At noise scale λ an output is taken to be f^λ times a polynomial in λ. The decay f is fitted to all
the means at once, since a fit to each alone would divide by noise. The polynomial takes up what is
left: for the scales 1 and 3, whose outputs are a and b, it is the line 1.5·a/f - 0.5·b/f³.

A line falls short wherever the true decay is not f, whether faster or slower. So it is stretched
in proportion to the spread of the decays. With more scales, the polynomial through all of them is
averaged with the estimate from one scale fewer, since the two err in opposite ways.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy.sparse

from cirq_fsimgrad.estimation.estimator import Estimator, Linearised
from cirq_fsimgrad.estimation.readings import Readings
from cirq_fsimgrad.transforms.extrapolation.decay import Decay, fit_decay

DECAY = "decay"
"""The key under which the fitted decay is reported."""

GUESSED_DECAY = 0.75
"""The decay by which shots are split before any is taken. For scales 1 and 3 and a true decay from
0.6 to 1, the variance is then within 7% of the least."""

# The remaining constants were set on the virtual processors, on other lines and angles than those
# on which benchmarks/mitigation.py checks them.

_STRETCH = 2 / 3
"""The line is stretched by this number times the second scale times the spread of the decays. It
would be 1/2 if the means showed all of that spread."""

_LOWEST_DECAY, _LOWEST_OWN_DECAY, _WIDEST_SPREAD = 0.4, 0.25, 0.15
"""Beyond any of these, the estimate is given with a warning."""

_WEAKEST_VALUE = 0.2
"""Without shifted circuits, damping's offset may outweigh a signal below this share of its unit."""

# Folding cannot amplify every error alike, so some bias stays. Its size is taken to be these shares
# of the things that it grows with.
_OF_TYPICAL_CORRECTION, _OF_OWN_CORRECTION, _OF_DECAY, _OF_SPREAD = 0.21, 0.2, 0.035, 0.75


def extrapolated(
    plain: Estimator, scales: tuple[int, ...], readings: Readings, centres: np.ndarray
) -> Estimator:
    """An estimator on the means at each scale in turn.

    Args:
        plain: The estimator on the means at one scale. If it has a function, the inputs of that
            function are what is extrapolated.
        scales: The scales.
        readings: The readings that give the means at one scale.
        centres: For each mean, the value to which it decays: that in the fully mixed state.
    """
    labels: dict[object, int] = {}
    alike = [
        labels.setdefault((each.measurement, each.partial, column), len(labels))
        for each in readings
        for column in range(len(each.partial.sums))
    ]
    linear = Estimator(plain.matrix, plain.offset)
    function = _Extrapolation(linear, scales, readings.prior, centres, np.array(alike, dtype=int))
    size = len(scales) * len(centres)
    identity = scipy.sparse.eye_array(size, format="csr")
    if plain.function is None:
        return Estimator(identity, np.zeros(size), function, function.slopes(GUESSED_DECAY))
    guessed = dataclasses.replace(function, plain=Estimator(plain.planning_slopes, plain.offset))
    guess = guessed.slopes(GUESSED_DECAY)
    inputs = scipy.sparse.eye_array(len(plain.offset), format="csr")
    outer = Estimator(inputs, np.zeros(len(plain.offset)), plain.function)
    return Estimator(identity, np.zeros(size), function).then(outer, guess)


@dataclasses.dataclass(frozen=True, eq=False)
class _Extrapolation:
    plain: Estimator
    scales: tuple[int, ...]
    prior: np.ndarray
    centres: np.ndarray
    alike: np.ndarray

    def __call__(self, means: np.ndarray, covariance: scipy.sparse.csr_array) -> Linearised:
        signals = means - np.tile(self.centres, len(self.scales))
        offset = self.plain.offset + self.plain.matrix @ self.centres
        owners = self.plain.matrix.power(2) @ scipy.sparse.diags_array(self.prior)
        sizes = np.sqrt(owners.sum(axis=1))  # Each output's unit.
        unchanged = self._combined(np.eye(len(self.scales))[0])
        if not sizes.any():
            return Linearised(unchanged @ signals + offset, unchanged)
        units = np.where(self.prior > 0, self.prior, np.inf)
        in_units = signals.reshape(len(self.scales), -1) / np.sqrt(units)
        decay = fit_decay(
            in_units,
            covariance.diagonal().reshape(len(self.scales), -1) / units,
            self.scales,
            self.alike,
            scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1) ** 2) @ owners,
        )
        if decay is None:
            problem = (
                "The signal is zero, or has decayed too far to extrapolate: at noise "
                f"×{self.scales[1]} it is lost in the shot noise. The result is not extrapolated, "
                "and its error bars are the size of a typical noiseless result. Take more shots, "
                "or use a shorter circuit."
            )
            values, guess = unchanged @ signals + offset, self.slopes(GUESSED_DECAY)
            return Linearised(values, unchanged, sizes**2, {}, (problem,), guess)

        slopes = self.slopes(decay.shared, decay.spread)
        values = slopes @ signals

        def squares(rows: scipy.sparse.csr_array) -> np.ndarray:
            """The squares of some outputs, less what shot noise adds to them on average."""
            return (rows @ signals) ** 2 - (rows @ covariance @ rows.T).diagonal()

        def typical(own: np.ndarray) -> np.ndarray:
            """The mean over the outputs, in the units of each."""
            return sizes**2 * max(0, np.mean(own[sizes > 0] / sizes[sizes > 0] ** 2))

        # The correction is what the polynomial adds to a plain rescaling by the decay.
        corrections = squares(slopes - unchanged / decay.shared)
        of_size = math.hypot(_OF_DECAY * math.log(decay.shared), _OF_SPREAD * decay.spread)
        # Values alone are too few to show a typical size, and one may be small by chance.
        values_alone = np.bincount(self.alike).max() == 1
        typical_size = np.maximum(typical(squares(slopes)), values_alone * sizes**2)
        bias = (
            _OF_TYPICAL_CORRECTION**2 * typical(corrections)
            + _OF_OWN_CORRECTION**2 * np.maximum(corrections, 0)
            + of_size**2 * typical_size
            + (self._shortfalls(decay) * values) ** 2
        )
        # An error in the fitted decay matters at second order where the decay is truly shared.
        for step in (decay.log_error, -decay.log_error):
            bias += (
                self.slopes(decay.shared * math.exp(step), decay.spread) @ signals - values
            ) ** 2
        # One mean fits any decay exactly, so nothing would show that the fit is wrong.
        is_faint = len(self.alike) == 1 or np.abs(in_units[0]).max() < _WEAKEST_VALUE
        problems = _problems(decay, is_unchecked=values_alone and is_faint)
        return Linearised(values + offset, slopes, bias, {DECAY: decay.shared}, problems)

    def slopes(self, decay: float, spread: float = 0) -> scipy.sparse.csr_array:
        """The matrix from the means at all scales to the extrapolated outputs, for this decay."""
        weights = self._lagrange(2) * (1 + _STRETCH * self.scales[1] * min(spread, _WIDEST_SPREAD))
        for count in range(3, len(self.scales) + 1):
            weights = (weights + self._lagrange(count)) / 2
        return self._combined(weights / decay ** np.array(self.scales))

    def _lagrange(self, count: int) -> np.ndarray:
        """The weight of each scale in the value at 0 of a polynomial through the first few."""
        used = self.scales[:count]
        weights = [math.prod(x / (x - scale) for x in used if x != scale) for scale in used]
        return np.pad(weights, (0, len(self.scales) - count))

    def _shortfalls(self, decay: Decay) -> np.ndarray:
        """By what share of itself a line misses each output that decays faster than the rest."""
        ratios = np.clip(decay.own_limits / decay.shared, 0.1, 1)
        return 1 / (ratios[:, None] ** np.array(self.scales) @ self._lagrange(2)) - 1

    def _combined(self, weights: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.hstack([weight * self.plain.matrix for weight in weights], format="csr")


def _problems(decay: Decay, *, is_unchecked: bool) -> tuple[str, ...]:
    if decay.grows:
        return (
            "The signal grows with the noise, so noise makes much of it, as where the noiseless "
            "result is near zero. The error bars may be too small. Try other angles.",
        )
    if decay.shared < _LOWEST_DECAY:
        cause = f"under {_LOWEST_DECAY:.0%} of it is left"
    elif decay.spread > _WIDEST_SPREAD or decay.own_limits.min() < _LOWEST_OWN_DECAY:
        cause = "a part of it is nearly gone, as near a bad qubit or pair"
    elif is_unchecked:
        return (
            "A value that is small, or is read in one basis, does not show how fast the signal "
            "decays, so the error bars may be too small. The value that comes with a gradient is "
            "more reliable.",
        )
    else:
        return ()
    return (
        f"The signal has decayed too far to extrapolate reliably: {cause}. The error bars may be "
        "too small. Use a shorter circuit or better qubits.",
    )

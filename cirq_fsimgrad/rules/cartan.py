"""Rules of the least norm whose shifts are functions of the generator.

With the levels scaled to x in [0, 1], pair k has a weight w_k and a phase α_k(x) on each level.
The rule is exact when Σ_k w_k·sin(α_k(x) - α_k(y)) = x - y for every two levels, and has the
least norm when α_k(0) = 0, α_k(1) = π/2 and no weight is negative.
"""

import numpy as np

from cirq_fsimgrad.rules.pairs import Pair
from cirq_fsimgrad.rules.spectrum import Spectrum


def closed_form(spectrum: Spectrum) -> list[Pair]:
    """One pair for two levels, and two pairs for three or four."""
    x = (spectrum.levels[1:-1] + 1) / 2
    if not len(x):
        return _pairs(spectrum, np.ones(1), np.empty((1, 0)))
    # Two parallel chords of the unit circle, one through each point, are cut in the same ratio.
    ends = x[[0, -1]]
    direction = np.sqrt(ends.prod()) - 1j * np.sqrt((1 - ends).prod())
    direction /= abs(direction)
    points = 1 - ends + 1j * ends
    along = (points * direction.conjugate()).real
    half = np.sqrt(along**2 + 2 * ends * (1 - ends))
    reach = -along + np.array([[1, -1], [-1, 1]]) * half
    widest = half.argmax()
    weight = reach[1, widest] / (reach[1, widest] - reach[0, widest])
    phases = np.angle(points + reach * direction)
    return _pairs(spectrum, np.array([weight, 1 - weight]), phases[:, : len(x)])


def _pairs(spectrum: Spectrum, weights: np.ndarray, inner: np.ndarray) -> list[Pair]:
    """The pairs with these weights, and these phases on the inner levels."""
    phases = np.empty((len(weights), len(spectrum.levels)))
    phases[:, 0], phases[:, 1:-1], phases[:, -1] = 0, inner, np.pi / 2
    return [
        Pair(weight, row[spectrum.level_index] - np.pi / 4, spectrum.basis)
        for weight, row in zip(weights.tolist(), phases, strict=True)
    ]

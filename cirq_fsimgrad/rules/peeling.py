"""Taking one term off a generator so that half of its inner eigenvalues reach the ends.

Repeating that gives a number of terms logarithmic in the dimension, at the least norm. A bound of
this kind, for convex combinations of projections, is due to Choi and Wu.
"""

import numpy as np

from cirq_fsimgrad.rules.pairs import Pair, involution, remainder, rotated, triangle
from cirq_fsimgrad.rules.spectrum import RESOLUTION, Spectrum


def peel(spectrum: Spectrum) -> tuple[Pair, Spectrum]:
    """A term t·O and a spectrum Ω' with Ω = t·O + (1 - t)·Ω', where Ω' spans [-1, 1] too.

    t is the median depth (1 - |λ|)/2 of the inner eigenvalues. One at that depth reaches an end
    by itself. A shallower one does so on the plane that it shares with a deeper one.
    """
    values = spectrum.levels[spectrum.level_index]
    depth = (1 - np.abs(values)) / 2
    inner = depth > 0
    t = float(np.sort(depth[inner])[np.count_nonzero(inner) // 2])
    median = inner & (np.abs(depth - t) <= RESOLUTION / 4)
    shallow, deep = (
        np.array(
            spectrum.match(
                np.flatnonzero(inner & ~median & (depth < t)), np.flatnonzero(~median & (depth > t))
            ),
            dtype=int,
        )
        .reshape(-1, 2)
        .T
    )
    side = np.where(values > 0, 1.0, -1.0)
    signs = np.where(median, -side, side)
    rest = values - t * signs

    # On a plane, Ω is mean + side·half·Z, and the term is side·t times a unit vector.
    mean = (values[shallow] + values[deep]) / 2
    half = np.abs(values[shallow] - values[deep]) / 2
    angles = triangle(half, t, 1 - t - side[shallow] * mean)
    length, rest_angles = remainder(half, t, angles)
    signs[shallow], signs[deep] = side[shallow], -side[shallow]
    rest[shallow], rest[deep] = mean + side[shallow] * length, mean - side[shallow] * length
    return (
        involution(t, signs, rotated(spectrum.basis, shallow, deep, angles)),
        Spectrum(
            np.clip(rest / (1 - t), -1, 1),
            rotated(spectrum.basis, shallow, deep, rest_angles),
            spectrum.blocks,
        ),
    )

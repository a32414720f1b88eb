"""Subtracts one term from a generator so that half of its inner eigenvalues move to ±1.

An eigenvalue is inner if it is not at an end of the spectrum, which spans [-1, 1]. Repeating the
subtraction gives a rule of the least norm whose number of terms is logarithmic in the dimension. A
bound of this kind, for convex combinations of projections, is due to Choi and Wu.
"""

import numpy as np

from cirq_fsimgrad.rules.pairs import ShiftPair, involution, remainder, rotated, triangle_angle
from cirq_fsimgrad.rules.spectrum import LEVEL_TOLERANCE, Spectrum


def peel(spectrum: Spectrum) -> tuple[ShiftPair, Spectrum]:
    """Returns a term t·O and the spectrum of Ω', where Ω = t·O + (1 - t)·Ω' and Ω' spans [-1, 1].

    The depth of an eigenvalue λ is (1 - |λ|)/2, and t is the median depth of the inner ones. An
    eigenvalue at that depth moves to ±1 if O has the opposite sign there. A shallower one moves to
    ±1 when O is rotated in the plane that it shares with a deeper one.
    """
    values = spectrum.levels[spectrum.level_index]
    depth = (1 - np.abs(values)) / 2
    inner = depth > 0
    t = float(np.sort(depth[inner])[np.count_nonzero(inner) // 2])
    median = inner & (np.abs(depth - t) <= LEVEL_TOLERANCE / 4)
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
    angles = triangle_angle(half, t, 1 - t - side[shallow] * mean)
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

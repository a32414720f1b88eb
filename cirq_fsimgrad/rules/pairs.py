"""What every method produces: pairs of opposite shifts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_fsimgrad.rules.spectrum import ROUNDING


class Pair(NamedTuple):
    """Two circuits, with coefficients ±weight and shifts basis·diag(exp(∓i·phases))·basis†.

    Where the phases are a multiple of the generator's eigenvalues, `step` is that multiple.
    """

    weight: float
    phases: np.ndarray
    basis: np.ndarray
    step: float | None = None


def involution(weight: float, signs: np.ndarray, basis: np.ndarray) -> Pair:
    """The pair for a term weight·O, where O = basis·diag(signs)·basis† squares to I."""
    return Pair(abs(weight), np.copysign(np.pi / 4, weight) * signs, basis)


def rescaled(pairs: Sequence[Pair], factor: float) -> list[Pair]:
    """The pairs for a generator that is `factor` times as large."""
    return [Pair(pair.weight * factor, pair.phases, pair.basis) for pair in pairs]


def norm(pairs: Sequence[Pair]) -> float:
    """The rule's norm, over the width of a spectrum that spans [-1, 1]. At least 1."""
    return sum(abs(pair.weight) for pair in pairs)


def from_eigenbasis(diagonal: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """basis·diag(diagonal)·basis† for a diagonal of modulus 1, with its zeros made exact."""
    matrix = (basis * diagonal) @ basis.conj().T
    parts = matrix.view(float)
    parts[np.abs(parts) < ROUNDING] = 0
    return matrix


def rotated(
    basis: np.ndarray, first: np.ndarray, second: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """`basis`, turned in each plane (first, second) to diagonalise cos(angle)·Z + sin(angle)·X.

    The column `first` takes the eigenvalue +1, and `second` takes -1.
    """
    cos, sin = np.cos(angles / 2), np.sin(angles / 2)
    turned = basis.copy()
    turned[:, first] = cos * basis[:, first] + sin * basis[:, second]
    turned[:, second] = cos * basis[:, second] - sin * basis[:, first]
    return turned


def triangle(total: np.ndarray, a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
    """The angle to the Z axis of a vector of length `a` that one of length `b` takes to total·Z.

    The half-angle form keeps the sides right to rounding even when the triangle is flat.
    """
    opposite = np.maximum(b + a - total, 0) * np.maximum(b - a + total, 0)
    adjacent = (total + a + b) * np.maximum(total + a - b, 0)
    return 2 * np.arctan2(np.sqrt(opposite), np.sqrt(adjacent))


def remainder(
    total: np.ndarray, a: np.ndarray | float, angles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The length and angle of total·Z less the vector of length `a` at `angles`."""
    z, x = total - a * np.cos(angles), -a * np.sin(angles)
    return np.hypot(z, x), np.arctan2(x, z)

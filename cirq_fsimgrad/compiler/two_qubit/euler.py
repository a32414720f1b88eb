"""Converts one-qubit matrices to PhasedXZ gates."""

from __future__ import annotations

from collections.abc import Sequence

import cirq
import numpy as np

_NEGLIGIBLE = 1e-13


def exponents(unitaries: np.ndarray) -> np.ndarray:
    """Returns the x, z and axis-phase exponents of each matrix, along the last axis."""
    u = unitaries
    root = np.sqrt(u[..., 0, 0] * u[..., 1, 1] - u[..., 0, 1] * u[..., 1, 0] + 0j)
    stay, flip = u[..., 0, 0] / root, 1j * u[..., 1, 0] / root
    stay, flip = (np.where(np.abs(v) > _NEGLIGIBLE, v, 0) for v in (stay, flip))
    x = 2 * np.arctan2(np.abs(flip), np.abs(stay)) / np.pi
    z = -2 * np.angle(stay) / np.pi
    axis = np.where(flip != 0, np.angle(flip) / np.pi - z / 2, 0)
    # Rounding makes simple gates come out with simple exponents.
    return 1 - (1 - np.stack([x, z, axis], axis=-1).round(14)) % 2


def operation(qubit: cirq.Qid, values: Sequence[cirq.TParamVal]) -> cirq.Operation:
    """Returns the PhasedXZ operation with these x, z and axis-phase exponents."""
    x, z, axis = values
    return cirq.PhasedXZGate(x_exponent=x, z_exponent=z, axis_phase_exponent=axis).on(qubit)

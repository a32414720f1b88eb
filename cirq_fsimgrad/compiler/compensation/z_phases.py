"""The Z rotations that bring a pair's measured gate nearest to the ideal one."""

from __future__ import annotations

import dataclasses

import cirq
import numpy as np

from cirq_fsimgrad.calibration import FSimAngles, native_gate
from cirq_fsimgrad.calibration.angles import angles_of


@dataclasses.dataclass(frozen=True, eq=False)
class ZCorrection:
    """Rotations around each use of a native gate. They leave its errors in θ and φ.

    Attributes:
        before: The matrix on each qubit before the gate.
        after: Likewise, after it.
        infidelity: The process infidelity of the measured gate to the ideal one.
        remaining: The same, with the rotations multiplied in.
    """

    before: np.ndarray
    after: np.ndarray
    infidelity: float
    remaining: float

    def applied(self, layers: np.ndarray) -> np.ndarray:
        """The one-qubit gates around ideal native gates, by version and layer, corrected."""
        corrected = layers.copy()
        corrected[:, :-1] = self.before @ corrected[:, :-1]
        corrected[:, 1:] = corrected[:, 1:] @ self.after
        return corrected


def z_correction(measured: np.ndarray, gate: str) -> ZCorrection:
    """Undoes ζ, χ and γ, and the part of the error in φ that is a rotation of each qubit."""
    ideal = cirq.unitary(native_gate(gate))
    nominal = angles_of(ideal, FSimAngles(0, 0))
    actual = angles_of(measured, nominal)
    common = actual.gamma - nominal.gamma + (actual.phi - nominal.phi) / 2
    zeta, chi = actual.zeta - nominal.zeta, actual.chi - nominal.chi
    before, after = (
        np.array([np.diag([1, np.exp(0.5j * (common + sign * odd))]) for sign in (-1, 1)])
        for odd in (zeta + chi, zeta - chi)
    )
    corrected = np.kron(*after) @ measured @ np.kron(*before)
    return ZCorrection(before, after, _infidelity(measured, ideal), _infidelity(corrected, ideal))


def _infidelity(a: np.ndarray, b: np.ndarray) -> float:
    return max(0.0, 1 - abs(np.vdot(a, b) / len(a)) ** 2)

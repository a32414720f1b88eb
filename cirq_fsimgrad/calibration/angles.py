"""The five angles of an excitation-preserving gate."""

from __future__ import annotations

import dataclasses
import itertools
import math
import numbers

import cirq
import numpy as np

ANGLES = ("theta", "phi", "zeta", "chi", "gamma")
STDERRS = tuple(f"{name}_stderr" for name in ANGLES)


@dataclasses.dataclass(frozen=True)
class FSimAngles:
    """The absolute angles of one pair's gate, in radians, as `cirq.PhasedFSimGate` defines them.

        [[1, 0,                      0,                      0            ],
         [0,    exp(-iγ-iζ) cos θ,   -i exp(-iγ+iχ) sin θ,   0            ],
         [0, -i exp(-iγ-iχ) sin θ,      exp(-iγ+iζ) cos θ,   0            ],
         [0, 0,                      0,                      exp(-2iγ-iφ)]]

    Each `*_stderr` is that angle's standard error, or None where it is not known.
    """

    theta: float
    phi: float
    zeta: float = 0.0
    chi: float = 0.0
    gamma: float = 0.0
    _: dataclasses.KW_ONLY
    theta_stderr: float | None = None
    phi_stderr: float | None = None
    zeta_stderr: float | None = None
    chi_stderr: float | None = None
    gamma_stderr: float | None = None

    def __post_init__(self) -> None:
        for name in ANGLES + STDERRS:
            value = getattr(self, name)
            if value is None and name in STDERRS:
                continue
            if isinstance(value, bool) or not isinstance(value, numbers.Real):
                raise TypeError(f"{name} must be a real number of radians, got {value!r}.")
            if not math.isfinite(value):
                raise ValueError(f"{name} must be finite, got {value}.")
            if name in STDERRS and value < 0:
                raise ValueError(f"{name} cannot be negative, got {value}.")
            object.__setattr__(self, name, float(value) + 0.0)  # Adding 0.0 turns -0.0 into 0.0.

    def to_gate(self) -> cirq.PhasedFSimGate:
        """The gate with these angles."""
        return cirq.PhasedFSimGate(**{name: getattr(self, name) for name in ANGLES})

    def swapped(self) -> FSimAngles:
        """The same physical gate with its qubits named in the other order."""
        return dataclasses.replace(self, zeta=-self.zeta, chi=-self.chi)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in known_fields(self).items())
        return f"cirq_fsimgrad.FSimAngles({fields})"


def known_fields(angles: FSimAngles) -> dict[str, float]:
    """The five angles and those of their standard errors that are known, by name."""
    return {name: value for name, value in vars(angles).items() if value is not None}


def wrap(angle: float) -> float:
    """The equal angle in [-π, π]."""
    return math.remainder(angle, math.tau)


def nearest_equivalent(angles: FSimAngles, ideal: FSimAngles) -> FSimAngles:
    """Of all the angles that give the same matrix, those with θ and then the phases nearest ideal.

    Adding π to χ negates θ, adding π to ζ reflects θ about π/2, and adding π to all three phases
    changes nothing.
    """
    candidates = []
    for negate, reflect, turn in itertools.product((0, 1), repeat=3):
        theta = -angles.theta if negate else angles.theta
        theta = math.pi - theta if reflect else theta
        candidates.append(
            dataclasses.replace(
                angles,
                theta=ideal.theta + wrap(theta - ideal.theta),
                phi=ideal.phi + wrap(angles.phi - ideal.phi),
                zeta=wrap(angles.zeta + math.pi * (reflect + turn)),
                chi=wrap(angles.chi + math.pi * (negate + turn)),
                gamma=wrap(angles.gamma + math.pi * turn),
            )
        )
    least = min(abs(c.theta - ideal.theta) for c in candidates)
    # A phase counts for as much as the matrix entries that carry it.
    return min(
        (c for c in candidates if abs(c.theta - ideal.theta) < least + 1e-9),
        key=lambda c: (
            (c.zeta * math.cos(c.theta)) ** 2 + (c.chi * math.sin(c.theta)) ** 2 + c.gamma**2
        ),
    )


def angles_of(unitary: np.ndarray, ideal: FSimAngles) -> FSimAngles:
    """The angles nearest `ideal` of an excitation-preserving unitary whose first entry is 1."""
    gamma = -np.angle(np.linalg.det(unitary[1:3, 1:3])) / 2
    stay = unitary[2, 2] * np.exp(1j * gamma)
    hop = 1j * unitary[1, 2] * np.exp(1j * gamma)
    angles = FSimAngles(
        theta=math.atan2(abs(hop), abs(stay)),
        phi=float(-np.angle(unitary[3, 3]) - 2 * gamma),
        zeta=float(np.angle(stay)) if abs(stay) > 1e-14 else 0.0,
        chi=float(np.angle(hop)) if abs(hop) > 1e-14 else 0.0,
        gamma=float(gamma),
    )
    return nearest_equivalent(angles, ideal)

"""Checks a rule against the identity that defines it."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from cirq_fsimgrad.rules.matrices import as_hermitian, normalised

TOLERANCE = 1e-9
"""The largest residual of a rule, relative to the size of its generator."""

_PROBES = 4


@functools.cache
def _probes(size: int, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns fixed pseudo-random kets and bras, whose entries all have a modulus near 1."""
    rng = np.random.default_rng(size)
    shape = 2, size, _PROBES
    turns = rng.integers(2, size=shape) / 2 if real else rng.random(shape)
    kets, bras = rng.uniform(0.5, 1.5, shape) * np.exp(2j * np.pi * turns)
    return (kets.real, bras.real) if real else (kets, bras)


def residual(omega: np.ndarray, coefficients: np.ndarray, shifts: np.ndarray, real: bool) -> float:
    """Returns the largest entry of Σ c·SρS† + i[Ω, ρ] for a few ρ = |u⟩⟨v|, relative to Ωρ.

    The residual is a polynomial in u and v, so unless it vanishes for every ρ it vanishes for
    almost none. That costs K·d² operations, where the whole superoperator would cost K·d⁴.

    If `real`, ρ is real and only the residual's real part counts. ρ is not symmetric even then:
    a real state that entangles the gate's qubits with others has blocks that are not.
    """
    kets, bras = _probes(len(omega), real)
    omega_kets, omega_bras = omega @ kets, omega @ bras
    left = np.concatenate([coefficients[:, None, None] * (shifts @ kets), [1j * omega_kets, kets]])
    right = np.concatenate([shifts @ bras, [bras, 1j * omega_bras]])
    error = left.transpose(2, 1, 0) @ right.conj().transpose(2, 0, 1)
    scale = max(1.0, np.abs(omega_kets).max())
    return float(np.abs(error.real if real else error).max() / scale)


def require_imaginary(unit: np.ndarray) -> None:
    """Raises ValueError unless a generator from `normalised` generates a real rotation."""
    if (largest := np.abs(unit.real).max()) > TOLERANCE / 100:
        raise ValueError(
            "assume_real=True needs a real rotation, whose generator is imaginary up to a multiple "
            f"of the identity, but this one has a real part of relative size {largest:.2g}. "
            "Leave assume_real off."
        )


def check_rule(
    omega: ArrayLike, coefficients: ArrayLike, shifts: ArrayLike, *, assume_real: bool = False
) -> None:
    """Checks that Σ c_k·S_k ρ S_k† = -i[Ω, ρ] for every ρ. The shifts' global phases are free.

    There must be at least one shift. With `assume_real` it need hold only between real states and
    real observables.

    Raises:
        ValueError: A shift is not unitary, or the rule misses by more than 1e-9 of Ω's size.
    """
    unit, scale, _ = normalised(as_hermitian(omega))
    size = len(unit)
    weights, matrices = np.asarray(coefficients, dtype=float), np.asarray(shifts, dtype=complex)
    for k, shift in enumerate(matrices):
        if not np.abs(shift @ shift.conj().T - np.eye(size)).max() <= 10 * TOLERANCE:
            raise ValueError(f"A rule's shifts must be unitary, but shift {k} is not.")
    if assume_real:
        require_imaginary(unit)
    # Where Ω all but vanishes, the rounding of the rule's own terms sets the scale.
    reference = max(scale, 1e-5 * np.abs(weights).sum())
    if not reference:
        return
    error = residual(unit * (scale / reference), weights / reference, matrices, assume_real)
    if not error <= TOLERANCE:
        raise ValueError(
            "The shift rule does not give the derivative: Σ c·SρS† misses -i[Ω, ρ] by "
            f"{error:.2g} of Ω's size. Check the coefficients' signs and chain-rule factors, and "
            "that the gate is exp(-iG)."
        )

"""Gates on three or more qubits as products of rotations about Pauli strings.

A processor can run such a gate in few native gates, and the same gates serve any angles.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping

import cirq
import numpy as np
import scipy.linalg

from cirq_fsimgrad.gates import EvolutionGate
from cirq_fsimgrad.models.matrices import equal_up_to_phase
from cirq_fsimgrad.rules.paulis import PAULIS, pauli_coefficients, pauli_letters

PauliLetters = tuple[int, ...]
"""A Pauli string, with 0 to 3 for I, X, Y and Z on each of a gate's qubits."""

Rotations = Mapping[tuple[int, PauliLetters], float]
"""The angle θ of each factor exp(-iθP), by its stage and its string P.

Lower stages act first, and the strings of one stage commute.
"""

MAX_TERMS = 64
"""The most commuting Pauli rotations that one gate may take."""

_NEGLIGIBLE = 1e-12
_SMALL_EXPONENT = 1 / 16
"""At this exponent, no phase of a common `EigenGate` has wrapped around the circle."""


@dataclasses.dataclass(frozen=True, eq=False)
class RotationProduct(cirq.Gate):
    """A shifted gate that tells the compiler which rotations it is made of."""

    rotations: Rotations

    def _num_qubits_(self) -> int:
        return len(next(iter(self.rotations))[1])

    def _unitary_(self) -> np.ndarray:
        product = np.eye(2 ** self._num_qubits_(), dtype=complex)
        for (_, string), angle in sorted(self.rotations.items()):
            product = np.cos(angle) * product - 1j * np.sin(angle) * matrix_of(string) @ product
        return product

    def __pow__(self, power: object) -> RotationProduct:
        if power != -1:
            return NotImplemented
        return RotationProduct({(-k, string): -a for (k, string), a in self.rotations.items()})


def rotations_of(gate: cirq.Gate | None, unitary: np.ndarray) -> Rotations | None:
    """The gate's rotations, if it knows them or they are few and commute."""
    if isinstance(gate, RotationProduct):
        return gate.rotations
    if isinstance(gate, EvolutionGate) and (terms := commuting_terms(gate.generator)) is not None:
        return {(0, string): gate.tau * weight for string, weight in terms.items()}
    if (terms := commuting_terms(_exponent(gate, unitary))) is None:
        return None
    return {(0, string): angle for string, angle in terms.items()}


def commuting_terms(hamiltonian: np.ndarray) -> dict[PauliLetters, float] | None:
    """The Pauli expansion without the identity, if it has few terms and they commute."""
    terms = pauli_terms(hamiltonian)
    return terms if len(terms) <= MAX_TERMS and all_commute(terms) else None


def pauli_terms(hamiltonian: np.ndarray) -> dict[PauliLetters, float]:
    """The Pauli expansion of a Hermitian matrix, without the identity."""
    # The radix fixes the rounding, which decides between equivalent one-qubit gates later on.
    coefficients = pauli_coefficients(hamiltonian, radix=2).real
    size = np.abs(coefficients)
    x, z = np.nonzero(size > _NEGLIGIBLE * max(size.max(), 1))
    strings = map(tuple, pauli_letters(x, z, len(hamiltonian).bit_length() - 1).tolist())
    terms = dict(zip(strings, coefficients[x, z].tolist(), strict=True))
    return {string: terms[string] for string in sorted(terms) if any(string)}


def anticommute(first: PauliLetters, second: PauliLetters) -> bool:
    """Whether two strings anticommute. Otherwise they commute."""
    return sum(0 != p != q != 0 for p, q in zip(first, second, strict=True)) % 2 == 1


def all_commute(strings: Iterable[PauliLetters]) -> bool:
    """Whether every two of the strings commute."""
    return not any(itertools.starmap(anticommute, itertools.combinations(strings, 2)))


def times(first: PauliLetters, second: PauliLetters) -> PauliLetters:
    """The product of two strings, without its phase."""
    return tuple(p ^ q for p, q in zip(first, second, strict=True))


def matrix_of(string: PauliLetters) -> np.ndarray:
    """The matrix of a string."""
    return functools.reduce(np.kron, PAULIS[list(string)])


def _exponent(gate: cirq.Gate | None, unitary: np.ndarray) -> np.ndarray:
    """A matrix H with exp(-iH) the gate up to a phase, with as few Pauli terms as can be told."""
    if isinstance(gate, cirq.EigenGate) and (exponent := float(gate.exponent)):
        # The logarithm of a small power has the same terms whatever the gate's own exponent.
        power = _SMALL_EXPONENT / exponent
        if (small := cirq.unitary(cirq.pow(gate, power, None), None)) is not None:
            scaled = _logarithm(small) / power
            if equal_up_to_phase(scipy.linalg.expm(-1j * scaled), unitary):
                return scaled
    return _logarithm(unitary)


def _logarithm(unitary: np.ndarray) -> np.ndarray:
    triangle, vectors = scipy.linalg.schur(unitary, output="complex")
    angles = np.angle(np.diag(triangle))
    # Cut the circle in its widest gap, so that equal eigenvalues get equal logarithms.
    ordered = np.sort(angles)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    angles = (angles - (ordered + gaps / 2)[np.argmax(gaps)]) % (2 * np.pi)
    return -(vectors * (angles - angles.mean())) @ vectors.conj().T

"""The invariants of two-qubit gates, for stacks of matrices.

In the magic basis a pair of one-qubit gates is a real rotation, and exp(i(x·XX + y·YY + z·ZZ)) is
diagonal with the phases (x+y-z, x-y+z, -x+y+z, -x-y-z). So two gates M of determinant 1 differ by
one-qubit gates exactly when their MᵀM have the same eigenvalues exp(2i·phase), up to one sign.
Phases are kept in the one order that descends, sums to zero and spans at most π.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cirq_fsimgrad.rules.paulis import PAULIS

_MAGIC = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / np.sqrt(2)
_SIGNS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [-1, 1, 1, -1]])
_UNITS = PAULIS * np.array([1, 1j, 1j, 1j])[:, None, None]
_ROTATIONS = np.array(
    [[(_MAGIC.conj().T @ np.kron(a, b) @ _MAGIC).real for b in _UNITS] for a in _UNITS]
)
_SWAP = np.eye(4)[[0, 2, 1, 3]]
_FIRST, _SECOND = np.triu_indices(4, 1)


def dagger(matrices: np.ndarray) -> np.ndarray:
    """Returns the conjugate transpose of each matrix."""
    return matrices.conj().mT


def reversed_qubits(matrices: np.ndarray) -> np.ndarray:
    """Returns the same two-qubit gates, with their qubits named in the other order."""
    return _SWAP @ matrices @ _SWAP


def on_pair(matrices: np.ndarray, qubits: Sequence[object], pair: Sequence[object]) -> np.ndarray:
    """Returns gates on one or both qubits of `pair` as matrices on the pair."""
    if len(qubits) == 1:
        matrices = np.kron(matrices, np.eye(2))
    return matrices if qubits[0] == pair[0] else reversed_qubits(matrices)


def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the largest difference between entries, once the global phases are matched."""
    overlap = np.sum(b.conj() * a, axis=(-2, -1), keepdims=True)
    return np.abs(a - b * np.exp(1j * np.angle(overlap))).max(axis=(-2, -1))


def to_magic(unitaries: np.ndarray) -> np.ndarray:
    """Returns the gates in the magic basis, scaled to determinant 1."""
    matrices = dagger(_MAGIC) @ unitaries @ _MAGIC
    return matrices * np.exp(-0.25j * np.angle(np.linalg.det(matrices)))[..., None, None]


def rotation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the product of two one-qubit gates in the magic basis, where it is a real rotation.

    Each gate is a unit quaternion: its coefficients of I, iX, iY and iZ.
    """
    outer = first[..., :, None] * second[..., None, :]
    return np.tensordot(outer, _ROTATIONS, axes=2)


def factors(rotations: np.ndarray) -> np.ndarray:
    """Splits each real rotation (..., 4, 4) into the matrices of its two gates (..., 2, 2, 2)."""
    outer = np.tensordot(rotations, _ROTATIONS, axes=([-2, -1], [2, 3]))
    row = np.argmax(np.sum(outer**2, axis=-1), axis=-1)
    second = np.take_along_axis(outer, row[..., None, None], axis=-2)[..., 0, :]
    quaternions = np.stack([(outer @ second[..., None])[..., 0], second], axis=-2)
    quaternions /= np.linalg.norm(quaternions, axis=-1, keepdims=True)
    return np.tensordot(quaternions, _UNITS, axes=1)


def phases(magic: np.ndarray) -> np.ndarray:
    """Returns the four phases of each gate, which must be given in the magic basis."""
    return _ordered(np.angle(np.linalg.eigvals(magic.mT @ magic)) / 2)[0]


def eigensystem(magic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the phases of each gate M, and real eigenvectors of MᵀM as columns."""
    symmetric = magic.mT @ magic
    half = np.angle(np.linalg.eigvals(symmetric)) / 2
    # Projecting the eigenvalues on a line gives a real problem. Two of them collide on the line
    # that bisects them, so take the line furthest from every bisector.
    bisectors = np.sort((half[:, _FIRST] + half[:, _SECOND]) % np.pi, axis=1)
    gaps = np.diff(bisectors, axis=1, append=bisectors[:, :1] + np.pi)
    line = (bisectors + gaps / 2)[np.arange(len(gaps)), np.argmax(gaps, axis=1)]
    vectors = np.linalg.eigh((symmetric * np.exp(-1j * line)[:, None, None]).real)[1]
    values, order = _ordered(np.angle(np.sum(vectors * (symmetric @ vectors), axis=1)) / 2)
    return values, np.take_along_axis(vectors, order[:, None, :], axis=2)


def twin(values: np.ndarray) -> np.ndarray:
    """Returns the phases of i·M from those of M. It is the same gate, but MᵀM changes sign."""
    return values[..., [2, 3, 0, 1]] + np.array([1, 1, -1, -1]) * np.pi / 2


def coordinates(values: np.ndarray) -> np.ndarray:
    """Returns the point (x, y, z) of the Weyl chamber, π/4 ≥ x ≥ y ≥ |z|, with these phases."""
    beyond = values[..., :1] + values[..., 1:2] > np.pi / 2
    return np.where(beyond, twin(values), values) @ _SIGNS.T / 4


def phases_at(points: np.ndarray) -> np.ndarray:
    """Returns the phases of exp(i(x·XX + y·YY + z·ZZ)), for any x, y and z."""
    return _ordered((points @ _SIGNS + np.pi / 2) % np.pi - np.pi / 2)[0]


def _ordered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Puts rows of phases from [-π/2, π/2] in the standard order, and gives the permutation."""
    rank = np.argsort(np.argsort(-values, axis=1), axis=1)
    excess = np.rint(values.sum(axis=1, keepdims=True) / np.pi)
    values = values - np.pi * (rank < excess) + np.pi * (rank >= 4 + excess)
    order = np.argsort(-values, axis=1)
    return np.take_along_axis(values, order, axis=1), order

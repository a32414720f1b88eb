"""Circuits of fixed shape for gates on three or more qubits, using coupled pairs only.

The versions of a wide gate are the gate itself and its shifted copies, which must all compile to
the same shape. A network is a list of one- and two-qubit gates, each given as (positions,
matrices). The positions index the wide gate's qubits. There is one matrix for each version, or a
single matrix if all versions share it.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import cirq
import numpy as np
import scipy.linalg

from cirq_fsimgrad.compiler import weyl
from cirq_fsimgrad.models.matrices import embed
from cirq_fsimgrad.rules.paulis import pauli_coefficients, pauli_letters, walsh_transform

Network = list[tuple[tuple[int, ...], np.ndarray]]
Terms = Mapping[tuple[int, ...], np.ndarray]
"""Each version's coefficient of each Pauli string, whose letters I, X, Y, Z are 0 to 3."""

_I, _X, _Y, _Z = range(4)
_NEGLIGIBLE_ANGLE = 1e-12
_CNOT = cirq.unitary(cirq.CNOT)[None]
_TO_Z = {_X: cirq.unitary(cirq.H)[None], _Y: cirq.unitary(cirq.X**0.5)[None]}


def pauli_terms(hamiltonians: np.ndarray) -> Terms:
    """Returns the Pauli expansion of a stack of Hermitian matrices, without the identity."""
    width = hamiltonians.shape[1].bit_length() - 1
    # The radix fixes the rounding, which decides between equivalent one-qubit gates later on.
    coefficients = pauli_coefficients(hamiltonians, radix=2).real
    x, z = np.nonzero(np.abs(coefficients).max(axis=0) > _NEGLIGIBLE_ANGLE)
    strings = map(tuple, pauli_letters(x, z, width).tolist())
    terms = dict(zip(strings, coefficients[:, x, z].T, strict=True))
    return {string: terms[string] for string in sorted(terms) if any(string)}


def commute(terms: Terms) -> bool:
    """Returns whether all the Pauli strings commute with each other."""
    return all(
        sum(_I != p != q != _I for p, q in zip(a, b, strict=True)) % 2 == 0
        for a, b in itertools.combinations(terms, 2)
    )


def ladders(terms: Terms, coupled: np.ndarray) -> Network | None:
    """Returns a network for exp(-i·terms), where the Pauli strings commute.

    For each string, a tree of CNOTs gathers its parity on one qubit, which is then rotated about Z.
    `coupled[i, j]` says whether a gate can act on positions i and j. The result is None if the
    coupled pairs do not connect the qubits of some string.
    """
    network: Network = []
    for string, angles in terms.items():
        support = [i for i, letter in enumerate(string) if letter]
        root = support[len(support) // 2]
        if (parents := _tree(root, support, coupled)) is None:
            return None
        gather, holding = _to_z(string), set(support)
        for child, parent in reversed(parents.items()):
            if parent not in holding:
                # This cancels the bit of a qubit that the parity only passes through.
                gather.append(((parent, child), _CNOT))
                holding.add(parent)
            gather.append(((child, parent), _CNOT))
        network += [*gather, ((root,), _rz(angles)), *_inverse(gather)]
    return network


def sweep(terms: Terms, line: Sequence[int]) -> Network | None:
    """Returns a network of eight CNOTs for exp(-i·terms) on three qubits in a line.

    The CNOTs bring each of the seven parities onto some qubit in turn, where it is rotated. That
    needs one basis for all the strings, so the result is None if two of them put different Paulis
    on the same qubit.
    """
    letters = [max((string[i] for string in terms), default=_I) for i in range(3)]
    if any(string[i] not in (_I, letters[i]) for string in terms for i in range(3)):
        return None
    pending = {frozenset(np.flatnonzero(s).tolist()): angles for s, angles in terms.items()}
    parity = {i: frozenset([i]) for i in line}
    network = _to_z(letters)
    for control, target in list(itertools.pairwise(line)) * 4:
        network += [((i,), _rz(pending.pop(parity[i]))) for i in line if parity[i] in pending]
        network.append(((control, target), _CNOT))
        parity[target] ^= parity[control]
    return network + _inverse(_to_z(letters))


def shannon(unitaries: np.ndarray, line: Sequence[int]) -> Network:
    """Returns a network for any three-qubit gates on a line, by the quantum Shannon decomposition.

    That is four gates on the line's last two qubits, and between them three rotations of its first
    qubit by angles that depend on those two (Shende, Bullock and Markov, quant-ph/0406176).
    """
    axes = [0, *(1 + i for i in line), *(4 + i for i in line)]
    versions = []
    for unitary in unitaries.reshape(-1, *[2] * 6).transpose(axes).reshape(-1, 8, 8):
        last, angles, first = scipy.linalg.cossin(unitary, 4, 4, separate=True)
        versions.append([*_demultiplex(*first), angles, *_demultiplex(*last)])
    parts = [np.array(part) for part in zip(*versions, strict=True)]
    network: Network = [((line[1], line[2]), parts[0])]
    for letter, angles, following in zip((_Z, _Y, _Z), parts[1::2], parts[2::2], strict=True):
        strings = np.array([(letter, b, c) for b in (_I, _Z) for c in (_I, _Z)])
        keys = map(tuple, strings[:, np.argsort(line)].tolist())
        network += sweep(dict(zip(keys, walsh_transform(angles).T / 4, strict=True)), line) or []
        network.append(((line[1], line[2]), following))
    return network


def fuse(network: Network) -> Network:
    """Multiplies together each run of gates that stays within one pair."""
    fused: Network = []
    latest: dict[int, int] = {}
    for positions, matrices in network:
        index = latest.get(positions[0])
        if index is None or any(latest.get(p) != index for p in positions):
            latest.update(dict.fromkeys(positions, len(fused)))
            fused.append((positions, matrices))
        else:
            host, product = fused[index]
            within = [host.index(p) for p in positions]
            fused[index] = host, np.array([embed(m, within, len(host)) for m in matrices]) @ product
    return fused


def _demultiplex(zero: np.ndarray, one: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns W, a and V with zero = V·exp(-ia)·W and one = V·exp(ia)·W, where a is diagonal."""
    triangle, vectors = scipy.linalg.schur(zero @ weyl.dagger(one), output="complex")
    angles = -np.angle(np.diag(triangle)) / 2
    return np.exp(-1j * angles)[:, None] * weyl.dagger(vectors) @ one, angles, vectors


def _tree(root: int, support: Sequence[int], coupled: np.ndarray) -> dict[int, int] | None:
    """Grows a small tree of coupled pairs from `root` until it includes all of `support`.

    Returns:
        The parent of each node but the root, with parents listed before their children, or None if
        there is no such tree.
    """
    parents: dict[int, int] = {}
    while missing := set(support) - {root, *parents}:
        paths = [[node] for node in reversed([root, *parents])]
        seen = {root, *parents}
        for path in paths:
            if path[-1] in missing:
                parents.update((child, parent) for parent, child in itertools.pairwise(path))
                break
            new = [n for n in np.flatnonzero(coupled[path[-1]]).tolist() if n not in seen]
            seen.update(new)
            paths += [[*path, node] for node in new]
        else:
            return None
    return parents


def _to_z(letters: Sequence[int]) -> Network:
    """Returns the one-qubit gates that turn each X or Y of a Pauli string into Z."""
    return [((i,), _TO_Z[letter]) for i, letter in enumerate(letters) if letter in _TO_Z]


def _rz(angles: np.ndarray) -> np.ndarray:
    return np.exp(-1j * angles[:, None] * np.array([1, -1]))[:, :, None] * np.eye(2)


def _inverse(network: Network) -> Network:
    return [(positions, weyl.dagger(matrices)) for positions, matrices in reversed(network)]

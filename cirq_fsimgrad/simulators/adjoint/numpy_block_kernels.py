"""The `BlockKernels` in NumPy, which take all the points of a batch at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cirq_fsimgrad.circuits.factored_gates import FIXED
from cirq_fsimgrad.simulators.adjoint.blocks import Blocks
from cirq_fsimgrad.simulators.spaces import AmplitudeGroups, submasks

_AMPLITUDES = 2**13
"""Taken at a time, so that temporaries stay in cache."""


def matrices(blocks: Blocks, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    work, data = np.empty((len(angles), blocks.length), complex), blocks.data
    factors = blocks.factors.tolist()
    for n, place, first, last in blocks.blocks.tolist():
        size, product = n * n, None
        for column, at, generator in factors[first:last]:
            matrix = data[at : at + size].reshape(n, n)
            if column != FIXED:
                if wanted[column]:
                    seen = matrix if product is None else product.conj().mT @ matrix @ product
                    work[:, generator : generator + size] = seen.reshape(-1, size)
                if not angles[:, column].any():
                    continue
                into, back = data[at + size : at + 3 * size].reshape(2, n, n)
                turns = angles[:, column, None] * data[at + 3 * size : at + 3 * size + n]
                matrix = back @ (np.exp(-1j * turns)[:, :, None] * into)
            product = matrix if product is None else matrix @ product
        product = np.eye(n) if product is None else product
        work[:, place : place + size] = product.reshape(-1, size)
        work[:, place + size : place + 2 * size] = product.conj().mT.reshape(-1, size)
    return work


def apply_block(
    matrices: np.ndarray,
    groups: AmplitudeGroups,
    kets: np.ndarray,
    bras: np.ndarray | None = None,
    differentiate: bool = False,
) -> np.ndarray:
    transitions = np.zeros(matrices.shape, complex)
    for index in _indices(groups, matrices.shape[1]):
        ket = _applied(matrices, kets, index)
        if bras is not None:
            bra = _applied(matrices, bras, index)
            if differentiate:
                transitions += bra.conj() @ ket.mT
    return transitions.reshape(len(kets), -1)


def apply_matrix(matrix: np.ndarray, groups: AmplitudeGroups, state: np.ndarray) -> None:
    apply_block(matrix[None], groups, state[None])


def _applied(matrices: np.ndarray, states: np.ndarray, index: np.ndarray) -> np.ndarray:
    part = states.take(index, axis=1)
    part = matrices * part if len(index) == 1 else matrices @ part
    if len(states) == 1:
        states[0][index] = part[0]
    else:
        states[:, index] = part
    return part


def _indices(groups: AmplitudeGroups, n: int) -> Iterator[np.ndarray]:
    """The places of the amplitudes, a column for each group, in parts."""
    table = groups.table.reshape(-1, n).T
    if not groups.spread:
        count = max(1, _AMPLITUDES // n)
        for first in range(0, table.shape[1], count):
            yield table[:, first : first + count].astype(np.intp, order="C")
        return
    offsets, count = submasks(groups.spread), max(1, _AMPLITUDES // groups.length)
    table = table.astype(np.intp, order="C")
    for first in range(0, len(offsets), count):
        yield (offsets[first : first + count, None] + table[:, None]).reshape(n, -1)

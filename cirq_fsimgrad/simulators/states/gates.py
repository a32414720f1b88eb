"""Applies plain matrices to the states of a space, by whichever kernel is quickest."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from cirq_fsimgrad.rules.matrices import block_labels
from cirq_fsimgrad.simulators.kernels import Kernels
from cirq_fsimgrad.simulators.states.spaces import Space

_CALL_WORK = 2**12
"""Calling a kernel for one more block takes as long as this many multiplications."""

Gate = Callable[[np.ndarray], None]
"""Changes states, which are the rows of an array, in place."""

Overlaps = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From bras and kets to ⟨bra|M|ket⟩ for some matrices M, with shape (states, matrices)."""


def gate_on(space: Space, kernels: Kernels, matrix: np.ndarray, bits: tuple[int, ...]) -> Gate:
    """Returns a function that applies a matrix, unitary or not, that keeps the space."""
    matrix = np.array(matrix, complex, order="C")
    if not space.particle_counts and len(bits) <= kernels.DENSE_BITS:
        return functools.partial(kernels.apply_dense, matrix, bits)
    blocks = [
        (matrix.take(entries)[None], states)
        for states, entries in _blocks(block_labels(matrix).tobytes())
        if len(states) > 1 or matrix[states[0], states[0]] != 1
    ]
    if not space.particle_counts and space.dimension * len(matrix) < _CALL_WORK * (len(blocks) - 1):
        blocks = [(matrix[None], tuple(range(len(matrix))))]

    def apply(kets: np.ndarray) -> None:
        for block, states in blocks:
            kernels.apply_block(block, space.groups(bits, states), kets)

    return apply


def overlaps_on(
    space: Space, kernels: Kernels, matrices: np.ndarray, bits: tuple[int, ...]
) -> Overlaps:
    """Returns the function for these matrices. A single bra or ket is paired with all others."""
    flat = matrices.reshape(len(matrices), -1)
    blocks = [
        (part, states)
        for states, entries in _blocks(block_labels(np.abs(matrices).sum(axis=0)).tobytes())
        if (part := flat[:, entries.ravel()]).any()
    ]

    def overlaps(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
        found = np.zeros((max(len(bras), len(kets)), len(matrices)), complex)
        for part, states in blocks:
            sums = kernels.transitions(len(states), space.groups(bits, states), bras, kets)
            found += np.vecdot(
                part.conj(), sums[:, None]
            )  # It rounds alike for any number of rows.
        return found

    return overlaps


@functools.lru_cache(maxsize=256)
def _blocks(labels: bytes) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Returns the basis states of each block, and the places of its entries in the flat matrix."""
    label_of = np.frombuffer(labels, int)
    blocks = [np.flatnonzero(label_of == label) for label in np.unique(label_of)]
    return [(tuple(each.tolist()), each[:, None] * len(label_of) + each) for each in blocks]

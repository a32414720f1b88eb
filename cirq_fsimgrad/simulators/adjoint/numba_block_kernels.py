"""The `BlockKernels` in Numba. The threads share the gates of a large state."""

from __future__ import annotations

import functools

import numpy as np

from cirq_fsimgrad.simulators.adjoint.blocks import Blocks
from cirq_fsimgrad.simulators.adjoint.numba_blocks import run_chunks
from cirq_fsimgrad.simulators.adjoint.numba_matrices import fill_matrices
from cirq_fsimgrad.simulators.spaces import AmplitudeGroups
from cirq_fsimgrad.simulators.threads import in_threads

_THREADED_FROM = 2**19
"""The size of a state from which one gate is worth sharing among threads."""

_PARTS = 8
"""It is then cut into this many parts, so that the rounding does not depend on the cores."""


def matrices(blocks: Blocks, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    work = np.empty((len(angles), blocks.length + blocks.largest**2), complex)
    for row, own in enumerate(work):
        fill_matrices(*blocks[:3], angles, row, False, wanted, own, blocks.length)
    return work


def apply_block(
    matrices: np.ndarray,
    groups: AmplitudeGroups,
    kets: np.ndarray,
    bras: np.ndarray | None = None,
    differentiate: bool = False,
) -> np.ndarray:
    n, shape = matrices.shape[1], (0, groups.length, groups.spread, groups.stride)
    parts = _PARTS if kets.shape[1] >= _THREADED_FROM else 1
    transitions = np.empty((parts, len(kets), n * n), complex)
    others, with_bra = (kets, False) if bras is None else (bras, True)

    def run(part: int) -> None:
        chunks = groups.chunks * part // parts, groups.chunks * (part + 1) // parts
        spare = np.empty(2 * n, complex)
        for m, ket, bra, out in zip(matrices, kets, others, transitions[part], strict=True):
            where = groups.table, shape, chunks
            run_chunks(n, m.ravel(), 0, *where, ket, bra, with_bra, differentiate, out, spare)

    in_threads([functools.partial(run, part) for part in range(parts)])
    return transitions.sum(axis=0) if differentiate else transitions[0]


def apply_matrix(matrix: np.ndarray, groups: AmplitudeGroups, state: np.ndarray) -> None:
    if len(state) >= _THREADED_FROM:
        apply_block(matrix[None], groups, state[None])
        return
    table, length, chunks, spread, stride = groups
    where, spare = (
        (table, (0, length, spread, stride), (0, chunks)),
        np.empty(2 * len(matrix), complex),
    )
    run_chunks(len(matrix), matrix.ravel(), 0, *where, state, state, False, False, spare, spare)

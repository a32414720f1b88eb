"""The `BlockKernels` in Numba, and the whole adjoint method for packed cones in one call."""

from __future__ import annotations

import functools

import numpy as np

from cirq_fsimgrad.backends.simulator.adjoint.blocks import Blocks
from cirq_fsimgrad.backends.simulator.adjoint.numba_blocks import run_chunks
from cirq_fsimgrad.backends.simulator.adjoint.numba_matrices import fill_matrices
from cirq_fsimgrad.backends.simulator.simd import compiled, entry
from cirq_fsimgrad.backends.simulator.spaces import Groups
from cirq_fsimgrad.backends.simulator.threads import in_threads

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
    groups: Groups,
    kets: np.ndarray,
    bras: np.ndarray | None = None,
    differentiate: bool = False,
) -> np.ndarray:
    n, shape = matrices.shape[1], (0, groups.length, groups.spread, groups.stride)
    parts = _PARTS if kets.shape[1] >= _THREADED_FROM else 1
    transitions = np.empty((parts, len(kets), n * n), complex)
    others, states = (kets, 1) if bras is None else (bras, 2)

    def run(part: int) -> None:
        chunks = groups.chunks * part // parts, groups.chunks * (part + 1) // parts
        spare = np.empty(2 * n, complex)
        for m, ket, bra, out in zip(matrices, kets, others, transitions[part], strict=True):
            where = groups.table, shape, chunks
            run_chunks(n, m.ravel(), 0, *where, ket, bra, states, differentiate, out, spare)

    in_threads([functools.partial(run, part) for part in range(parts)])
    return transitions.sum(axis=0) if differentiate else transitions[0]


def apply_matrix(matrix: np.ndarray, groups: Groups, state: np.ndarray) -> None:
    if len(state) >= _THREADED_FROM:
        apply_block(matrix[None], groups, state[None])
        return
    table, length, chunks, spread, stride = groups
    where, spare = (
        (table, (0, length, spread, stride), (0, chunks)),
        np.empty(2 * len(matrix), complex),
    )
    run_chunks(len(matrix), matrix.ravel(), 0, *where, state, state, 1, False, spare, spare)


@compiled
def run_packed(
    blocks: np.ndarray,
    factors: np.ndarray,
    data: np.ndarray,
    length: int,
    largest_block: int,
    cones: np.ndarray,
    steps: np.ndarray,
    sums: np.ndarray,
    tables: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    largest_cone: int,
    angles: np.ndarray,
    wanted: np.ndarray,
    mixing: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Takes the fields of `Blocks` and of `PackedCones`, and adds to `values` and `slopes`."""
    work = np.empty(length + largest_block**2, np.complex128)
    transition = np.empty(largest_block**2, np.complex128)
    spare = np.empty(2 * largest_block, np.complex128)
    final = np.empty(largest_cone + 1, np.complex128)
    bra = np.empty(largest_cone + 1, np.complex128)
    passes = mixing.shape[1]
    ket = np.empty(largest_cone + 1, np.complex128) if passes > 1 else final
    # As variables, so that Numba does not compile a kernel again for each constant.
    one, two, no = np.int64(1), np.int64(2), np.bool_(False)
    for row in range(len(angles)):
        fill_matrices(blocks, factors, data, angles, row, row > 0, wanted, work, length)
        mix = row if len(mixing) > 1 else 0
        for c in range(len(cones)):
            cone = cones[c]
            for i in range(cone.dimension + 1):
                final[i] = 0
            final[cone.start] = 1
            earliest = cone.last_step  # The first step that has a wanted angle.
            for s in range(cone.first_step, cone.last_step):
                step, block = steps[s], blocks[steps[s].block]
                for f in range(block.first, block.last if s < earliest else block.first):
                    if factors[f].angle >= 0 and wanted[factors[f].angle]:
                        earliest = s
                shape = step.table, step.length, step.spread, step.stride
                run_chunks(
                    block.states, work, block.matrix, tables, shape, (one - 1, step.chunks),
                    final, bra, one, no, transition, spare,
                )  # fmt: skip
            for p in range(max(passes, 1)):
                needed = False
                for k in range(cone.first_sum, cone.last_sum):
                    weight = mixing[mix, p, sums[k].column] if passes else 0.0
                    if weight == 0 and p > 0:
                        continue
                    for i in range(cone.dimension + 1 if weight != 0 and not needed else 0):
                        bra[i] = 0
                    needed |= weight != 0
                    value = 0.0
                    for e in range(sums[k].first, sums[k].last):
                        i, term = entry(rows, e), entry(entries, e) * final[entry(columns, e)]
                        value += final[i].real * term.real + final[i].imag * term.imag
                        if weight != 0:
                            bra[i] += complex(weight * term.real, weight * term.imag)
                    values[row, sums[k].column] += value if p == 0 else 0.0
                if not needed:
                    continue
                for i in range(cone.dimension + 1 if passes > 1 else 0):
                    ket[i] = final[i]
                for s in range(cone.last_step - 1, earliest - 1, -1):
                    step, block, moves = steps[s], blocks[steps[s].block], no
                    for f in range(block.first, block.last):
                        moves |= factors[f].angle >= 0 and wanted[factors[f].angle]
                    n, shape = block.states, (step.table, step.length, step.spread, step.stride)
                    run_chunks(
                        n, work, block.matrix + n * n, tables, shape, (one - 1, step.chunks),
                        ket, bra, two, moves, transition, spare,
                    )  # fmt: skip
                    for f in range(block.first, block.last):
                        if factors[f].angle >= 0 and wanted[factors[f].angle]:
                            total, at = 0.0, factors[f].generator
                            for i in range(n * n):
                                total += (entry(work, at + i) * entry(transition, i)).imag
                            slopes[row, p, factors[f].angle] += 2 * total

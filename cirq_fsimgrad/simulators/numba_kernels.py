"""The `Kernels` in Numba, compiled on first use and cached on disk.

One- and two-qubit gates work on two groups of amplitudes at once, which differ in the lowest bit
that the gate leaves alone: the lane bit. Wider gates go by their nonzero entries.

`adjoint.numba_blocks` applies gates too, but looks each index up in a table, as a sector requires.
Here the indices are computed, which is quicker for one- and two-qubit gates on the whole space.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cirq_fsimgrad.simulators.kernels import PauliTable, parity_signs
from cirq_fsimgrad.simulators.simd import (
    add_product,
    dot_four,
    dot_two,
    four_entries,
    inlined,
    jitted,
    load,
    multiply_add,
    reals,
    splat,
    store,
    times_i,
    total_of,
)

_SIGNS = parity_signs(np.arange(64), np.arange(64))


def gate(matrix: np.ndarray, bits: Sequence[int]) -> Callable[[np.ndarray], None]:
    matrix = np.array(matrix, dtype=complex, order="C")
    if len(bits) <= 2:
        kernel = _apply_one if len(bits) == 1 else _apply_two
        return functools.partial(kernel, matrix, *_strides(tuple(bits)))
    return functools.partial(_apply_wide, *_entries(matrix, np.array(bits), 1))


def overlaps(
    bra: np.ndarray, ket: np.ndarray, matrices: np.ndarray, bits: Sequence[int]
) -> np.ndarray:
    if len(bits) > 2:
        entries = (_entries(np.array(m, complex, order="C"), np.array(bits), 0) for m in matrices)
        return np.array([_overlap_wide(*each, bra, ket) for each in entries])
    if len(bits) == 2:
        transition = _transition_two(matrices.any(axis=0), *_strides(tuple(bits)), bra, ket)
    else:
        a, lane = _strides(tuple(bits))
        transition = _transition_block((0, a), (0, a), a | lane, lane, bra, ket)
    return matrices.reshape(len(matrices), -1) @ transition


def apply_paulis(table: PauliTable, state: np.ndarray, out: np.ndarray) -> None:
    _apply_paulis(
        table.flips,
        table.factors,
        table.starts,
        table.signs,
        table.coefficients,
        _SIGNS,
        state,
        out,
    )


@functools.cache
def _strides(bits: tuple[int, ...]) -> tuple[int, ...]:
    """The stride of each of the gate's qubits, and then the lane bit's."""
    return *(1 << bit for bit in bits), 1 << min({0, 1, 2}.difference(bits))


@inlined
def _next(index: int, gate_mask: int) -> int:
    """The next index that is zero under the mask of the gate's bits and the lane bit."""
    return ((index | gate_mask) + 1) & ~gate_mask


@inlined
def _pair(state: np.ndarray, index: int, lane: int) -> Any:
    return load(state, index, index + lane)


@inlined
def _partner(needed: np.ndarray) -> int:
    """p, if a 4×4 matrix is two 2×2 blocks that each join the states k and k ^ p; else 0.

    fSim, match-gates, CZ and CNOT all are, which halves their work.
    """
    found = 0
    for row in range(4):
        for column in range(4):
            if row != column and needed[row, column] != 0:
                if found and found != row ^ column:
                    return 0
                found = row ^ column
    return found or 3


@inlined
def _offset(index: int, a: int, b: int) -> int:
    return (index >> 1) * a + (index & 1) * b


@jitted
def _apply_block(
    m: tuple[complex, ...], first: int, second: int, gate_mask: int, lane: int, state: np.ndarray
) -> None:
    """Applies the 2×2 matrix `m` to the amplitudes at two offsets."""
    zero, i = splat(0.0), 0
    if m[0] == 1 and m[1] == 0 and m[2] == 0:
        re, im = splat(m[3].real), splat(m[3].imag)
        while i < len(state) and m[3] != 1:
            v = _pair(state, i + second, lane)
            v = multiply_add(im, times_i(v), multiply_add(re, v, zero))
            store(state, i + second, i + second + lane, v)
            i = _next(i, gate_mask)
        return
    while i < len(state):
        v0, v1 = _pair(state, i + first, lane), _pair(state, i + second, lane)
        store(state, i + first, i + first + lane, dot_two(m[0], m[1], v0, v1))
        store(state, i + second, i + second + lane, dot_two(m[2], m[3], v0, v1))
        i = _next(i, gate_mask)


@jitted
def _apply_one(m: np.ndarray, a: int, lane: int, state: np.ndarray) -> None:
    _apply_block((m[0, 0], m[0, 1], m[1, 0], m[1, 1]), 0, a, a | lane, lane, state)


@jitted
def _apply_two(m: np.ndarray, a: int, b: int, lane: int, state: np.ndarray) -> None:
    partner = _partner(m)
    if partner:
        for j in range(4):
            k = j ^ partner
            if j < k:
                block = m[j, j], m[j, k], m[k, j], m[k, k]
                _apply_block(block, _offset(j, a, b), _offset(k, a, b), a | b | lane, lane, state)
        return
    flat, i = m.ravel(), 0
    while i < len(state):
        v0, v1 = _pair(state, i, lane), _pair(state, i + b, lane)
        v2, v3 = _pair(state, i + a, lane), _pair(state, i + a + b, lane)
        for row in range(4):
            j = i + _offset(row, a, b)
            store(state, j, j + lane, dot_four(four_entries(flat, 4 * row), v0, v1, v2, v3))
        i = _next(i, a | b | lane)


@jitted
def _transition_block(
    rows: tuple[int, int],
    columns: tuple[int, int],
    gate_mask: int,
    lane: int,
    bra: np.ndarray,
    ket: np.ndarray,
) -> tuple[complex, ...]:
    """Σ conj(bra[i + row])·ket[i + column], for two offsets of each."""
    t0 = t1 = t2 = t3 = splat(0.0)
    i = 0
    while i < len(ket):
        k0, k1 = _pair(ket, i + columns[0], lane), _pair(ket, i + columns[1], lane)
        b0, b1 = _pair(bra, i + rows[0], lane), _pair(bra, i + rows[1], lane)
        t0, t1 = add_product(t0, k0, b0), add_product(t1, k1, b0)
        t2, t3 = add_product(t2, k0, b1), add_product(t3, k1, b1)
        i = _next(i, gate_mask)
    return total_of(t0), total_of(t1), total_of(t2), total_of(t3)


@jitted
def _transition_two(
    needed: np.ndarray, a: int, b: int, lane: int, bra: np.ndarray, ket: np.ndarray
) -> np.ndarray:
    """The 4×4 transition matrix, flat, but only in the blocks that hold a needed entry."""
    sums = np.zeros(16, dtype=np.complex128)
    partner = _partner(needed) or 3
    other = 2 if partner == 1 else 1
    for j in (0, other):
        for k in (0, other):
            j2, k2 = j ^ partner, k ^ partner
            if needed[j, k] or needed[j, k2] or needed[j2, k] or needed[j2, k2]:
                rows, columns = (
                    (_offset(j, a, b), _offset(j2, a, b)),
                    (_offset(k, a, b), _offset(k2, a, b)),
                )
                block = _transition_block(rows, columns, a | b | lane, lane, bra, ket)
                sums[4 * j + k], sums[4 * j + k2] = block[0], block[1]
                sums[4 * j2 + k], sums[4 * j2 + k2] = block[2], block[3]
    return sums


@jitted
def _entries(matrix: np.ndarray, bits: np.ndarray, skipped: int) -> Any:
    """The matrix in sparse form, less the rows that are `skipped` times the identity's."""
    size = len(matrix)
    offsets = np.zeros(size, dtype=np.int64)
    for index in range(size):
        for k in range(len(bits)):
            offsets[index] |= (index >> (len(bits) - 1 - k) & 1) << bits[k]
    rows, starts = np.empty(size, dtype=np.int64), np.zeros(size + 1, dtype=np.int64)
    columns, values = np.empty(size * size, dtype=np.int64), np.empty(size * size, np.complex128)
    kept = 0
    for row in range(size):
        end = starts[kept]
        for column in range(size):
            if matrix[row, column] != 0:
                columns[end], values[end] = offsets[column], matrix[row, column]
                end += 1
        if matrix[row, row] != skipped or end - starts[kept] != skipped:
            rows[kept] = offsets[row]
            kept += 1
            starts[kept] = end
    end = starts[kept]
    return rows[:kept], starts, columns[:end].copy(), values[:end].copy(), offsets[-1]


@inlined
def _row(
    row: int, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, state: np.ndarray, i: int
) -> complex:
    total = 0j
    for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        total += values[entry] * state[np.uint64(i + columns[entry])]
    return total


@jitted
def _apply_wide(
    rows: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    gate_mask: int,
    state: np.ndarray,
) -> None:
    changed = np.empty(len(rows), dtype=np.complex128)
    i = 0
    while i < len(state):
        for row in range(len(rows)):
            changed[row] = _row(row, starts, columns, values, state, i)
        for row in range(len(rows)):
            state[np.uint64(i + rows[row])] = changed[row]
        i = _next(i, gate_mask)


@jitted
def _overlap_wide(
    rows: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    gate_mask: int,
    bra: np.ndarray,
    ket: np.ndarray,
) -> complex:
    total, i = 0j, 0
    while i < len(ket):
        for row in range(len(rows)):
            total += np.conj(bra[i + rows[row]]) * _row(row, starts, columns, values, ket, i)
        i = _next(i, gate_mask)
    return total


@inlined
def _parity_sign(bits: int) -> int:
    for shift in (32, 16, 8, 4, 2, 1):
        bits ^= bits >> shift
    return 1 - 2 * (bits & 1)


@jitted
def _apply_paulis(
    flips: np.ndarray,
    factors: np.ndarray,
    starts: np.ndarray,
    signs: np.ndarray,
    coefficients: np.ndarray,
    low_signs: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    size = min(len(low_signs), len(state))
    diagonal = np.empty(size)
    sums = np.empty(2 * size, dtype=np.complex128)  # What has the factor 1, then what has i.
    for high in range(0, len(state), size):
        sums[:] = 0
        for group in range(len(flips)):
            diagonal[:] = 0
            for term in range(starts[group], starts[group + 1]):
                weight = coefficients[term] * _parity_sign(high & signs[term])
                pattern = signs[term] & (size - 1)
                for low in range(size):
                    diagonal[low] += weight * low_signs[pattern, low]
            flip, base = flips[group], 0 if factors[group] == 1 else size
            for low in range(0, size, 2):
                first = (high + low) ^ flip
                weights = reals(diagonal[low], diagonal[low + 1])
                total = multiply_add(
                    weights, load(state, first, first ^ 1), _pair(sums, base + low, 1)
                )
                store(sums, base + low, base + low + 1, total)
        for low in range(size):
            out[high + low] = sums[low] + 1j * sums[size + low]

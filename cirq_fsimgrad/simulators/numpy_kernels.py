"""The `Kernels` in NumPy. They work block by block, so temporaries are small and stay in cache."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cirq_fsimgrad.simulators.kernels import PauliTable, parity_signs

_BLOCK_BITS = 13


def gate(matrix: np.ndarray, bits: Sequence[int]) -> Callable[[np.ndarray], None]:
    rows = columns = np.arange(len(matrix))
    if len(bits) > 2:  # A wide gate usually leaves most of its basis states alone.
        rows = np.flatnonzero((matrix != np.eye(len(matrix))).any(axis=1))
        columns = np.flatnonzero(matrix[rows].any(axis=0))
    if len(rows) == len(matrix):
        return functools.partial(_apply, matrix, tuple(bits))
    index = np.unravel_index(rows, (2,) * len(bits))
    return functools.partial(
        _apply_rows, matrix[np.ix_(rows, columns)], index, columns, tuple(bits)
    )


def overlaps(
    bra: np.ndarray, ket: np.ndarray, matrices: np.ndarray, bits: Sequence[int]
) -> np.ndarray:
    size = matrices.shape[1]
    blocks = zip(_blocks(bra, tuple(bits)), _blocks(ket, tuple(bits)), strict=True)
    transition = sum(b.reshape(size, -1).conj() @ k.reshape(size, -1).T for b, k in blocks)
    return matrices.reshape(len(matrices), -1) @ np.ravel(transition)


def apply_paulis(table: PauliTable, state: np.ndarray, out: np.ndarray) -> None:
    width = len(state).bit_length() - 1
    low = width // 2
    source, target = state.reshape(-1, 1 << low), out.reshape(-1, 1 << low)
    highs, lows = np.arange(len(source)), np.arange(1 << low)
    rows = max(1, (1 << _BLOCK_BITS) >> low)
    out[:] = 0
    for g, flip in enumerate(table.flips.tolist()):
        terms = slice(table.starts[g], table.starts[g + 1])
        by_high = parity_signs(highs, table.signs[terms] >> low) * table.coefficients[terms]
        by_low = parity_signs(table.signs[terms], lows)
        for start in range(0, len(source), rows):
            block = slice(start, start + rows)
            flipped = source[highs[block] ^ (flip >> low)].take(
                lows ^ (flip & (len(lows) - 1)), axis=1
            )
            flipped *= table.factors[g] * (by_high[block] @ by_low)
            target[block] += flipped


def _apply(matrix: np.ndarray, bits: tuple[int, ...], state: np.ndarray) -> None:
    for block in _blocks(state, bits):
        block[...] = (matrix @ block.reshape(len(matrix), -1)).reshape(block.shape)


def _apply_rows(
    part: np.ndarray,
    rows: tuple[np.ndarray, ...],
    columns: np.ndarray,
    bits: tuple[int, ...],
    state: np.ndarray,
) -> None:
    for block in _blocks(state, bits):
        changed = part @ block.reshape(1 << len(bits), -1)[columns]
        block[rows] = changed.reshape(len(part), *block.shape[len(bits) :])


def _blocks(state: np.ndarray, bits: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Views that cover the state, each with the axes of `bits` first."""
    order, outer = _axes(len(state).bit_length() - 1, bits)
    tensor = state.reshape((2,) * len(order)).transpose(order)
    return (tensor[index] for index in itertools.product((0, 1), repeat=outer))


@functools.lru_cache(maxsize=1024)
def _axes(width: int, bits: tuple[int, ...]) -> tuple[list[int], int]:
    targets = [width - 1 - bit for bit in bits]
    others = [axis for axis in range(width) if axis not in targets]
    outer = min(max(0, width - _BLOCK_BITS), len(others))
    return others[:outer] + targets + others[outer:], outer

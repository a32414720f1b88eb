"""The three operations on a state that take all the time, and the choice of who does them.

A state is a contiguous complex128 vector over at least `MIN_BITS` bits. `bits` gives the place in
the index of each of a matrix's qubits, the most significant of the matrix first.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import importlib.util
import os
from collections.abc import Callable, Sequence
from typing import Protocol, cast

import numpy as np

MIN_BITS = 3

_NUMBA_FROM_BITS, _NUMBA_FROM_GATES = 10, 8
"""Below these sizes, loading Numba takes longer than many gradients."""

_VARIABLE = "CIRQ_FSIMGRAD_KERNELS"


@dataclasses.dataclass(frozen=True, eq=False)
class PauliTable:
    """A Pauli sum, grouped by the bits that its terms flip.

    Group g adds factors[g]·d(i)·state[i ^ flips[g]] to entry i, where d(i) is the sum of
    coefficients[t]·(-1)^popcount(i & signs[t]) for t from starts[g] to starts[g + 1].
    """

    flips: np.ndarray
    factors: np.ndarray
    starts: np.ndarray
    signs: np.ndarray
    coefficients: np.ndarray


class Kernels(Protocol):
    """What the modules `numpy_kernels` and `numba_kernels` both provide."""

    def gate(self, matrix: np.ndarray, bits: Sequence[int]) -> Callable[[np.ndarray], None]:
        """A function that applies `matrix`, unitary or not, to a state in place."""

    def overlaps(
        self, bra: np.ndarray, ket: np.ndarray, matrices: np.ndarray, bits: Sequence[int]
    ) -> np.ndarray:
        """⟨bra|M|ket⟩ for each M in `matrices`."""

    def apply_paulis(self, table: PauliTable, state: np.ndarray, out: np.ndarray) -> None:
        """Writes the Pauli sum times `state` to `out`."""


def choose_kernels(bits: int, gates: int = 0) -> str:
    """The name of the kernels for a state over `bits` bits, and for this many gates in one call."""
    forced = os.environ.get(_VARIABLE)
    if not forced:
        large = bits >= _NUMBA_FROM_BITS or gates >= _NUMBA_FROM_GATES
        return "numba" if large and _has_numba() else "numpy"
    if forced != "numpy" and not (forced == "numba" and _has_numba()):
        raise ValueError(
            f"{_VARIABLE} is {forced!r}. Set it to numpy, or to numba with the fast extra."
        )
    return forced


@functools.cache
def _has_numba() -> bool:
    return importlib.util.find_spec("numba") is not None


@functools.cache
def load_kernels(name: str) -> Kernels:
    """The kernels of that name."""
    return cast(Kernels, importlib.import_module(f"{__package__}.{name}_kernels"))


def parity_signs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(-1)^popcount(a[i] & b[j]), as a matrix of floats."""
    return 1.0 - 2.0 * (np.bitwise_count(a[:, None] & b) & 1)

"""The operations on blocks that take all the time."""

from __future__ import annotations

import functools
import importlib
from typing import Protocol, cast

import numpy as np

from cirq_fsimgrad.simulators.adjoint.blocks import Blocks
from cirq_fsimgrad.simulators.spaces import AmplitudeGroups


class BlockKernels(Protocol):
    """What `numpy_block_kernels` and `numba_block_kernels` provide. A row is a point."""

    def matrices(self, blocks: Blocks, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Each block's matrix, inverse and wanted generators, in the places that `blocks` gives."""

    def apply_block(
        self,
        matrices: np.ndarray,
        groups: AmplitudeGroups,
        kets: np.ndarray,
        bras: np.ndarray | None = None,
        differentiate: bool = False,
    ) -> np.ndarray:
        """Applies each matrix in place. To `differentiate`, gives Σ conj(bra[r])·ket[c] after."""

    def apply_matrix(self, matrix: np.ndarray, groups: AmplitudeGroups, state: np.ndarray) -> None:
        """The same for one contiguous matrix and one state."""


@functools.cache
def load_block_kernels(name: str) -> BlockKernels:
    """The `BlockKernels` of that name."""
    return cast(BlockKernels, importlib.import_module(f"{__package__}.{name}_block_kernels"))

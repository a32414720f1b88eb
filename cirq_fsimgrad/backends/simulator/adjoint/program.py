"""Runs the adjoint method on some cones: all in one kernel if they are small, or block by block."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from cirq_fsimgrad.backends.simulator.adjoint.blocks import BlockBuilder, Blocks, Placed
from cirq_fsimgrad.backends.simulator.adjoint.cones import Cone
from cirq_fsimgrad.backends.simulator.adjoint.packed import pack
from cirq_fsimgrad.backends.simulator.kernels import load_kernels
from cirq_fsimgrad.backends.simulator.operators import Operator
from cirq_fsimgrad.backends.simulator.spaces import Groups
from cirq_fsimgrad.backends.simulator.sparse_operators import operators_on
from cirq_fsimgrad.circuits.factored_gates import FIXED
from cirq_fsimgrad.circuits.start_states import StartState

_AMPLITUDES = 2**15
"""Block by block, as many points are taken at once as have this many amplitudes."""


class BlockKernels(Protocol):
    """What the modules `numpy_passes` and `numba_passes` both provide. A row is a point."""

    def matrices(self, blocks: Blocks, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Each block's matrix, inverse and wanted generators, in the places that `blocks` gives."""

    def apply_block(
        self,
        matrices: np.ndarray,
        groups: Groups,
        kets: np.ndarray,
        bras: np.ndarray | None = None,
        differentiate: bool = False,
    ) -> np.ndarray:
        """Applies each matrix in place. To `differentiate`, gives Σ conj(bra[r])·ket[c] after."""

    def apply_matrix(self, matrix: np.ndarray, groups: Groups, state: np.ndarray) -> None:
        """The same for one contiguous matrix and one state."""


@functools.cache
def load_passes(name: str) -> BlockKernels:
    """The `BlockKernels` of that name."""
    return cast(BlockKernels, importlib.import_module(f"{__package__}.{name}_passes"))


class Points(NamedTuple):
    """The numbers that change from call to call.

    Attributes:
        angles: One row a point.
        wanted: For each angle, whether it is differentiated.
        mixing: For each point, or once for all: a row for each pass back, with the weight of each
            sum in the observable that the pass differentiates.
        handed: For each point, the handed matrices; or None if the circuit takes none.
        start: The start vector, if there is one.
    """

    angles: np.ndarray
    wanted: np.ndarray
    mixing: np.ndarray
    handed: np.ndarray | None = None
    start: StartState | None = None

    def rows(self, rows: slice) -> Points:
        """Some of the points."""
        mixing = self.mixing[rows] if len(self.mixing) > 1 else self.mixing
        handed = None if self.handed is None else self.handed[rows]
        return Points(self.angles[rows], self.wanted, mixing, handed, self.start)


class Program:
    """Cones as arrays. Running it changes nothing in it, and it can be sent to a worker.

    Args:
        cones: The cones.
        kernels: The name of the kernels.
        packed: Whether the cones are small enough to pack, which needs Numba.
        started: The wires of the start vector, if there is one.
        share: Each cone's share of the memory for stored operators, if they are not packed.
    """

    def __init__(
        self,
        cones: Sequence[Cone],
        kernels: str,
        packed: bool,
        started: Sequence[int],
        share: float,
    ) -> None:
        builder = BlockBuilder()
        circuits = [builder.add(cone.gates) for cone in cones]
        self._blocks, self._handed = builder.arrays()
        self._kernels, self._started = kernels, started
        self._packed = pack(cones, circuits) if packed else None
        self._cones = [
            (cone, circuit, operators_on(cone.table, cone.observed, cone.space, share))
            for cone, circuit in zip(cones, circuits, strict=True)
            if not packed
        ]

    def run(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """For each point, these cones' part of each sum, and of each pass's slope by each angle."""
        angles, wanted, mixing, handed, _ = points
        values = np.zeros((len(angles), mixing.shape[2]))
        slopes = np.zeros((len(angles), mixing.shape[1], angles.shape[1]))
        if handed is None or not self._handed.size:
            self._add(self._blocks, points, values, slopes)
            return values, slopes
        blocks, (places, sources) = (
            self._blocks._replace(data=self._blocks.data.copy()),
            self._handed,
        )
        for row in range(len(angles)):
            blocks.data[places], rows = handed[row, sources], slice(row, row + 1)
            self._add(blocks, points.rows(rows), values[rows], slopes[rows])
        return values, slopes

    def _add(self, blocks: Blocks, points: Points, values: np.ndarray, slopes: np.ndarray) -> None:
        if self._packed is not None:
            from cirq_fsimgrad.backends.simulator.adjoint.numba_packed import run_packed

            run_packed(blocks, self._packed, *points[:3], values, slopes)
            return
        passes = load_passes(self._kernels)
        size = max(blocks.length // 8, *(cone.space.dimension for cone, _, _ in self._cones))
        count = max(1, _AMPLITUDES // size)
        for first in range(0, len(values), count):
            own = points.rows(rows := slice(first, first + count))
            work = passes.matrices(blocks, own.angles, own.wanted)
            for each in self._cones:
                self._add_cone(*each, work, own, values[rows], slopes[rows])

    def _add_cone(
        self,
        cone: Cone,
        circuit: Sequence[Placed],
        operators: Sequence[Operator],
        work: np.ndarray,
        points: Points,
        values: np.ndarray,
        slopes: np.ndarray,
    ) -> None:
        passes = load_passes(self._kernels)
        blocks, factors = self._blocks.blocks.tolist(), self._blocks.factors.tolist()

        def apply(placed: Placed, inverse: bool, *states: Any) -> np.ndarray:
            n, at, _, _ = blocks[placed.block]
            at += inverse * n * n
            groups = cone.space.groups([cone.bit_of[wire] for wire in placed.wires], placed.states)
            return passes.apply_block(work[:, at : at + n * n].reshape(-1, n, n), groups, *states)

        final = self._first_states(cone, points)
        for placed in circuit:
            apply(placed, False, final)
        moving = [
            [(a, at) for a, _, at in factors[first:last] if a != FIXED and points.wanted[a]]
            for _, _, first, last in (blocks[placed.block] for placed in circuit)
        ]
        earliest = next((i for i, own in enumerate(moving) if own), len(circuit))
        mixing = np.broadcast_to(points.mixing[..., cone.sums], (*slopes.shape[:2], len(cone.sums)))
        needed = np.flatnonzero(mixing.any(axis=(0, 2)) & (earliest < len(circuit)))
        bra, unknown = np.zeros_like(final), set(range(len(operators)))

        def observe(k: int, out: np.ndarray) -> None:
            for row, (state, image) in enumerate(zip(final[:, :-1], out[:, :-1], strict=True)):
                operators[k].apply(load_kernels(self._kernels), state, image)
                values[row, cone.sums[k]] += np.vdot(state, image).real if k in unknown else 0
            unknown.discard(k)

        for k in unknown - set(np.flatnonzero(mixing[:, needed].any(axis=(0, 1)))):
            observe(k, bra)
        ket = np.zeros_like(final) if len(needed) and len(operators) + len(needed) > 2 else final
        for p in needed:
            for i, k in enumerate(np.flatnonzero(mixing[:, p].any(axis=0)).tolist()):
                observe(k, out := ket if i else bra)
                out *= mixing[:, p, k, None]
                if i:
                    bra += out
            if ket is not final:
                ket[:] = final
            for i in range(len(circuit) - 1, earliest - 1, -1):
                transition = apply(circuit[i], True, ket, bra, bool(moving[i]))
                for angle, at in moving[i]:
                    generator = work[:, at : at + transition.shape[1]]
                    slopes[:, p, angle] += 2 * (generator * transition).sum(axis=1).imag

    def _first_states(self, cone: Cone, points: Points) -> np.ndarray:
        """A row for each point, which ends in the spare zero that `Groups` may name."""
        space = cone.space
        states = np.zeros((len(points.angles), space.dimension + 1), complex)
        if points.start is None:
            states[:, space.index(cone.start)] = 1
        else:
            axes = [space.width - 1 - cone.bit_of[wire] for wire in self._started]
            states[:, :-1] = points.start.on_wires(axes, space.width, density=False)
        return states

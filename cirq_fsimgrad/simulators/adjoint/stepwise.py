"""The adjoint method for one cone of any size, with a call of a kernel for each block."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cirq_fsimgrad.circuits.factored_gates import FIXED
from cirq_fsimgrad.simulators.adjoint.block_kernels import load_block_kernels
from cirq_fsimgrad.simulators.adjoint.blocks import Blocks, PlacedBlock
from cirq_fsimgrad.simulators.adjoint.cones import Cone
from cirq_fsimgrad.simulators.adjoint.points import Points
from cirq_fsimgrad.simulators.kernels import load_kernels
from cirq_fsimgrad.simulators.sparse_operators import operators_on


class StepwiseCone:
    """Runs one cone for several points. A state is a row, which ends in a spare zero.

    Args:
        cone: The cone.
        circuit: Its blocks, in order.
        blocks: Their records.
        kernels: The name of the kernels.
        share: Its share of the memory for stored operators.
    """

    def __init__(
        self, cone: Cone, circuit: Sequence[PlacedBlock], blocks: Blocks, kernels: str, share: float
    ) -> None:
        self.space, self._kernels, self._sums = cone.space, kernels, cone.sums
        self._start, self._start_bits = cone.start, cone.start_bits
        self._operators = operators_on(cone.table, cone.observed, cone.space, share)
        self._steps, self._rotations = [], []
        for block, wires, states in circuit:
            _, at, first, last = blocks.blocks[block].tolist()
            self._steps.append((at, [cone.bit_of[wire] for wire in wires], states))
            factors = blocks.factors[first:last].tolist()
            self._rotations.append([(angle, at) for angle, _, at in factors if angle != FIXED])

    def add(self, work: np.ndarray, points: Points, values: np.ndarray, slopes: np.ndarray) -> None:
        """Adds to `values` and `slopes`, given the blocks' matrices at each point in `work`."""
        final = self._first_states(points)
        for step in range(len(self._steps)):
            self._apply(work, step, False, final)
        moving = [[each for each in own if points.wanted[each[0]]] for own in self._rotations]
        earliest = next((step for step, own in enumerate(moving) if own), len(moving))
        pass_weights = points.pass_weights[..., self._sums]
        needed = np.flatnonzero(pass_weights.any(axis=(0, 2)) & (earliest < len(moving)))
        bra, found = np.zeros_like(final), np.empty((len(final), len(self._sums)))
        for k in np.flatnonzero(~pass_weights[:, needed].any(axis=(0, 1))).tolist():
            found[:, k] = self._observe(k, final, bra)
        used_once = not len(needed) or len(needed) == len(self._sums) == 1
        ket = final if used_once else np.zeros_like(final)
        for p in needed:
            for i, k in enumerate(np.flatnonzero(pass_weights[:, p].any(axis=0)).tolist()):
                image = ket if i else bra
                found[:, k] = self._observe(k, final, image)
                image *= pass_weights[:, p, k, None]
                if i:
                    bra += image
            if not used_once:
                ket[:] = final
            for step in reversed(range(earliest, len(moving))):
                transition = self._apply(work, step, True, ket, bra, bool(moving[step]))
                for angle, at in moving[step]:
                    generator = work[:, at : at + transition.shape[1]]
                    slopes[:, p, angle] += 2 * (generator * transition).sum(axis=1).imag
        values[:, self._sums] += found

    def _first_states(self, points: Points) -> np.ndarray:
        space = self.space
        states = np.zeros((len(points.angles), space.dimension + 1), complex)
        if points.start is None:
            states[:, space.index(self._start)] = 1
        else:
            axes = [space.width - 1 - bit for bit in self._start_bits]
            states[:, :-1] = points.start.on_wires(axes, space.width, density=False)
        return states

    def _apply(self, work: np.ndarray, step: int, inverse: bool, *states: Any) -> np.ndarray:
        at, bits, own = self._steps[step]
        n = len(own)
        matrices = work[:, at + inverse * n * n :][:, : n * n].reshape(-1, n, n)
        groups = self.space.groups(bits, own)
        return load_block_kernels(self._kernels).apply_block(matrices, groups, *states)

    def _observe(self, k: int, states: np.ndarray, out: np.ndarray) -> list[float]:
        """The expectation values of one sum. It writes the sum times each state to `out`."""
        pairs = list(zip(states[:, :-1], out[:, :-1], strict=True))
        for state, image in pairs:
            self._operators[k].apply(load_kernels(self._kernels), state, image)
        return [np.vdot(state, image).real for state, image in pairs]

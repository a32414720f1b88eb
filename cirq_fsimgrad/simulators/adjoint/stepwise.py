"""The adjoint method for one cone of any size, with a call of a kernel for each block."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cirq_fsimgrad.circuits.factored_gates import FIXED
from cirq_fsimgrad.simulators.adjoint.blocks import Blocks, PlacedBlock
from cirq_fsimgrad.simulators.kernels import load_kernels
from cirq_fsimgrad.simulators.protocol import Points
from cirq_fsimgrad.simulators.states.cones import TermCone
from cirq_fsimgrad.simulators.states.sparse_operators import operators_on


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
        self,
        cone: TermCone,
        circuit: Sequence[PlacedBlock],
        blocks: Blocks,
        kernels: str,
        share: float,
    ) -> None:
        self._cone, self._kernels, self._sums = cone, kernels, cone.sums
        self._operators = operators_on(cone.table, cone.observed, cone.space, share)
        self._steps, self._rotations = [], []
        for block, wires, states in circuit:
            _, at, first, last = blocks.blocks[block].tolist()
            self._steps.append((at, cone.bits(wires), states))
            factors = blocks.factors[first:last].tolist()
            self._rotations.append([(angle, at) for angle, _, at in factors if angle != FIXED])

    def add(self, work: np.ndarray, points: Points, values: np.ndarray, slopes: np.ndarray) -> None:
        """Adds to `values` and `slopes`, given the blocks' matrices at each point in `work`."""
        final = self._cone.first_states(len(points.angles), points.start)
        for step in range(len(self._steps)):
            self._apply(work, step, False, final)
        moving = [[each for each in step if points.wanted[each[0]]] for step in self._rotations]
        earliest = next((step for step, found in enumerate(moving) if found), len(moving))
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

    def _apply(self, work: np.ndarray, step: int, inverse: bool, *states: Any) -> np.ndarray:
        at, bits, mixed = self._steps[step]
        n = len(mixed)
        matrices = work[:, at + inverse * n * n :][:, : n * n].reshape(-1, n, n)
        groups = self._cone.space.groups(bits, mixed)
        return load_kernels(self._kernels).apply_block(matrices, groups, *states)

    def _observe(self, k: int, states: np.ndarray, out: np.ndarray) -> list[float]:
        """The expectation values of one sum. It writes the sum times each state to `out`."""
        pairs = list(zip(states[:, :-1], out[:, :-1], strict=True))
        for state, image in pairs:
            self._operators[k].apply(load_kernels(self._kernels), state, image)
        return [np.vdot(state, image).real for state, image in pairs]

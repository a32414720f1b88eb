"""Marginals from the light cones of their bits, each contracted as a tensor network."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.observables.measurements import MEASUREMENT_KEY
from cirq_fsimgrad.simulators.networks.contraction import Contraction
from cirq_fsimgrad.simulators.networks.paths import plan_contraction
from cirq_fsimgrad.simulators.networks.wiring import Wiring, gates_before
from cirq_fsimgrad.simulators.rehearsal.blocks import Block, SweptBlocks, Varied, blocks_of
from cirq_fsimgrad.simulators.rehearsal.chip import SteadyChip
from cirq_fsimgrad.simulators.rehearsal.marginals import (
    Demand,
    Marginals,
    MarginalSimulator,
    PointGroup,
    Support,
)

_PASSES = 3
"""A forward and a reverse pass take about as long as this many forward passes."""

_ENTRIES_AT_ONCE = 2**22
"""Points that each need a forward pass run together until they hold this many numbers."""

_Layout = tuple[tuple[tuple[int, ...], ...], tuple[int, ...]]
"""The wires of each block, and those that are read. Folded circuits share theirs."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Cone:
    """The network of one support: the indices of its blocks, and how they are contracted."""

    blocks: list[int]
    wiring: Wiring
    contraction: Contraction
    bits: int

    def marginals(self, blocks: Sequence[Varied], points: np.ndarray) -> np.ndarray:
        """Returns the distribution of the bits at some of the blocks' points.

        A probability is linear in each block. So one reverse pass at the first point serves all
        the points that differ from it in one of the cone's blocks. The others take a forward pass.
        """
        matrices = [blocks[index].matrices for index in self.blocks]
        labels = np.array([blocks[index].labels[points] for index in self.blocks])
        changes = np.count_nonzero(labels, axis=0)
        changed_block = np.where(changes == 1, labels.argmax(axis=0), -1)
        first, environments = self.contraction.environments(
            self._tensors([each[0] for each in matrices]), set(changed_block.tolist()) - {-1}
        )
        found = np.tile(first.ravel(), (len(points), 1))
        for index, environment in environments.items():
            rows = np.flatnonzero(changed_block == index)
            tensors = matrices[index][labels[index, rows]].reshape(len(rows), -1)
            found[rows] = tensors @ environment.reshape(first.size, -1).T
        others = np.flatnonzero(changes > 1)
        batch = max(1, _ENTRIES_AT_ONCE // (self.contraction.entries * first.size))
        for start in range(0, len(others), batch):
            rows = others[start : start + batch]
            gates = [
                each[chosen.reshape(-1, *[1] * self.bits)] if np.ptp(chosen) else each[chosen[0]]
                for each, chosen in zip(matrices, labels[:, rows], strict=True)
            ]
            found[rows] = self.contraction.value(self._tensors(gates)).reshape(-1, first.size)
        return found

    def _tensors(self, gates: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Adds the ends of the wires. Each bit's two outcomes are an axis of the batch."""
        outcomes = (np.eye(2, 4).reshape(2, *[1] * later, 4) for later in range(self.bits)[::-1])
        return self.wiring.tensors(gates, outcomes)


class LightCones(MarginalSimulator):
    """Contracts the noisy gates that can affect each support, whatever the circuit's width."""

    def __init__(self, chip: SteadyChip) -> None:
        self._chip = chip
        self._cones: dict[_Layout, dict[Support, _Cone]] = collections.defaultdict(dict)

    def demand(self, circuit: cirq.Circuit, groups: Sequence[PointGroup]) -> Demand:
        _, layout = self._blocks(circuit)
        seconds, entries = 0.0, 0.0
        passes = collections.Counter[Support]()
        for group in groups:
            for support, readers in group.readers.items():
                passes[support] += len(readers) if group.shifts_meet else min(len(readers), _PASSES)
        for support, count in passes.items():
            outcomes = 2.0 ** len(support)
            contraction = self._cone(layout, support, count * outcomes).contraction
            seconds += count * outcomes * contraction.seconds
            entries = max(entries, outcomes * contraction.entries)
        return Demand(seconds, 8 * entries)

    def marginals(
        self, circuit: cirq.Circuit, columns: Mapping[str, np.ndarray], groups: Sequence[PointGroup]
    ) -> Iterator[Marginals]:
        blocks, layout = self._blocks(circuit)
        swept, start = SweptBlocks(blocks, columns), 0
        for group in groups:
            varied = swept.at(slice(start, start := start + group.size))
            yield {
                support: self._cone(layout, support).marginals(varied, readers)
                for support, readers in group.readers.items()
            }

    @property
    def description(self) -> str:
        widths = {
            (support, cone.wiring.width)
            for cones in self._cones.values()
            for support, cone in cones.items()
        }
        count, widest = len({support for support, _ in widths}), max(w for _, w in widths)
        cones = f"{count} light cone{'s' * (count > 1)}"
        return f"tensor networks of {cones} of up to {widest} qubit{'s' * (widest > 1)}"

    def _blocks(self, circuit: cirq.Circuit) -> tuple[list[Block], _Layout]:
        steps, keys = self._chip.local_steps(circuit)
        read = tuple(keys[MEASUREMENT_KEY].wires[0].tolist())
        blocks = blocks_of(steps, read)
        return blocks, (tuple(block.core.wires for block in blocks), read)

    def _cone(self, layout: _Layout, support: Support, uses: float = 1) -> _Cone:
        """Finds a cone, and searches for its path, the first time that it is asked for."""
        if support not in (known := self._cones[layout]):
            operands, read = layout
            wires = [read[bit] for bit in support]
            blocks = gates_before(operands, wires)
            wiring = Wiring([operands[index] for index in blocks], [[wire] for wire in wires])
            contraction = plan_contraction(wiring.legs, uses=uses)
            known[support] = _Cone(blocks, wiring, contraction, len(support))
        return known[support]

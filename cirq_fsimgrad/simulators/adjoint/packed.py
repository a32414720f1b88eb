"""Small cones as flat arrays, so that one call of a kernel runs them all for a whole batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cirq_fsimgrad.simulators.adjoint.blocks import PlacedBlock, record_type
from cirq_fsimgrad.simulators.states.cones import TermCone
from cirq_fsimgrad.simulators.states.sparse_operators import SparseOperator

CONE = record_type("dimension", "start", "first_step", "last_step", "first_sum", "last_sum")
"""Its size, the place of its first basis state, and its ranges of steps and of sums."""

STEP = record_type("block", "table", "length", "chunks", "spread", "stride")
"""A block and its `AmplitudeGroups`, whose table starts at `table` among all."""

SUM = record_type("column", "first", "last")
"""Which sum it is a part of, and its range of entries."""


class PackedCones(NamedTuple):
    """Records of the types above, the tables of all steps, and the entries of all operators."""

    cones: np.ndarray
    steps: np.ndarray
    sums: np.ndarray
    tables: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    largest: int


def pack_cones(cones: Sequence[TermCone], circuits: Sequence[Sequence[PlacedBlock]]) -> PackedCones:
    """The cones, given the blocks of each."""
    records, steps, sums, matrices = [], list[tuple[int, ...]](), list[tuple[int, ...]](), []
    tables, known = [np.zeros(0, np.uint32)], dict[object, tuple[Any, ...]]()
    table_length = entry_count = 0
    for cone, circuit in zip(cones, circuits, strict=True):
        first_step, first_sum = len(steps), len(sums)
        for block, wires, states in circuit:
            bits = cone.bits(wires)
            if (key := (cone.space, bits, states)) not in known:
                table, *shape = cone.space.groups(bits, states)
                known[key] = table_length, *shape
                tables.append(table)
                table_length += len(table)
            if known[key][1]:  # Otherwise none of the block's states is in the sector.
                steps.append((block, *known[key]))
        for k, column in enumerate(cone.sums):
            operator = SparseOperator(cone.table, k, cone.observed, cone.space)
            matrices.append(operator.matrix().tocoo())
            sums.append((column, entry_count, entry_count := entry_count + matrices[-1].nnz))
        start = cone.space.index(cone.start)
        records.append((cone.space.dimension, start, first_step, len(steps), first_sum, len(sums)))
    return PackedCones(
        np.array(records, CONE),
        np.array(steps, STEP),
        np.array(sums, SUM),
        np.concatenate(tables),
        np.concatenate([each.row for each in matrices]).astype(np.uint32),
        np.concatenate([each.col for each in matrices]).astype(np.uint32),
        np.concatenate([each.data for each in matrices]),
        max(cone.space.dimension for cone in cones),
    )

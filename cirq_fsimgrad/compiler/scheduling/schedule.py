"""Gives each block its time. Even times hold one-qubit gates, and odd times two-qubit gates."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import cirq

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.compiler.blocks import Block

Schedule = Sequence[tuple[range, Sequence[Block]]]
"""The blocks that start together, with the times from their first to their last one-qubit layer."""


@dataclasses.dataclass(frozen=True, eq=False)
class MergedGate:
    """One block in the place of several on a pair.

    Attributes:
        block: Their product.
        parts: Those blocks, in order. It starts with the first, and is over when the last is.
    """

    block: Block
    parts: Sequence[Block]


def schedule_of(
    blocks: Iterable[Block], steps: Sequence[Step], merged: Sequence[MergedGate] = ()
) -> Schedule:
    """The times of the blocks, with the `merged` gates in the place of their parts.

    A merged gate runs on through the moments that its parts had, beside their other gates. So it
    makes none of those moments last longer than it did.
    """
    parts = {part for gate in merged for part in gate.parts}
    starting = {gate.parts[0]: gate for gate in merged}
    ending = {gate.parts[-1]: gate for gate in merged}
    schedule: list[tuple[range, Sequence[Block]]] = []
    entries: dict[MergedGate, int] = {}
    busy_until: dict[cirq.Qid, int] = {}
    end = 0
    for group in _parallel_groups(blocks, steps):
        unmerged = [block for block in group if block not in parts]
        start = max([end, *(busy_until.get(q, 0) for block in unmerged for q in block.qubits)])
        end = start + 2 * max((block.uses for block in unmerged), default=0)
        first = len(schedule)
        schedule.append((range(0), unmerged))
        for gate in (starting[block] for block in group if block in starting):
            begin = max(start, *(busy_until.get(qubit, 0) for qubit in gate.block.qubits))
            times = range(begin, begin + 2 * gate.block.uses + 1)
            busy_until.update(dict.fromkeys(gate.block.qubits, times[-1]))
            entries[gate] = len(schedule)
            schedule.append((times, [gate.block]))
        due = [entries[ending[block]] for block in group if block in ending]
        end = max([end, *(schedule[entry][0][-1] for entry in due)])
        schedule[first] = range(start, end + 1), unmerged
        for entry in due:
            times, started = schedule[entry]
            schedule[entry] = range(times[0], end + 1), started
    return schedule


def end_of(schedule: Schedule) -> int:
    """The time of the last one-qubit layer."""
    return max((times[-1] for times, _ in schedule), default=0)


def _parallel_groups(blocks: Iterable[Block], steps: Sequence[Step]) -> Iterator[list[Block]]:
    """The blocks that start together: a moment of the user's, or a stage of its wide gates."""
    moments = collections.defaultdict(list)
    for block in blocks:
        step = steps[block.step]
        moments[step.moment, step.part].append(block)
    for moment in sorted(moments):
        stages = collections.defaultdict(list)
        free: dict[cirq.Qid, int] = {}
        for block in moments[moment]:
            stage = max(free.get(qubit, 0) for qubit in block.qubits)
            stages[stage].append(block)
            free.update(dict.fromkeys(block.qubits, stage + (block.uses > 0)))
        yield from (stages[stage] for stage in sorted(stages))

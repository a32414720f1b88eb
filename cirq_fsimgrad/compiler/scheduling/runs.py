"""Finds runs of consecutive gates on one pair, and multiplies each into one gate."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.compiler.blocks import Block
from cirq_fsimgrad.compiler.no_compile import is_protected
from cirq_fsimgrad.compiler.scheduling.schedule import Schedule
from cirq_fsimgrad.compiler.two_qubit import weyl

Versions = Mapping[int, int]
"""For each step that a variant edits, the version that it takes. Version 0 is unedited."""

_MIXED_SAMPLES = 8
"""The number of products in which every symbolic gate of a run takes a sample of its own."""


def runs_in(
    schedule: Schedule, steps: Sequence[Step], pulses: Collection[Block]
) -> list[list[Block]]:
    """Each series of two or more entangling gates on a pair, with the gates between them.

    A run ends where one of its qubits meets another qubit, a wait or a gate tagged "no_compile".
    It also ends at the user's echo `pulses` on any qubit, since they are timed by the gates that
    run between them.
    """
    runs: list[list[Block]] = []
    current: dict[cirq.Qid, list[Block]] = {}
    for _, group in schedule:
        if any(block in pulses for block in group):
            current.clear()
        for block in group:
            step, run = steps[block.step], current.get(block.qubits[0])
            is_free = len(step.qubits) <= 2 and block.wait is None and not is_protected(step)
            if is_free and run and set(block.qubits) <= set(run[0].qubits):
                run.append(block)
                continue
            for qubit in block.qubits:
                for member in current[qubit][0].qubits if qubit in current else ():
                    del current[member]
            if is_free and block.uses:
                runs.append([block])
                current.update(dict.fromkeys(block.qubits, runs[-1]))
    for run in runs:
        while not run[-1].uses:
            run.pop()
    return [run for run in runs if len(run) > 1]


def product(parts: Sequence[Block], step: int, versions: Sequence[Versions]) -> Block:
    """The parts as one block, which is not yet counted.

    Args:
        parts: Blocks on one pair, in the order in which they act. The first has both qubits.
        step: The new block's step.
        versions: For each version of the new block, those of the parts' steps.
    """
    pair = tuple(sorted(parts[0].qubits))
    stacks = [weyl.on_pair(part.unitaries, part.qubits, pair) for part in parts]
    rows = [[each.get(part.step, 0) for each in versions] for part in parts]
    unitaries = _multiplied([stack[row] for stack, row in zip(stacks, rows, strict=True)])
    if not any(part.varies for part in parts):
        return Block(step, pair, unitaries)
    generic = [
        weyl.on_pair(np.array(part.samples), part.qubits, pair) if len(part.samples) else stack
        for part, stack in zip(parts, stacks, strict=True)
    ]
    return Block(step, pair, unitaries, list(np.concatenate([*_samples(stacks, generic)])))


def _samples(stacks: Sequence[np.ndarray], generic: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Products in which the parts vary independently, even if they share a symbol, as shifts do.

    Each version of a part also stands among generic values of the others. A shift may leave its
    gate's family, and special values of the others must not hide what that costs.
    """
    rng = np.random.default_rng(0)
    mixed = [each[rng.integers(len(each), size=_MIXED_SAMPLES)] for each in generic]
    yield _multiplied(mixed)
    before, after = np.eye(4), _multiplied([drawn[0] for drawn in mixed])
    for stack, samples, drawn in zip(stacks, generic, mixed, strict=True):
        after = after @ drawn[0].conj().T
        yield after @ np.concatenate([stack, samples]) @ before
        before = drawn[0] @ before


def _multiplied(factors: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(lambda earlier, later: later @ earlier, factors)

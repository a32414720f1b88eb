"""Merges the runs of gates on one pair that take fewer native gates together than apart.

A folded circuit has A, A†, A, B, B†, B for the run A, B. Its merged gates are G, G†, G, where G is
the product: so the runs are chosen on the circuit before it was folded, and each copy is merged
with its like alone. That is the same circuit, since a variant edits all the copies of a step.
"""

from __future__ import annotations

import collections
from collections.abc import Callable, Collection, Iterator, Sequence

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import FoldCopy
from cirq_fsimgrad.compiler.blocks import Block
from cirq_fsimgrad.compiler.runs import Versions, product
from cirq_fsimgrad.compiler.schedule import MergedGate


class Merger:
    """Makes the merged gates of one circuit. Each counts as a further step, with its own versions.

    Args:
        steps: The circuit's steps. For each merged gate its first part's is appended, so that an
            error names an operation of the user's.
        versions: The variants.
        prepare: Counts a new block's native gates, or raises ValueError if it cannot be made.

    Attributes:
        versions: The variants, each with its versions of the merged gates too.
    """

    def __init__(
        self, steps: list[Step], versions: Sequence[Versions], prepare: Callable[[Block], None]
    ) -> None:
        self._steps, self._prepare = steps, prepare
        self.versions = [dict(own) for own in versions]
        self._variants_editing: dict[int, list[int]] = collections.defaultdict(list)
        for variant, own in enumerate(versions):
            for step in own:
                self._variants_editing[step].append(variant)

    def shorter(self, runs: Sequence[Sequence[Block]]) -> Iterator[MergedGate]:
        """The merged gate of each run that gains by it."""
        for run in runs:
            try:
                block = self._block(run)
            except ValueError:  # A pair's measured gate may make the parts, and not their product.
                continue
            if block.uses < sum(part.uses for part in run):
                yield MergedGate(block, run, run[0], run[-1])

    def folded(
        self, gates: Sequence[MergedGate], blocks: Collection[Block], copies: Sequence[FoldCopy]
    ) -> Iterator[MergedGate]:
        """Every copy of `gates`, whose parts are the first copies among `blocks`."""
        by_copy = {copies[block.step]: block for block in blocks}
        scale = 1 + max(copy.number for copy in copies)
        for gate in gates:
            in_one_moment = len({self._steps[part.step].moment for part in gate.parts}) == 1
            for number in range(scale):
                own = [by_copy[copies[part.step]._replace(number=number)] for part in gate.parts]
                parts = own[::-1] if number % 2 else own
                block = self._block(parts) if number else gate.block
                if in_one_moment:
                    yield MergedGate(block, parts, parts[0], parts[-1])
                else:  # The copies follow each other through the folds of all the run's moments.
                    yield MergedGate(block, parts, own[0], own[-1] if number == scale - 1 else None)

    def _block(self, parts: Sequence[Block]) -> Block:
        """The product, with a version for each way in which some variant edits the parts."""
        step = len(self._steps)
        self._steps.append(self._steps[parts[0].step])
        edited: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)
        for part in parts:
            for variant in self._variants_editing.get(part.step, ()):
                edited[variant].append((part.step, self.versions[variant][part.step]))
        distinct: dict[tuple[tuple[int, int], ...], int] = {(): 0}
        for variant, edits in edited.items():
            self.versions[variant][step] = distinct.setdefault(tuple(edits), len(distinct))
        block = product(parts, step, [dict(edits) for edits in distinct])
        self._prepare(block)
        return block

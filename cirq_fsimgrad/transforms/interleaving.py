"""Spreads each circuit's shots over the whole call, so that drift strikes all circuits alike.

The Engine's `Packer` sends the rounds one after another, each in a shuffled order.
"""

from __future__ import annotations

import dataclasses

from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.transforms.copies import with_copies
from cirq_fsimgrad.transforms.transform import Facts, Transform


class InterleavedRounds(Transform):
    """Runs each circuit once in each round, with fresh twirls."""

    def is_chosen(self) -> bool:
        return self.choices.techniques.rounds > 1

    def apply(self, expansion: Expansion, problem: Problem) -> Expansion:
        return with_copies(expansion, self.choices.techniques.rounds, 1, _in_round)

    def summary(self, facts: Facts) -> str:
        return f"{self.choices.techniques.rounds} interleaved rounds"


def _in_round(variant: Variant, number: int) -> Variant:
    return dataclasses.replace(variant, round=number)

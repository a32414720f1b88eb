"""Keeps the plain expansion, so that the same shots give `result.unmitigated` too."""

from __future__ import annotations

import dataclasses

from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.transforms.transform import Transform


class KeepUnmitigated(Transform):
    """Marks the place in the list of transforms after which they mitigate errors."""

    def is_chosen(self) -> bool:
        return self.choices.mitigation is not None

    def apply(self, expansion: Expansion, problem: Problem) -> Expansion:
        return dataclasses.replace(expansion, unmitigated=expansion)

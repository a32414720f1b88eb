"""A symbolic gate as a product of rotations, each about one generator and by one angle."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from cirq_fsimgrad.models.expressions import Expression
from cirq_fsimgrad.rules.matrices import block_labels

Angle: TypeAlias = str | Expression | None
"""A parameter's name, a formula, or None for the number 1."""

_LARGEST_BLOCK = 32
"""A rotation that mixes more basis states than this is built faster by NumPy than by a loop."""


def by_angle(exponent: Sequence[tuple[Expression, np.ndarray]]) -> dict[Angle, np.ndarray]:
    """The same sum of angles times generators, with one generator for each distinct angle."""
    found: dict[Angle, np.ndarray] = {}
    for expression, generator in exponent:
        if (factor := expression.factor) is None:
            found[expression] = found.get(expression, 0) + generator
        elif factor:
            name = expression.names[0] if expression.names else None
            found[name] = found.get(name, 0) + factor * generator
    return found


def are_separate_rotations(generators: Sequence[np.ndarray]) -> bool:
    """Whether the exponential of any sum of these is best taken as a product of exponentials."""
    for a, b in itertools.combinations(generators, 2):
        if np.abs(a @ b - b @ a).max() > 1e-15 * np.abs(a).max() * np.abs(b).max():
            return False
    return all(
        len(each) <= _LARGEST_BLOCK or np.bincount(block_labels(each)).max() <= _LARGEST_BLOCK
        for each in generators
    )

"""What `minimize` asks of an optimiser, and Adam, which it uses on sampled gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Gives the value and the gradient at a point. Each call is one step."""


class OutsideDomain(Exception):
    """Raised by an exact `Evaluate` where an angle is undefined, as log(s) is for s < 0.

    Attributes:
        suspects: For each symbol, whether its value may be to blame.
    """

    def __init__(self, suspects: np.ndarray) -> None:
        self.suspects = suspects


class Outcome(NamedTuple):
    """Why an optimiser stopped, and the index of the step that it settled on, if it chose one."""

    converged: bool
    message: str
    step: int | None = None


def adam(
    evaluate: Evaluate, start: np.ndarray, bounds: np.ndarray, steps: int, learning_rate: float
) -> Outcome:
    """Adam, projected on the bounds.

    It never compares values, so shot noise cannot stall it. Its rate falls along a cosine, so the
    last steps average the noise out instead of following it. It divides each derivative by that
    derivative's own running size, with no ε, so the observable's units cancel.

    An Engine journal replays a run only if it visits the same points, to the last bit.
    """
    x, mean, square = start, np.zeros_like(start), np.zeros_like(start)
    for step in range(1, steps + 1):
        _, gradient = evaluate(x)
        mean += 0.3 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        size = np.sqrt(square / (1 - 0.99**step))
        direction = mean / (1 - 0.7**step) / np.where(size > 0, size, 1)
        rate = learning_rate * (1 + np.cos(np.pi * (step - 1) / steps)) / 2
        x = np.clip(x - rate * direction, *bounds.T)
    if not square.any():
        return Outcome(False, "spent the shot budget on gradients that were all 0. Start elsewhere")
    return Outcome(False, "spent the shot budget")

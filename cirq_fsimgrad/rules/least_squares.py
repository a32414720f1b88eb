"""The Levenberg-Marquardt iteration, for a batch of small systems of equations.

SciPy's version takes one system at a time, needs at least as many equations as unknowns, and can
only add a step to a vector. The systems here come by the hundred and may be underdetermined, and
their unknowns may be rotations, or be rescaled at every step.

This module decides which systems take a step, and how strongly it is damped. Each kind of system
solves for its own step. Its equations have many solutions, and even the order of that arithmetic
affects which one is found, so sharing it would change the shift rules or the compiled circuits.
"""

import dataclasses
import math
from typing import Protocol

import numpy as np


class LeastSquaresBatch(Protocol):
    """Systems of equations r(x) = 0, each of which holds its current point x."""

    def unfinished(self) -> np.ndarray:
        """Returns, for each system, whether it should try another step."""

    def try_steps(self, active: np.ndarray, dampings: np.ndarray) -> np.ndarray:
        """Tries one step on each system in `active`, and returns whether each was accepted.

        The step is -(JᵀJ + μ)⁻¹·Jᵀr, where J is the Jacobian, and μ is the system's damping times
        a scale of its own choice. A system whose step is rejected stays where it was.
        """


@dataclasses.dataclass(frozen=True)
class DampingSchedule:
    """How a system's damping changes from step to step.

    Attributes:
        initial: The damping of the first step.
        if_accepted: The factor that multiplies the damping after an accepted step.
        if_rejected: The factor that multiplies it after a rejected step.
        limit: A system is given up when its damping reaches this.
    """

    initial: float
    if_accepted: float
    if_rejected: float
    limit: float = math.inf


def levenberg_marquardt(
    batch: LeastSquaresBatch, schedule: DampingSchedule, max_trials: int
) -> None:
    """Moves each system of the batch towards a solution, trying at most `max_trials` steps."""
    unfinished = batch.unfinished()
    dampings = np.full(len(unfinished), schedule.initial, dtype=float)
    for _ in range(max_trials):
        (active,) = (unfinished & (dampings < schedule.limit)).nonzero()
        if not len(active):
            return
        current = dampings[active]
        accepted = batch.try_steps(active, current)
        dampings[active] = current * np.where(accepted, schedule.if_accepted, schedule.if_rejected)
        unfinished = batch.unfinished()

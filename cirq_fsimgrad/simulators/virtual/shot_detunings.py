"""Weighted detunings that stand for the normal distribution of a shot's detunings.

The chip is simulated with each in turn, so an echo cancels them exactly, however few they are.
"""

from __future__ import annotations

import math

import numpy as np

from cirq_fsimgrad.diagnostics import Diagnostic, Kind

_REACH = 4.8
"""The standard deviations beyond which the normal density is below 1e-5 of its peak."""

_MOST_ON_A_GRID = 30_000

_WIDEST_GRID = 2

_MOST_FOR_A_STAR = 0.1
"""The total variation distance by which detunings may move the outcomes of a wider group. Its
average was off by 0.001 at a distance of 0.03, and by 0.03 at 0.14, in
benchmarks/virtual_chip.py."""

_TOO_DEPHASED = Diagnostic(
    "T2* moves this circuit's outcomes by over 10%, and on three or more coupled or neighbouring "
    "qubits the virtual chip's average over it may then be far off. Add echoes, shorten the "
    "waits, use two such qubits at a time, or set shot_detuning_khz=0.",
    Kind.WARNING,
)


def weighted_detunings(qubits: int, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns detunings of shape (detunings, qubits), in standard deviations, and their weights.

    Args:
        qubits: The size of a group that is simulated together.
        phase: The most that a detuning of one standard deviation can turn a qubit, in radians.
    """
    return _grid(qubits, phase) if qubits <= _WIDEST_GRID else _star(qubits)


def warnings_of_dephasing(qubits: int, moved: float) -> list[Diagnostic]:
    """Returns a warning if a group of this size has too few detunings for their effect.

    Args:
        qubits: The size of the group.
        moved: How far their average is from the outcomes at the first, which a star has at zero.
    """
    return [_TOO_DEPHASED] if qubits > _WIDEST_GRID and moved > _MOST_FOR_A_STAR else []


def _grid(qubits: int, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the trapezoid rule, with a step at which no fringe of this phase is aliased."""
    step = math.tau / (phase + _REACH)
    half = int(_REACH / step)
    if (2 * half + 1) ** qubits > _MOST_ON_A_GRID:
        raise ValueError(
            f"The circuit lasts {phase / math.sqrt(2):,.0f} times T2*, which is too long to "
            "average over each shot's detuning. Shorten it, or set shot_detuning_khz=0."
        )
    detunings = step * (np.indices([2 * half + 1] * qubits).reshape(qubits, -1).T - half)
    squares = (detunings**2).sum(axis=1)
    near = squares <= _REACH**2
    weights = np.exp(-squares[near] / 2)
    return detunings[near], weights / weights.sum()


def _star(qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns zero, and both ends of n orthogonal axes.

    They have the normal distribution's moments up to the third, and its mean of |x|⁴. The axes are
    those of a cosine transform, so that each qubit has a part in all of them.
    """
    places = np.arange(qubits) + 0.5
    axes = math.sqrt(2 / qubits) * np.cos(np.pi / qubits * np.outer(places, places))
    detunings = math.sqrt(qubits + 2) * np.concatenate([np.zeros((1, qubits)), axes, -axes])
    return detunings, np.array([4.0] + [1.0] * 2 * qubits) / (2 * qubits + 4)

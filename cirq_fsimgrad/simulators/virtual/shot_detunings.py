"""A few weighted detunings that stand for the normal distribution of a shot's detunings."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np


def cubature(qubits: int, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns nodes of shape (nodes, qubits), in standard deviations, and their weights.

    Args:
        qubits: The size of the group.
        phase: The most that a detuning of one standard deviation can turn a qubit, in radians.
    """
    if qubits <= 2:
        order = min(40, math.ceil(3 + 2 * phase + phase**2 / 2))
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        grid = np.array(list(itertools.product(nodes, repeat=qubits)))
        return grid, functools.reduce(np.kron, [weights / weights.sum()] * qubits)
    half = np.arange(qubits) + 0.5
    axes = math.sqrt(2 / qubits) * np.cos(np.pi / qubits * np.outer(half, half))
    nodes = math.sqrt(qubits + 2) * np.concatenate([np.zeros((1, qubits)), axes, -axes])
    return nodes, np.array([4.0] + [1.0] * 2 * qubits) / (2 * qubits + 4)

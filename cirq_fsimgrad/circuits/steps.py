"""One gate or channel of a circuit whose symbols have values."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence

import cirq
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One gate or noise channel of the base circuit.

    Subcircuits are opened, and a symbolic gate is decomposed until it can be differentiated.
    Terminal measurements and operations on no qubit are left out.

    Attributes:
        qubits: The qubits, in the order that `unitary` uses.
        moment: The index of the user's moment that holds the step.
        origin: The user's operation that the step is, or is part of.
        unitary: The matrix, or None for a noise channel.
        build: Builds `operation`. Cirq objects are slow to make, so they are made on demand.
        family: Gives the gate's unitaries at a few generic values of its symbols, or nothing
            for a fixed gate.
        part: If `origin` is a subcircuit, the index of its moment that holds the step.
    """

    qubits: tuple[cirq.Qid, ...]
    moment: int
    origin: cirq.Operation
    unitary: np.ndarray | None
    build: Callable[[], cirq.Operation]
    family: Callable[[], Sequence[np.ndarray]] = tuple
    part: int = 0

    @functools.cached_property
    def operation(self) -> cirq.Operation:
        """The resolved operation, with the user's tags."""
        return self.build()

"""What a back end is asked to run: one base circuit and its replacements."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping

import cirq
import numpy as np

from cirq_fsimgrad.circuits.steps import Step

BASE = -1
"""The variant number of the unshifted circuit. Variant k >= 0 applies replacement k."""

MEASUREMENT_KEY = "m"

BASIS_CHANGE = {
    "X": cirq.PhasedXZGate(x_exponent=-0.5, z_exponent=0, axis_phase_exponent=0.5),
    "Y": cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0, axis_phase_exponent=0),
    "Z": cirq.PhasedXZGate(x_exponent=0, z_exponent=0, axis_phase_exponent=0),
}
"""The gate after which a Z measurement reads each Pauli operator."""


@dataclasses.dataclass(frozen=True, eq=False)
class Replacement:
    """One shifted circuit: the base circuit with another gate in one step's place.

    Attributes:
        step: The index of the step that is replaced.
        qubits: The step's qubits, after the ancilla if the method uses one.
        unitary: The matrix of the new gate.
        coefficients: The weight of this circuit's expectation value in each derivative.
        build: Builds `gate`.
    """

    step: int
    qubits: tuple[cirq.Qid, ...]
    unitary: np.ndarray
    coefficients: Mapping[str, float]
    build: Callable[[], cirq.Gate]

    @functools.cached_property
    def gate(self) -> cirq.Gate:
        """The resolved gate that takes the step's place."""
        return self.build()


@dataclasses.dataclass(frozen=True, eq=False)
class Insertion:
    """For the adjoint method: the derivative that a generator just before a step gives.

    Attributes:
        step: The index of the step.
        generator: Ω, on the step's qubits.
        coefficients: The weight of that derivative in each symbol's.
    """

    step: int
    generator: np.ndarray
    coefficients: Mapping[str, float]


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """A base circuit, its replacements and the bases in which they are measured.

    Attributes:
        steps: The base circuit, in order.
        depth: The number of the user's moments, some of which may hold no step.
        replacements: The shifted circuits, in the order of their steps.
        measured: The qubits that are read, in the order of the bits.
        bases: For each measurement basis, a letter X, Y or Z for each measured qubit.
        insertions: What the adjoint method has in place of replacements, in the same order.
    """

    steps: tuple[Step, ...]
    depth: int
    replacements: tuple[Replacement, ...]
    measured: tuple[cirq.Qid, ...]
    bases: tuple[str, ...]
    insertions: tuple[Insertion, ...] = ()

    @functools.cached_property
    def qubits(self) -> tuple[cirq.Qid, ...]:
        """Every qubit that is acted on or measured, sorted."""
        return tuple(sorted({q for step in self.steps for q in step.qubits}.union(self.measured)))

    def circuit(self, variant: int = BASE, basis: int | None = None) -> cirq.Circuit:
        """One whole circuit, with the user's moments; measured if a basis is given."""
        moments = list(self.moments)
        if variant != BASE:
            index, moment = self.shifted_moment(variant)
            moments[index] = moment
        if basis is not None:
            measure = cirq.measure(*self.measured, key=MEASUREMENT_KEY)
            moments += [self.basis_changes[basis], cirq.Moment(measure)]
        return cirq.Circuit.from_moments(*moments)

    @functools.cached_property
    def moments(self) -> list[cirq.Moment]:
        """The moments of the base circuit."""
        return [self._moment(index, None) for index in range(self.depth)]

    @functools.cached_property
    def basis_changes(self) -> list[cirq.Moment]:
        """For each basis, the moment that comes before the measurement."""
        return [
            cirq.Moment(BASIS_CHANGE[p].on(q) for p, q in zip(basis, self.measured, strict=True))
            for basis in self.bases
        ]

    def shifted_moment(self, variant: int) -> tuple[int, cirq.Moment]:
        """The one moment in which a variant differs from the base circuit, and its index."""
        replacement = self.replacements[variant]
        index = self.steps[replacement.step].moment
        return index, self._moment(index, replacement)

    @functools.cached_property
    def _steps_by_moment(self) -> list[list[int]]:
        indices: list[list[int]] = [[] for _ in range(self.depth)]
        for i, step in enumerate(self.steps):
            indices[step.moment].append(i)
        return indices

    def _moment(self, index: int, replacement: Replacement | None) -> cirq.Moment:
        def operation(i: int) -> cirq.Operation:
            original = self.steps[i].operation
            if replacement is None or replacement.step != i:
                return original
            return replacement.gate.on(*replacement.qubits).with_tags(*original.tags)

        # The steps of one operation stay in one moment, so that a noise model that acts on each
        # moment adds to every variant what it would add to the user's circuit.
        operations = []
        by_origin = itertools.groupby(
            self._steps_by_moment[index], lambda i: id(self.steps[i].origin)
        )
        for _, indices in by_origin:
            parts = [operation(i) for i in indices]
            whole = (
                parts[0] if len(parts) == 1 else cirq.CircuitOperation(cirq.FrozenCircuit(parts))
            )
            operations.append(whole)
        return cirq.Moment(operations)


@dataclasses.dataclass(frozen=True, eq=False)
class Requests:
    """Which circuits to sample, as parallel integer arrays sorted by variant.

    Attributes:
        variants: `BASE`, or the index of a replacement.
        bases: The index of the measurement basis.
        shots: The shots wanted, each at least `MIN_SHOTS`.
        round: Counts the batches of one gradient from 0, so that two rounds that ask for the
            same shots are never taken for the same work.
    """

    variants: np.ndarray
    bases: np.ndarray
    shots: np.ndarray
    round: int = 0

    def __len__(self) -> int:
        return len(self.shots)


MIN_SHOTS = 2
"""The fewest shots that give a variance."""


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """All the shots of one request.

    Attributes:
        request: The index of the request.
        bits: One row an outcome, one column a measured qubit; 0 or 1, or bool.
        counts: How often each row was seen, or None if each row is one shot.
    """

    request: int
    bits: np.ndarray
    counts: np.ndarray | None = None


def measured_bits(result: cirq.Result, width: int) -> np.ndarray | None:
    """The shots of one of a plan's circuits, whether it reads its qubits together or one by one."""
    found = result.measurements
    if MEASUREMENT_KEY in found:
        return found[MEASUREMENT_KEY]
    keys = [f"{MEASUREMENT_KEY}{i}" for i in range(width)]
    return np.hstack([found[key] for key in keys]) if found.keys() >= set(keys) else None

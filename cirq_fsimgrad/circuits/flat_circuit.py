"""Opens a user's circuit into a list of gates and channels, whatever its symbols' values."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

import cirq
import numpy as np

from cirq_fsimgrad.circuits.leaves import Leaf, is_measurement, leaves_of
from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.models.model import (
    GateModel,
    RuleOptions,
)


@dataclasses.dataclass(frozen=True, eq=False)
class FlatCircuit:
    """A circuit as leaves, apart from its terminal measurements.

    Attributes:
        depth: The number of moments, less those at the end that only measure.
        qubits: Every qubit of the circuit, sorted.
    """

    leaves: tuple[Leaf, ...]
    measurements: tuple[cirq.Operation, ...]
    depth: int
    qubits: tuple[cirq.Qid, ...]

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """Every symbol."""
        return frozenset().union(*(leaf.names for leaf in self.leaves))

    def first_channel(self, values: Mapping[str, float]) -> cirq.Operation | None:
        """The first noise channel, if there is any."""
        unsure = (leaf for leaf in self.leaves if not isinstance(leaf.form, np.ndarray | GateModel))
        steps = (step for leaf in unsure for step, _ in leaf.steps_at(values, (), RuleOptions()))
        return next((step.operation for step in steps if step.unitary is None), None)


def flatten(circuit: cirq.AbstractCircuit) -> FlatCircuit:
    """Analyses `circuit` once, for use at any values of its symbols."""
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise TypeError(f"Expected a cirq.Circuit, but got a {type(circuit).__name__}.")
    qubits = tuple(sorted(circuit.all_qubits()))
    if qudits := [q for q in qubits if q.dimension != 2]:
        raise ValueError(
            f"Only qubits are supported, but {qudits[0]!r} is a qudit. Encode it in qubits."
        )
    leaves, measurements = [], []
    measured: set[cirq.Qid] = set()
    depth = 0
    for index, moment in enumerate(circuit):
        if not moment.operations and not measured:
            depth = index + 1
        for origin in moment:
            for leaf in leaves_of(origin, index, origin):
                operation = leaf.operation
                if not measured.isdisjoint(operation.qubits):
                    _refuse_unless_noise(leaf, measured)
                elif is_measurement(operation):
                    measured.update(operation.qubits)
                    measurements.append(operation)
                else:
                    leaves.append(leaf)
                    depth = index + 1
    return FlatCircuit(tuple(leaves), tuple(measurements), depth, qubits)


def resolved_steps(circuit: cirq.AbstractCircuit) -> tuple[list[Step], list[cirq.Operation]]:
    """The steps and the terminal measurements of a circuit that has no symbols."""
    layout = flatten(circuit)
    if layout.names:
        raise ValueError(
            f"The circuit has the unresolved symbols {sorted(layout.names)}. "
            "Give them values with cirq.resolve_parameters first."
        )
    steps = [step for leaf in layout.leaves for step, _ in leaf.steps_at({}, (), RuleOptions())]
    return steps, list(layout.measurements)


def _refuse_unless_noise(leaf: Leaf, measured: set[cirq.Qid]) -> None:
    """`Circuit.with_noise` puts channels after the measurements too, where they change nothing."""
    operation = leaf.operation
    acts = is_measurement(operation) or isinstance(operation.gate, cirq.ResetChannel)
    if leaf.form is not None or acts or not measured.issuperset(operation.qubits):
        raise ValueError(
            f"{operation} follows a measurement of its qubit, and mid-circuit measurements are not "
            "supported. Move the measurement to the end, or write it as cirq.phase_damp(1)."
        )

"""From noisy operations to matrices on numbered wires, and the wires that each key reads.

The qubits are wires 0, 1, 2 and so on. The records of mid-circuit measurements are negative.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.models.values import symbol_names
from cirq_fsimgrad.simulators.virtual import transfer
from cirq_fsimgrad.simulators.virtual.distribution import KeyWires

_WIDEST_GATE = 3
_CURE = "Leave it out, or use cirq_google's own virtual Engine."


class SweptGate(NamedTuple):
    """A gate with symbols. `matrices` takes a table of their values, with a row for each point."""

    names: Sequence[str]
    matrices: Callable[[np.ndarray], np.ndarray]


Matrix = np.ndarray | SweptGate


@dataclasses.dataclass(slots=True)
class TransferStep:
    """A gate, a channel or the writing of a record."""

    wires: tuple[int, ...]
    matrix: Matrix


def axis_length(wire: int) -> int:
    """The length of this wire's axis in a state."""
    return transfer.RECORD if wire < 0 else transfer.QUBIT


def steps_of(
    operations: Iterable[cirq.Operation], qubits: Sequence[cirq.Qid]
) -> tuple[list[TransferStep], dict[str, KeyWires]]:
    """The steps that can affect a measurement, and the keys in alphabetical order."""
    for qubit in qubits:
        if qubit.dimension != 2:
            raise ValueError(f"The virtual Engine simulates only qubits, not {qubit!r}. {_CURE}")
    index = {qubit: wire for wire, qubit in enumerate(qubits)}
    steps: list[TransferStep] = []
    readings = collections.defaultdict(list)
    records = collections.Counter[int]()
    matrices: dict[int, Matrix] = {}  # By identity: channels that are merely close count as equal.
    needed: set[int] = set()
    leaves = list(_leaves(operations))
    for gate, targets in reversed(leaves):
        wires = tuple([index.setdefault(qubit, len(index)) for qubit in targets])
        if isinstance(gate, cirq.MeasurementGate):
            read = list(wires)
            for place, wire in enumerate(wires):
                if wire in needed:  # Otherwise the qubit itself keeps the outcome.
                    records[wire] += 1
                    read[place] = -(records[wire] * len(qubits) + wire)
                    steps.append(TransferStep((wire, read[place]), transfer.MEASURE))
            readings[gate.key].append((read, gate.full_invert_mask()))
            needed.update(wires)
        elif not needed.isdisjoint(wires) or cirq.is_measurement(gate):  # `_matrix` refuses that.
            if id(gate) not in matrices:
                matrices[id(gate)] = _matrix(gate)
            steps.append(TransferStep(wires, matrices[id(gate)]))
            needed.update(wires)
    return steps[::-1], {name: _key(name, readings[name][::-1]) for name in sorted(readings)}


def _leaves(operations: Iterable[cirq.Operation]) -> Iterator[tuple[cirq.Gate, Sequence[cirq.Qid]]]:
    """Each gate with its qubits, with subcircuits opened and identities left out."""
    for op in operations:
        gate, qubits = op.gate, op.qubits
        if gate is None:
            inner = op.untagged
            if not isinstance(inner, cirq.CircuitOperation) or inner.repeat_until:
                raise ValueError(
                    f"The virtual Engine runs only gates and plain subcircuits, with no classical "
                    f"control, so not {op!r}. {_CURE}"
                )
            yield from _leaves(inner.mapped_circuit().all_operations())
        elif isinstance(gate, cirq.MeasurementGate):
            if gate.confusion_map:
                raise ValueError(
                    f"The measurement {gate.key!r} has a confusion map, but the virtual Engine "
                    f"adds its own readout errors. {_CURE}"
                )
            yield gate, qubits
        elif isinstance(gate, cirq.WaitGate | cirq.IdentityGate) or not qubits:
            continue
        elif len(qubits) <= _WIDEST_GATE:
            yield gate, qubits
        elif (parts := cirq.decompose_once(op, None)) is not None:
            yield from _leaves(parts)
        else:
            raise ValueError(
                f"{op} acts on more than {_WIDEST_GATE} qubits, and has no decomposition. "
                "Write it as smaller gates."
            )


def _key(name: str, readings: Sequence[tuple[Sequence[int], Sequence[bool]]]) -> KeyWires:
    wires, inverted = zip(*readings, strict=True)
    if len(set(map(len, wires))) > 1:
        raise ValueError(
            f"The measurements with the key {name!r} differ in their number of qubits. "
            "Give each its own key."
        )
    return KeyWires(np.array(wires), np.array(inverted, dtype=np.int8))


def _matrix(gate: cirq.Gate) -> Matrix:
    if type(gate) is cirq.PhasedXZGate:
        exponents: list[Any] = [gate.x_exponent, gate.z_exponent, gate.axis_phase_exponent]
        if all(isinstance(e, sympy.Symbol | float | int) for e in exponents):
            swept = [i for i, e in enumerate(exponents) if isinstance(e, sympy.Symbol)]
            fixed = np.array([[0.0 if i in swept else e for i, e in enumerate(exponents)]], float)
            if not swept:
                return transfer.of_phased_xz(fixed)[0]
            names = [exponents[i].name for i in swept]
            return SweptGate(names, functools.partial(_swept_phased_xz, fixed, swept))
    if names := sorted(symbol_names(gate)):
        return SweptGate(names, functools.partial(_swept_gate, gate, names))
    return _fixed_matrix(gate)


def _swept_phased_xz(fixed: np.ndarray, swept: list[int], values: np.ndarray) -> np.ndarray:
    exponents = fixed.repeat(len(values), axis=0)
    exponents[:, swept] = values
    return transfer.of_phased_xz(exponents)


def _swept_gate(gate: cirq.Gate, names: Sequence[str], values: np.ndarray) -> np.ndarray:
    rows = list(map(tuple, values.tolist()))
    matrices = {}
    for row in set(rows):
        point: Mapping[Any, float] = dict(zip(names, row, strict=True))
        matrices[row] = _fixed_matrix(cirq.resolve_parameters(gate, point))
    return np.array([matrices[row] for row in rows])


def _fixed_matrix(gate: cirq.Gate) -> np.ndarray:
    kraus = cirq.kraus(gate, None)
    if kraus is None or cirq.is_measurement(gate):
        raise ValueError(
            f"The virtual Engine cannot simulate {gate!r}, which is not a unitary, a channel "
            "without a key, or cirq.measure. Write it as one of those."
        )
    return transfer.of_kraus(kraus)

"""Finds each term's light cone and a path for it, and stops as soon as that cannot pay."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from cirq_fsimgrad.analysis.commutation import common_axes
from cirq_fsimgrad.analysis.light_cones import NO_AXIS, past_cones, union
from cirq_fsimgrad.circuits.factored_gates import FactoredGate
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.simulators.circuit import NumberedCircuit
from cirq_fsimgrad.simulators.memory import TooLargeError, machine_memory
from cirq_fsimgrad.simulators.networks.cone import BATCH_ENTRIES, NetworkCone
from cirq_fsimgrad.simulators.networks.matrices import MAX_GATE_WIRES, has_transfer_matrix
from cirq_fsimgrad.simulators.networks.operators import (
    MAX_DENSE_WIRES,
    has_wide_term,
    operators_of,
)
from cirq_fsimgrad.simulators.networks.paths import least_search_seconds, plan_contraction
from cirq_fsimgrad.simulators.networks.wiring import Wiring

_MAX_JOINING_GATES = 10_000
"""The most gates on several wires that one cone may have. Its first search then takes seconds."""


class LightCones:
    """The light cones of a table's terms, before any search for a path.

    Attributes:
        search_seconds: The predicted time of the briefest search for all of them.

    Raises:
        TooLargeError: If some term or gate has no tensor.
    """

    def __init__(self, circuit: NumberedCircuit, table: TermTable) -> None:
        if has_wide_term(table):
            raise _obstacle(f"a matrix or a function on more than {MAX_DENSE_WIRES} qubits")
        self._circuit, gates = circuit, circuit.gates
        past = dict(zip(circuit.observed, _pasts_of_observed(circuit), strict=True))
        self._cones = [
            (union([past[wire] for wires in each.wires for wire in wires]), each)
            for each in operators_of(table, circuit.observed)
        ]
        self._cones.sort(key=lambda cone: -cone[0].bit_count())
        if union(list(past.values())) & _mask([not has_transfer_matrix(gate) for gate in gates]):
            raise _obstacle(f"a gate or channel on more than {MAX_GATE_WIRES} qubits")
        joining = _mask([len(gate.wires) > 1 for gate in gates])
        counts = [(mask & joining).bit_count() for mask, _ in self._cones]
        if max(counts, default=0) > _MAX_JOINING_GATES:
            raise _obstacle(f"a light cone of more than {_MAX_JOINING_GATES:,} entangling gates")
        self.search_seconds = least_search_seconds(sum(counts))

    def planned(
        self, *, uses: float, patience: float, itemsize: int
    ) -> Iterator[tuple[list[int], NetworkCone]]:
        """Yields each cone, the largest first, after the positions of its gates in the circuit.

        Args:
            uses: About how often each will be contracted.
            patience: The predicted seconds that one further stage of all the searches may take.
            itemsize: The bytes of a number.

        Raises:
            TooLargeError: At the first that would not fit in memory.
        """
        limit = machine_memory()
        for mask, operators in self._cones:
            positions = _members(mask)
            gates = [self._circuit.gates[position] for position in positions]
            wiring = Wiring([gate.wires for gate in gates], operators.wires, self._circuit.ones)
            contraction = plan_contraction(
                wiring.legs, uses=uses, patience=patience / len(self._cones)
            )
            if (needed := itemsize * contraction.entries) > limit:
                raise TooLargeError(
                    f"As a tensor network, one term's light cone of {wiring.width} qubits and "
                    f"{len(gates):,} gates would take {needed / 2**30:.3g} GiB. That grows "
                    "exponentially with the layers of two-qubit gates, so try fewer."
                )
            for some in operators.split(max(1, BATCH_ENTRIES // contraction.entries)):
                yield positions, NetworkCone(gates, some, wiring, contraction)


def _obstacle(what: str) -> TooLargeError:
    return TooLargeError(f"A tensor network can be wider, but does not take {what}.")


def _pasts_of_observed(circuit: NumberedCircuit) -> Iterator[int]:
    """Yields, for each observed wire, the mask of the gates that can affect it."""
    gates, count = circuit.gates, len(circuit.gates)
    axes = {gate: _axes(gate) for gate in set(gates)}
    operands = [gate.wires for gate in gates] + [(wire,) for wire in circuit.observed]
    letters = [axes[gate] for gate in gates] + [NO_AXIS] * len(circuit.observed)
    for index, (mask, _) in enumerate(past_cones(operands, letters)):
        if index >= count:
            yield mask & ((1 << count) - 1)


def _axes(gate: FactoredGate) -> str:
    if not gate.forms:
        return NO_AXIS * len(gate.wires)
    return _axes_of_forms(np.array(gate.forms, complex).tobytes(), len(gate.wires))


@functools.lru_cache(maxsize=64)
def _axes_of_forms(forms: bytes, width: int) -> str:
    matrices = np.frombuffer(forms, complex).reshape(-1, 1 << width, 1 << width)
    return common_axes([each / (np.abs(each).max() or 1) for each in matrices])


def _mask(flags: Sequence[bool]) -> int:
    return int.from_bytes(np.packbits(np.array(flags, bool), bitorder="little").tobytes(), "little")


def _members(mask: int) -> list[int]:
    packed = np.frombuffer(mask.to_bytes(-(-mask.bit_length() // 8), "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little")).tolist()

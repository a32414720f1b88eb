"""Spares a loop from analysing the same circuit and Hamiltonian at every step."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import cirq

from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit, flatten
from cirq_fsimgrad.observables.fermions import is_openfermion_operator, own_terms
from cirq_fsimgrad.observables.parsing import Observables, read_observables
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.planning.bases import Couplers, FewerBases, fewer_bases


class Memo:
    """Remembers the last of each. Both are mutable, so it checks their contents."""

    def __init__(self) -> None:
        self._circuit: tuple[Sequence[cirq.Moment], FlatCircuit] | None = None
        self._hamiltonian: tuple[Any, FlatCircuit, Observables] | None = None
        self._bases: tuple[Any, dict[str, FewerBases]] | None = None

    def __reduce__(self) -> tuple[type[Memo], tuple[()]]:
        return Memo, ()

    def flat_circuit(self, circuit: cirq.AbstractCircuit) -> FlatCircuit:
        """`flatten(circuit)`."""
        if self._circuit is not None:
            moments, flat = self._circuit
            # By identity, since equal gates may differ in type, and so in how a device takes them.
            if len(moments) == len(circuit) and all(map(operator.is_, moments, circuit.moments)):
                return flat
        flat = flatten(circuit)
        self._circuit = tuple(circuit.moments), flat
        return flat

    def observables(self, observable: Any, flat: FlatCircuit, *, sampled: bool) -> Observables:
        """`read_observables(observable, flat)`."""
        contents: Any
        if isinstance(observable, cirq.PauliSum):
            contents = observable
        elif is_openfermion_operator(observable):  # Its own == is approximate.
            contents = type(observable), own_terms(observable)
        else:
            return read_observables(observable, flat, sampled=sampled)
        last = self._hamiltonian
        if last is None or last[1] is not flat or last[0] != contents:
            kept = observable.copy() if contents is observable else contents
            read = read_observables(observable, flat, sampled=sampled)
            last = self._hamiltonian = kept, flat, read
        return last[2]

    def fewer_bases(self, table: TermTable, couplers: Couplers) -> dict[str, FewerBases]:
        """`fewer_bases(table, couplers)`."""
        arrays = table.letters, table.weights, table.constants
        key = couplers, table.wires, table.derivatives, table.others, [a.tobytes() for a in arrays]
        last = self._bases
        if last is None or last[0] != key:
            last = self._bases = key, fewer_bases(table, couplers)
        return last[1]

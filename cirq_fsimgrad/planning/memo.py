"""Spares an optimiser's loop from analysing the same circuit and Hamiltonian at every step."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence

import cirq

from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit, flatten
from cirq_fsimgrad.planning.observables import Observable, Observables, read_observables


class Memo:
    """Remembers the last of each. Both are mutable, so it checks their contents."""

    def __init__(self) -> None:
        self._circuit: tuple[Sequence[cirq.Moment], FlatCircuit] | None = None
        self._hamiltonian: tuple[cirq.PauliSum, FlatCircuit, Observables] | None = None

    def layout(self, circuit: cirq.AbstractCircuit) -> FlatCircuit:
        """`flatten(circuit)`."""
        if self._circuit is not None and isinstance(circuit, cirq.AbstractCircuit):
            moments, layout = self._circuit
            # By identity, since equal gates may differ in type, and so in how a device takes them.
            if len(moments) == len(circuit) and all(map(operator.is_, moments, circuit.moments)):
                return layout
        layout = flatten(circuit)
        self._circuit = tuple(circuit.moments), layout
        return layout

    def observables(
        self, observable: Observable | Iterable[Observable], layout: FlatCircuit
    ) -> Observables:
        """`read_observables(observable, layout)`."""
        if not isinstance(observable, cirq.PauliSum):
            return read_observables(observable, layout)
        last = self._hamiltonian
        if last is None or last[1] is not layout or last[0] != observable:
            last = self._hamiltonian = (
                observable.copy(),
                layout,
                read_observables(observable, layout),
            )
        return last[2]

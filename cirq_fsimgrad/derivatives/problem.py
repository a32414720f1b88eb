"""One entry of a batch, checked, and its circuit as a back end will run it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import cirq

from cirq_fsimgrad.circuits.deferral import (
    DeferredCircuit,
    defer_measurements,
    without_terminal_measurements,
)
from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit, flatten
from cirq_fsimgrad.circuits.noise import flatten_with_noise
from cirq_fsimgrad.circuits.start_states import StartState
from cirq_fsimgrad.circuits.variants import BaseCircuit
from cirq_fsimgrad.compiler.routing.orbital_swaps import with_orbitals_together
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.derivatives.expansion import Expansion, Method, expand
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.transforms.rotations import with_rotations


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Everything that decides one gradient's circuits.

    Attributes:
        circuit: The user's circuit.
        flat: The same, opened.
        start: Its start state, or None for |0…0⟩.
        table: The terms.
        values: The symbols' values.
        names: The symbols that are differentiated.
        one_sweep: As in `BasisChoice`.
    """

    circuit: cirq.AbstractCircuit
    flat: FlatCircuit
    start: StartState | None
    table: TermTable
    values: Mapping[str, float]
    names: tuple[str, ...]
    method: Method
    abilities: Abilities
    one_sweep: bool = False

    def expand(self) -> Expansion:
        """The gradient, without mitigation."""
        return with_rotations(self.before_rotations(), one_sweep=self.one_sweep)

    def before_rotations(self) -> Expansion:
        """The same, while its variants have one base circuit and lack the table's rotations."""
        arguments = self.start, self.table, self.values, self.names, self.method
        return expand(self.as_run(), *arguments, self.abilities.adjoint)

    def with_circuit(self, circuit: cirq.AbstractCircuit) -> Problem:
        """The same problem for another circuit."""
        return dataclasses.replace(self, circuit=circuit, flat=flatten(circuit))

    def readout_alone(self, table: TermTable) -> BaseCircuit:
        """The terminal measurements with no gate before them, as they are run for `table`."""
        terminal = (each.leaf.operation for each in self.flat.measurements if each.terminal)
        alone = dataclasses.replace(self, start=None, table=table, method=Method())
        return alone.with_circuit(cirq.Circuit(terminal)).before_rotations().variants[0].base

    def as_run(self) -> DeferredCircuit:
        """With the back end's noise written in, and with the measurements rewritten."""
        flat, abilities, wires = self.flat, self.abilities, self.table.wires
        if abilities.noise is not None:
            shown = self.circuit
            if abilities.skips_empty_moments:
                shown = cirq.drop_empty_moments(shown)
            flat = flatten_with_noise(shown, flat, abilities.noise, self.values, self.names)
        if abilities.is_processor:
            flat.require_terminal_measurements(abilities.name)
            flat = with_orbitals_together(flat, abilities.chip)
            circuit = without_terminal_measurements(flat, wires)
        else:
            circuit = defer_measurements(
                flat,
                wires,
                starts_at_zero=self.start is None,
                max_pure_wires=abilities.max_pure_wires,
            )
        for qubit, reason in circuit.z_only.items():
            if qubit in self.table.turned:
                raise ValueError(
                    f"The observable is not diagonal on {self.table.name_of(qubit)}, but {reason}, "
                    "which has a meaning only for Z. Change the basis with gates before the "
                    "measurement and observe Z, or leave the measurement out."
                )
        return circuit

"""From the arguments of one call to the expansion of each of its gradients."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import cirq

from cirq_fsimgrad.circuits.deferral import (
    DeferredCircuit,
    defer_measurements,
    without_terminal_measurements,
)
from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit, require_circuit
from cirq_fsimgrad.circuits.noise import flatten_with_noise
from cirq_fsimgrad.circuits.start_states import StartState, read_state
from cirq_fsimgrad.models.values import require_values
from cirq_fsimgrad.observables.parsing import is_single
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.planning.abilities import Abilities
from cirq_fsimgrad.planning.batch import Batch
from cirq_fsimgrad.planning.cautions import caution
from cirq_fsimgrad.planning.entries import Entry, Symbols, chosen_names, circuits_of, read_entries
from cirq_fsimgrad.planning.expansion import Method, expand
from cirq_fsimgrad.planning.memo import Memo


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """The arguments of `GradientSampler.gradient`, apart from its budget."""

    circuit: Any
    observable: Any
    params: Any
    initial_state: Any = None
    wrt: Symbols | None = None
    assume_real: bool = False

    @property
    def first_circuit(self) -> cirq.AbstractCircuit:
        """The circuit, or the first of a batch."""
        return (circuits_of(self.circuit) or [require_circuit(self.circuit)])[0]

    def expand(self, method: Method, abilities: Abilities, memo: Memo, *, sampled: bool) -> Batch:
        """Checks the arguments, and finds every circuit that the answer needs."""
        if not (sampled or abilities.exact):
            raise ValueError(
                f"An exact gradient needs a simulator, but {abilities.name} can only sample. Pass "
                "shots= or precision=, or use GradientSampler() for exact values."
            )
        entries, batched = read_entries(self.circuit, self.params, self.initial_state)
        names = chosen_names(entries[0].values, self.wrt)
        single = is_single(self.observable)
        observable = self.observable if single else list(self.observable)
        method = dataclasses.replace(method, assume_real=self.assume_real, sampled=sampled)
        expansions, notes = [], []
        previous = None
        for entry in entries:
            flat = memo.flat_circuit(entry.circuit)
            require_values(flat.names, entry.values)
            if flat is not previous:
                observables = memo.observables(observable, flat, sampled=sampled)
                notes += caution(observables, flat, abilities, sampled=sampled)
                previous = flat
            table = observables.at(entry.values, entry.formulas, names)
            start = None
            if entry.initial_state is not None:
                start = read_state(entry.initial_state, flat.qubits)
                abilities.require_start(start)
            circuit = _as_run(entry, flat, start, table, names, abilities)
            expansions.append(
                expand(circuit, start, table, entry.values, names, method, abilities.adjoint)
            )
        return Batch(tuple(expansions), names, batched=batched, single=single, notes=tuple(notes))


def _as_run(
    entry: Entry,
    flat: FlatCircuit,
    start: StartState | None,
    table: TermTable,
    names: Sequence[str],
    abilities: Abilities,
) -> DeferredCircuit:
    """The circuit with the back end's noise written in, and with its measurements rewritten."""
    if abilities.noise is not None:
        shown = entry.circuit
        if abilities.skips_empty_moments:
            shown = cirq.drop_empty_moments(shown)
        flat = flatten_with_noise(shown, flat, abilities.noise, entry.values, names)
    if abilities.fixed_wires:
        flat.require_terminal_measurements(abilities.name)
        circuit = without_terminal_measurements(flat, table.wires)
    else:
        circuit = defer_measurements(
            flat, table.wires, starts_at_zero=start is None, max_pure_wires=abilities.max_pure_wires
        )
    for qubit, reason in circuit.z_only.items():
        if qubit in table.turned:
            raise ValueError(
                f"The observable is not diagonal on {qubit}, but {reason}, which has a meaning "
                "only for Z. Change the basis with gates before the measurement and observe Z, or "
                "leave the measurement out."
            )
    return circuit

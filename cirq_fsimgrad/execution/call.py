"""From the arguments of one call to the expansion of each of its gradients."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import cirq

from cirq_fsimgrad.budget.batch import Batch
from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit, require_circuit
from cirq_fsimgrad.circuits.placement import WorkingPlacement
from cirq_fsimgrad.circuits.start_states import StartState, read_state
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.derivatives.expansion import Method
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.execution.cautions import check_for_mistakes
from cirq_fsimgrad.execution.entries import Entry, Symbols, chosen_names, circuits_of, read_entries
from cirq_fsimgrad.execution.memo import Memo
from cirq_fsimgrad.models.values import require_values
from cirq_fsimgrad.observables.parsing import is_single
from cirq_fsimgrad.transforms.bases import BasisChoice
from cirq_fsimgrad.transforms.combine import mitigated
from cirq_fsimgrad.transforms.mitigation import Mitigation, compensation_note


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """The arguments of `GradientSampler.gradient`, apart from its budget.

    Attributes:
        bases: The planner's choice, if that is not the plain bases.
        takes_other_bases: Whether `expand` heeds `bases`.
    """

    takes_other_bases: ClassVar[bool] = True

    circuit: Any
    observable: Any
    params: Any
    initial_state: Any = None
    wrt: Symbols | None = None
    assume_real: bool = False
    bases: BasisChoice | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        # A question may be expanded several times, and an iterator can be read only once.
        if not is_single(self.observable):
            vars(self).update(observable=list(self.observable))
        if isinstance(self.wrt, Iterator):
            vars(self).update(wrt=list(self.wrt))

    @property
    def first_circuit(self) -> cirq.AbstractCircuit:
        """The circuit, or the first of a batch."""
        return (circuits_of(self.circuit) or [require_circuit(self.circuit)])[0]

    def expand(
        self,
        method: Method,
        abilities: Abilities,
        memo: Memo,
        *,
        sampled: bool,
        mitigation: Mitigation | None = None,
    ) -> Batch:
        """Checks the arguments, and finds every circuit that the answer needs."""
        if not sampled:
            abilities.require_exact("gradient")
        sampled = sampled or mitigation is not None  # Its techniques work on bits.
        entries, batched = read_entries(self.circuit, self.params, self.initial_state)
        names = chosen_names(entries[0].values, self.wrt)
        single = is_single(self.observable)
        method = dataclasses.replace(method, assume_real=self.assume_real, sampled=sampled)
        if abilities.hidden_noise:
            method = dataclasses.replace(method, use_commutation=False)
        expansions, notes, placements = [], [], list[WorkingPlacement]()
        previous, one_sweep = None, self.bases is not None and self.bases.one_sweep
        for entry, flat, start in opened(entries, memo, abilities):
            if flat is not previous:
                observables = memo.observables(self.observable, flat, sampled=sampled)
                if self.bases is None:  # The plain bases are always tried first.
                    notes += check_for_mistakes(observables, flat, abilities, sampled=sampled)
                previous = flat
            table = observables.at(entry.values, entry.formulas, names)
            problem = Problem(
                entry.circuit, flat, start, table, entry.values, names, method, abilities, one_sweep
            )
            problem = placed(problem)
            placements += filter(None, [problem.table.placement])
            if self.bases and (fewer := self.bases.rewrite(problem.table)):
                problem = dataclasses.replace(problem, table=fewer.table)
                notes.append(fewer.note)
            expansions.append(mitigated(problem, mitigation) if mitigation else problem.expand())
        if mitigation and mitigation.extrapolate and abilities.is_processor:
            notes.append(compensation_note(abilities))
        arguments = tuple(expansions), names, batched, single, tuple(notes), mitigation
        return Batch(*arguments, tuple(placements))


def placed(problem: Problem) -> Problem:
    """Under `place=True`, the same problem on device qubits. Its table then has the placement."""
    flat, start, placement = on_chip(problem.flat, problem.start, problem.abilities)
    if placement is None:
        return problem
    table = problem.table.placed(placement.including(problem.table.wires))
    return dataclasses.replace(problem, flat=flat, start=start, table=table)


def on_chip(
    flat: FlatCircuit, start: StartState | None, abilities: Abilities
) -> tuple[FlatCircuit, StartState | None, WorkingPlacement | None]:
    """Under `place=True`, the circuit and its start state on device qubits, and their placement."""
    if abilities.place is None:
        return flat, start, None
    flat.require_terminal_measurements(abilities.name)
    flat, placement = abilities.place(flat)
    return flat, start and start.moved(placement.initial), placement


def opened(
    entries: list[Entry], memo: Memo, abilities: Abilities
) -> Iterator[tuple[Entry, FlatCircuit, StartState | None]]:
    """Each entry, checked, with its flat circuit and its start state."""
    for entry in entries:
        flat, start = memo.flat_circuit(entry.circuit), None
        require_values(flat.names, entry.values)
        if entry.initial_state is not None:
            start = read_state(entry.initial_state, flat.qubits)
            abilities.require_start(start)
        yield entry, flat, start

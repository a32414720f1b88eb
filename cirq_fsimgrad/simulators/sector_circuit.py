"""Runs shifted circuits inside a sector of particle numbers, if gates and shifts all keep it."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence

import cirq
import numpy as np

from cirq_fsimgrad.analysis.particle_numbers import conserved_sets
from cirq_fsimgrad.circuits.factored_gates import (
    Factor,
    FactoredGate,
    forms_of,
    without_parity_ladders,
    without_preparation,
    without_rounding,
)
from cirq_fsimgrad.rules.matrices import block_labels
from cirq_fsimgrad.simulators.adjoint.block_kernels import load_block_kernels
from cirq_fsimgrad.simulators.matrix_circuit import (
    Action,
    Branch,
    Gate,
    MatrixCircuit,
    MatrixTranslator,
)
from cirq_fsimgrad.simulators.spaces import Space, smallest_space

_FROM_BITS = 14
"""A smaller state is no quicker in a sector."""


@dataclasses.dataclass(frozen=True, eq=False)
class SectorCircuit(MatrixCircuit):
    """Its state has an amplitude for each basis state of a sector, and then a spare zero.

    Attributes:
        space: The sector.
        first: The bits of the basis state in which it starts.
        whole: The circuit on the whole space.
    """

    space: Space
    first: int
    whole: MatrixCircuit

    @property
    def description(self) -> str:
        return f"one sector of {self.space}"

    def initial_state(self) -> np.ndarray:
        state = np.zeros(self.space.dimension + 1, dtype=complex)
        state[self.space.index(self.first)] = 1
        return state

    def gate(self, form: np.ndarray | cirq.Operation, bits: tuple[int, ...]) -> Gate:
        assert isinstance(form, np.ndarray)
        kernels = load_block_kernels(self.kernel_name)
        labels, blocks = block_labels(form), []
        for label in set(labels.tolist()):
            (states,) = np.nonzero(labels == label)
            if len(states) > 1 or form[label, label] != 1:
                blocks.append((form[states[:, None], states].astype(complex), states.tolist()))

        def apply(state: np.ndarray) -> None:
            for matrix, states in blocks:
                kernels.apply_matrix(matrix, self.space.groups(bits, states), state)

        return apply

    def in_whole_space(self, state: np.ndarray) -> np.ndarray:
        """The same state, as a new vector for `whole`."""
        whole = np.zeros(1 << self.width, dtype=complex)
        whole[self.space.basis] = state[:-1]
        return whole


def in_sector(
    translator: MatrixTranslator, branches: list[Branch]
) -> tuple[MatrixCircuit, list[Branch]]:
    """The circuit and its branches inside their sector, or as they are if they have none."""
    circuit = translator.circuit
    if circuit.width < _FROM_BITS or circuit.density or circuit.start is not None:
        return circuit, branches
    cleaned = list(map(_without_rounding, branches))
    edits: dict[int, list[np.ndarray]] = collections.defaultdict(list)
    for branch in cleaned:
        if branch.bits != circuit.actions[branch.position].bits:  # It has an ancilla.
            return circuit, branches
        edits[branch.position] += list(branch.matrices)
        for position, action in branch.later.items():
            edits[position].append(np.asarray(action.form))
    gates = []
    for position, (form, bits) in enumerate(circuit.actions):
        if not isinstance(form, np.ndarray):
            return circuit, branches
        forms = edits[position] + forms_of(translator.kept_steps[position])
        gates.append(FactoredGate(bits, [Factor(without_rounding(form))], forms))
    kept, ones = without_preparation(gates)
    kept, every = without_parity_ladders(kept), {bit: bit for bit in range(circuit.width)}
    space = smallest_space(every, circuit.width, conserved_sets(kept, every), ones)
    if not space.particle_counts:
        return circuit, branches
    actions = [Action(np.asarray(gate.factors[0].matrix), gate.wires) for gate in kept]
    first = sum(1 << bit for bit in ones)
    sector = SectorCircuit(
        circuit.width, False, actions, circuit.observed, None, (), space, first, circuit
    )
    return sector, _renumbered(cleaned, gates, kept)


def _without_rounding(branch: Branch) -> Branch:
    later = {
        p: Action(without_rounding(np.asarray(a.form)), a.bits) for p, a in branch.later.items()
    }
    return dataclasses.replace(branch, matrices=without_rounding(branch.matrices), later=later)


def _renumbered(
    branches: Sequence[Branch], old: Sequence[FactoredGate], new: Sequence[FactoredGate]
) -> list[Branch]:
    """The branches, with their positions among the `new` gates."""
    place = {gate: position for position, gate in enumerate(new)}
    return [
        dataclasses.replace(
            branch,
            position=place[old[branch.position]],
            later={place[old[p]]: action for p, action in branch.later.items()},
        )
        for branch in branches
    ]

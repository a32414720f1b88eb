"""A base circuit and its variants as plain matrices and bit positions, which a worker can take."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cirq
import numpy as np

from cirq_fsimgrad.analysis.light_cones import light_cones
from cirq_fsimgrad.circuits.factored_gates import on_all_wires
from cirq_fsimgrad.circuits.start_states import StartState, StateKind
from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import BaseCircuit, Edit, Tangent, Variant
from cirq_fsimgrad.simulators.kernels import MIN_BITS, Kernels, choose_kernels, load_kernels

Gate = Callable[[np.ndarray], None]

_SUPEROPERATOR_QUBITS = 4
"""A channel on more wires is applied by Cirq, without a matrix of 16**wires entries."""


class Action(NamedTuple):
    """A unitary, a channel's superoperator, or an operation too wide for either; and its bits."""

    form: np.ndarray | cirq.Operation
    bits: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Variants that leave the base circuit at one step, or the tangents of one step.

    Attributes:
        position: The step's place in the matrix circuit.
        bits: What the matrices act on.
        numbers: The index of each variant, or of each tangent.
        matrices: The unitary of each variant, or the generator of each tangent.
        later: The further edits, by position, of a variant that has several. It is then alone.
    """

    position: int
    bits: tuple[int, ...]
    numbers: tuple[int, ...]
    matrices: np.ndarray
    later: Mapping[int, Action] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixCircuit:
    """The steps that can affect an observed wire.

    With noise, the state is the density matrix as a vector: the row's bits above the column's.

    Attributes:
        width: The number of wires, padded to the kernels' minimum.
        density: Whether the state is a density matrix.
        actions: The steps.
        observed: The bit of each observed wire.
        start: The start state, or None for |0…0⟩.
        start_bits: The bit of each of its qubits.
    """

    width: int
    density: bool
    actions: Sequence[Action]
    observed: tuple[int, ...]
    start: StartState | None
    start_bits: tuple[int, ...]

    @property
    def state_bits(self) -> int:
        """The base-2 logarithm of the state's length."""
        return 2 * self.width if self.density else self.width

    @property
    def description(self) -> str:
        """The state that is held, in words."""
        return f"one {'density matrix' if self.density else 'state vector'} of {self.width} qubits"

    @functools.cached_property
    def kernel_name(self) -> str:
        """Which kernels to use."""
        return choose_kernels(self.state_bits)

    @property
    def kernels(self) -> Kernels:
        return load_kernels(self.kernel_name)

    def initial_state(self) -> np.ndarray:
        """A new copy of the start state."""
        if self.start is not None:
            axes = [self.width - 1 - bit for bit in self.start_bits]
            return self.start.on_wires(axes, self.width, density=self.density)
        state = np.zeros(1 << self.state_bits, dtype=complex)
        state[0] = 1
        return state

    def gate(self, form: np.ndarray | cirq.Operation, bits: tuple[int, ...]) -> Gate:
        """A function that applies an action to the state in place."""
        if not isinstance(form, np.ndarray):
            return functools.partial(self._apply_by_cirq, form, bits)
        kernels = self.kernels
        if not self.density:
            return kernels.gate(form, bits)
        rows = tuple(bit + self.width for bit in bits)
        if len(form) > 1 << len(bits):
            return kernels.gate(form, rows + bits)
        left, right = kernels.gate(form, rows), kernels.gate(form.conj(), bits)

        def conjugate(state: np.ndarray) -> None:
            left(state)
            right(state)

        return conjugate

    def gates(self) -> list[Gate]:
        """A function for each step."""
        return list(itertools.starmap(self.gate, self.actions))

    def _apply_by_cirq(
        self, operation: cirq.Operation, bits: tuple[int, ...], state: np.ndarray
    ) -> None:
        tensor = state.reshape((2,) * self.state_bits)
        axes = [self.width - 1 - bit for bit in bits]
        if self.density:
            out, first, second = np.empty((3, *tensor.shape), dtype=complex)
            columns = [self.width + axis for axis in axes]
            arguments = cirq.ApplyChannelArgs(tensor, out, first, second, axes, columns)
            tensor[...] = cirq.apply_channel(operation, arguments)
        else:
            buffer = np.empty_like(tensor)
            tensor[...] = cirq.apply_unitary(operation, cirq.ApplyUnitaryArgs(tensor, buffer, axes))


class MatrixTranslator:
    """Turns one base circuit, and then its variants and tangents, into matrices."""

    def __init__(self, base: BaseCircuit) -> None:
        self._steps = base.steps
        cones = light_cones([step.wires for step in base.steps], base.observed)
        kept = {i: step for i, step in enumerate(base.steps) if cones[i]}
        started = base.start.qubits if base.start else ()
        wires = sorted({w for s in kept.values() for w in s.wires}.union(base.observed, started))
        self._bit = {wire: len(wires) - 1 - i for i, wire in enumerate(wires)}
        self._position = {step: position for position, step in enumerate(kept)}
        self.kept_steps = list(kept.values())
        mixed_start = base.start is not None and base.start.kind == StateKind.DENSITY_MATRIX
        self.circuit = MatrixCircuit(
            width=max(len(wires), MIN_BITS),
            density=mixed_start or any(step.is_channel for step in kept.values()),
            actions=[Action(_form(step), self._bits(step.wires)) for step in kept.values()],
            observed=self._bits(base.observed),
            start=base.start,
            start_bits=self._bits(started),
        )

    def variants(self, variants: Mapping[int, Variant]) -> tuple[list[int], list[Branch]]:
        """The numbers of the variants that no edit can affect, and the branches of the others."""
        unedited, branches = [], []
        alone: dict[tuple[int, tuple[int, ...]], dict[int, Any]] = collections.defaultdict(dict)
        for number, variant in variants.items():
            edits = {
                self._position[edit.step]: self._action(edit)
                for edit in variant.edits
                if edit.step in self._position
            }
            if not edits:
                unedited.append(number)
                continue
            matrix, bits = edits.pop(position := min(edits))
            if edits:
                branches.append(Branch(position, bits, (number,), np.array([matrix]), edits))
            else:
                alone[position, bits][number] = matrix
        for (position, bits), own in alone.items():
            branches.append(Branch(position, bits, tuple(own), np.array([*own.values()], complex)))
        return unedited, sorted(branches, key=lambda branch: branch.position)

    def tangents(self, tangents: Sequence[Tangent]) -> list[Branch]:
        """A branch for each step, with the tangents numbered from 0. They come in order."""
        branches = []
        for index, group in itertools.groupby(enumerate(tangents), lambda t: t[1].step):
            numbers, own = zip(*group, strict=True)
            condition = self._steps[index].condition
            generators = [on_all_wires(condition, tangent.generator, 0) for tangent in own]
            position = self._position[index]
            bits = self.circuit.actions[position].bits
            branches.append(Branch(position, bits, numbers, np.array(generators, dtype=complex)))
        return branches

    def _action(self, edit: Edit) -> Action:
        condition = self._steps[edit.step].condition
        if condition is None:
            return Action(edit.unitary, self._bits(edit.qubits))
        return Action(condition.matrix(edit.unitary), self._bits(condition.records + edit.qubits))

    def _bits(self, wires: Sequence[cirq.Qid]) -> tuple[int, ...]:
        return tuple(map(self._bit.__getitem__, wires))


def _form(step: Step) -> np.ndarray | cirq.Operation:
    if step.unitary is not None:
        return on_all_wires(step.condition, step.unitary)
    if step.condition is not None and not step.is_channel:
        return step.condition.matrix(cirq.unitary(step.operation))
    operation = step.conditioned(step.operation)
    narrow = len(step.wires) <= _SUPEROPERATOR_QUBITS and step.is_channel
    kraus = cirq.kraus(operation, None) if narrow else None
    return operation if kraus is None else cirq.kraus_to_superoperator(kraus)

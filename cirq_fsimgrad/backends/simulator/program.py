"""An experiment as plain matrices and bit positions, which can be sent to a worker."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.backends.simulator.kernels import MIN_BITS, Kernels, choose_kernels, load_kernels
from cirq_fsimgrad.circuits.light_cones import light_cones
from cirq_fsimgrad.planning.experiment import Experiment, Step

Gate = Callable[[np.ndarray], None]


@dataclasses.dataclass(frozen=True, eq=False)
class Site:
    """The variants of one step.

    Attributes:
        position: The step's place in the program.
        bits: What the matrices act on.
        variants: The number of each replacement, or insertion.
        matrices: Its unitary, or generator.
    """

    position: int
    bits: tuple[int, ...]
    variants: tuple[int, ...]
    matrices: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The steps that can affect a measured qubit.

    With noise, the state is the density matrix as a vector: the row's bits above the column's.

    Attributes:
        width: The number of qubits, padded to the kernels' minimum.
        density: Whether the state is a density matrix.
        steps: A matrix and its bits: a unitary, or a channel's superoperator.
        measured: The bit of each measured qubit.
        kernel_name: Which kernels to use.
    """

    width: int
    density: bool
    steps: Sequence[tuple[np.ndarray, tuple[int, ...]]]
    measured: tuple[int, ...]
    kernel_name: str

    @property
    def kernels(self) -> Kernels:
        return load_kernels(self.kernel_name)

    def initial_state(self) -> np.ndarray:
        """All qubits in |0⟩."""
        state = np.zeros(1 << (self.width << self.density), dtype=complex)
        state[0] = 1
        return state

    def gate(self, matrix: np.ndarray, bits: tuple[int, ...]) -> Gate:
        """A function that applies a unitary, or a superoperator, to the state in place."""
        kernels = self.kernels
        if not self.density:
            return kernels.gate(matrix, bits)
        rows = tuple(bit + self.width for bit in bits)
        if len(matrix) > 1 << len(bits):
            return kernels.gate(matrix, rows + bits)
        left, right = kernels.gate(matrix, rows), kernels.gate(matrix.conj(), bits)

        def conjugate(state: np.ndarray) -> None:
            left(state)
            right(state)

        return conjugate

    def gates(self) -> list[Gate]:
        """A function for each step."""
        return list(itertools.starmap(self.gate, self.steps))


def compile_experiment(experiment: Experiment) -> tuple[Program, list[Site]]:
    """The program, and the sites of its replacements or insertions."""
    cones = light_cones([step.qubits for step in experiment.steps], experiment.measured)
    kept = {i: step for i, step in enumerate(experiment.steps) if cones[i]}
    qubits = sorted({q for step in kept.values() for q in step.qubits}.union(experiment.measured))
    bit = {qubit: len(qubits) - 1 - i for i, qubit in enumerate(qubits)}
    width = max(len(qubits), MIN_BITS)
    density = any(step.unitary is None for step in kept.values())
    steps = [(_matrix(step), tuple(bit[q] for q in step.qubits)) for step in kept.values()]
    measured = tuple(bit[qubit] for qubit in experiment.measured)
    program = Program(width, density, steps, measured, choose_kernels(width << density))

    entries = [(r.step, r.qubits, r.unitary) for r in experiment.replacements]
    entries += [(i.step, kept[i.step].qubits, i.generator) for i in experiment.insertions]
    position = {step: place for place, step in enumerate(kept)}
    sites = []
    for (step, on), group in itertools.groupby(enumerate(entries), lambda entry: entry[1][:2]):
        variants, found = zip(*group, strict=True)
        matrices = np.array([matrix for _, _, matrix in found], dtype=complex)
        sites.append(Site(position[step], tuple(bit[q] for q in on), variants, matrices))
    return program, sites


def _matrix(step: Step) -> np.ndarray:
    if step.unitary is not None:
        return step.unitary
    return cirq.kraus_to_superoperator(cirq.kraus(step.operation))

"""Offers shots of a wide and shallow circuit, drawn one wire's light cone after another.

A wire is measured as soon as its gates are done, and its place in the state goes to a later wire.
So the state holds only the wires that are begun and not finished. A channel is applied by drawing
one of its Kraus operators. Shots that have drawn the same so far share one state. The bitstrings
have exactly the distribution that one state of all the wires would give.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import cirq
import numpy as np

from cirq_fsimgrad.analysis.light_cones import union
from cirq_fsimgrad.circuits.factored_gates import OpaqueGate
from cirq_fsimgrad.derivatives.experiment import ENDLESS_SHOTS, Samples
from cirq_fsimgrad.observables.measurements import BASIS_CHANGE
from cirq_fsimgrad.simulators.circuit import NumberedCircuit, Replacement
from cirq_fsimgrad.simulators.kernels import MIN_BITS, Kernels, choose_kernels, load_kernels
from cirq_fsimgrad.simulators.memory import TooLargeError, require_room
from cirq_fsimgrad.simulators.protocol import Question, ShotRequests, Shots, Simulation
from cirq_fsimgrad.simulators.shifted.simulation import can_be_split
from cirq_fsimgrad.simulators.states.bitstrings import members
from cirq_fsimgrad.simulators.states.cones import pasts
from cirq_fsimgrad.simulators.states.gates import Gate, gate_on
from cirq_fsimgrad.simulators.states.spaces import AmplitudeGroups, Space
from cirq_fsimgrad.tasks import MAX_CHUNKS, Task

_MAX_WIDTH = 30
"""The most wires that are held at a time."""

_MAX_WORK = 2**43
"""Hours of one core. Unlike memory, the time of this way has no bound of its own."""

_AMPLITUDES = 2**16
"""As many states go through the circuit together as have this many amplitudes."""

_GATE_CALL, _DRAW_CALL, _DRAW_STATE, _DRAW_PASSES = 2**12, 2**16, 2**8, 4
"""The work of calling a gate, of calling a draw, and of a draw for each state and amplitude.

They were measured on QAOA and on fSim chains, holding 4 to 10 wires.
"""

_BYTES_A_BIT = 32
"""What one bit of one outcome takes while the terms are read from it."""

_MEASURED_AND_RESET = {
    letter: np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]]) @ cirq.unitary(gate)
    for letter, gate in BASIS_CHANGE.items()
}
"""For each basis, the Kraus operators that read 0 and 1, and leave the qubit in |0⟩."""


class _Step(NamedTuple):
    """Unitary or Kraus operators on some bits of the state.

    Attributes:
        operators: Shape (operators, size, size). One of them is drawn, if there are several.
        bits: Where they act.
        position: The place in the circuit of a gate, by which a variant replaces it.
        column: For the measurement of an observed wire, its place among the bits of a shot.
    """

    operators: np.ndarray
    bits: tuple[int, ...]
    position: int | None = None
    column: int | None = None


def offer_qubit_reuse(question: Question) -> Simulation | None:
    """Offers shots from states of fewer wires than the circuit has, if some order allows that."""
    if not isinstance(question, Shots) or not can_be_split(question):
        return None
    circuit = question.circuit
    opaque = (gate for gate in circuit.gates if isinstance(gate, OpaqueGate))
    shots = [shots for each in question.requests.values() for _, _, shots in each]
    if ENDLESS_SHOTS in shots or not all(isinstance(gate.action, np.ndarray) for gate in opaque):
        return None
    order = _gates_in_turn(circuit)
    return None if order is None else _ReuseSimulation(question, order, shots)


def _gates_in_turn(circuit: NumberedCircuit) -> list[int] | None:
    """Orders the positions of the gates that matter, or returns None if too many wires stay open.

    The next wire to be finished is always the one whose cone begins the fewest others.
    """
    count = len(circuit.gates)
    masks = list(pasts(circuit, circuit.observed, through_noise=False))
    needed = union([gates for gates, _ in masks[count:]]) & (1 << count) - 1
    cones: dict[int, tuple[int, int]] = collections.defaultdict(lambda: (0, 0))
    for position in members(needed):
        for wire in circuit.gates[position].wires:
            cones[wire] = cones[wire][0] | masks[position][0], cones[wire][1] | masks[position][1]
    order, done, begun, left = [], 0, 0, sum(1 << wire for wire in cones)
    while left:
        wire = min(members(begun & left or left), key=lambda w: (cones[w][1] & ~begun).bit_count())
        order += members(cones[wire][0] & ~done)
        done, begun = done | cones[wire][0], begun | cones[wire][1]
        if (begun & left).bit_count() > _MAX_WIDTH:
            return None
        left &= ~(1 << wire)
    return order


def _steps(circuit: NumberedCircuit, order: Sequence[int]) -> tuple[list[_Step], int]:
    """Returns the steps with every wire read in Z, and the most wires that they hold at a time."""
    gates_left = collections.Counter(w for position in order for w in circuit.gates[position].wires)
    columns = {wire: column for column, wire in enumerate(circuit.observed)}
    steps, bit_of, free, width = list[_Step](), dict[int, int](), list[int](), 0
    idle = [(None, (wire,)) for wire in columns if wire not in gates_left]
    for position, wires in [*idle, *((each, circuit.gates[each].wires) for each in order)]:
        for wire in wires:
            if wire not in bit_of:
                bit_of[wire] = free.pop() if free else width
                width = max(width, bit_of[wire] + 1)
                if wire in circuit.ones:
                    steps.append(_Step(cirq.unitary(cirq.X)[None], (bit_of[wire],)))
        if position is not None:
            gate = circuit.gates[position]
            if not isinstance(gate, OpaqueGate):
                operators = gate.at_zero[None]
            else:
                action = np.asarray(gate.action, complex)
                operators = _kraus(action.tobytes()) if gate.is_channel else action[None]
            steps.append(_Step(operators, tuple(bit_of[wire] for wire in wires), position))
        for wire in wires:
            gates_left[wire] -= 1
            if gates_left[wire] <= 0:
                free.append(bit := bit_of.pop(wire))
                steps.append(_Step(_MEASURED_AND_RESET["Z"], (bit,), column=columns.get(wire)))
    return steps, width


@functools.lru_cache(maxsize=64)
def _kraus(superoperator: bytes) -> np.ndarray:
    flat = np.frombuffer(superoperator, complex)
    matrix = flat.reshape(math.isqrt(len(flat)), -1)
    weights, vectors = np.linalg.eigh(cirq.superoperator_to_choi(matrix))
    kept, size = weights > 1e-15, math.isqrt(len(matrix))
    return (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, size, size)


class _ReuseSimulation(Simulation):
    def __init__(self, question: Shots, order: Sequence[int], shots: Sequence[int]) -> None:
        self._question, self._shots = question, shots
        self._steps, held = _steps(question.circuit, order)
        self._width = max(held, MIN_BITS)
        self._wires = sum(step.position is None and len(step.operators) > 1 for step in self._steps)
        self.description = f"light cones in turn, holding {held} of {self._wires} qubits at a time"
        choices = np.array([len(step.operators) for step in self._steps])
        self._branches = np.exp2(np.minimum(np.log2(choices).cumsum(), 64))
        self._most_choices, draws = int(choices.max()), choices > 1
        each_state = np.where(draws, _DRAW_STATE + _DRAW_PASSES * 2.0**held, 2.0**held)
        calls = np.where(draws, _DRAW_CALL, _GATE_CALL).sum()
        self.work = sum(
            repeats * int(calls + np.minimum(self._branches, count) @ each_state)
            for count, repeats in collections.Counter(shots).items()
        )

    def require_memory(self) -> None:
        what, most = f"{self._wires} qubits", max(self._shots, default=1)
        advice = "Use fewer shots or fewer layers, or an exact gradient by method='auto'"
        outcomes = int(min(most, self._branches[-1]))
        states = self._most_choices * (most.bit_length() + 2) * max(_AMPLITUDES, 2**self._width)
        needed = 16 * states + _BYTES_A_BIT * outcomes * len(self._question.circuit.observed)
        held = f"{outcomes:,} outcomes of one circuit and states of {self._width} qubits"
        require_room(needed, what, held, advice)
        if self.work > _MAX_WORK:
            raise TooLargeError(
                f"Simulating {sum(self._shots):,} shots of {what} would take too long: "
                f"{self.description} visit {self.work:.0e} amplitudes, and the limit is "
                f"{_MAX_WORK:.0e}. {advice}, or sample on a processor."
            )

    def shot_tasks(
        self, requests: ShotRequests, entropy: int, *, parallel: bool
    ) -> list[Task[Samples]]:
        edits = self._question.variants.edits()
        jobs = [(edits[v], *each) for v in edits for each in requests.get(v, ())]
        count = min(len(jobs), MAX_CHUNKS if parallel else 1)
        shared = self._steps, self._width, choose_kernels(self._width, len(self._steps)), entropy
        return [functools.partial(_samples, *shared, jobs[i::count]) for i in range(count)]


def _samples(
    steps: Sequence[_Step],
    width: int,
    kernel_name: str,
    entropy: int,
    jobs: Sequence[tuple[Mapping[int, Replacement], int, str, int]],
) -> Iterator[Samples]:
    """Yields the shots of each job: a variant's edits, a request's number, a basis and a count."""
    space, kernels = Space(width), load_kernels(kernel_name)

    def action(operators: np.ndarray, step: _Step) -> Gate | _Draw:
        if len(operators) == 1:
            return gate_on(space, kernels, operators[0], step.bits)
        groups = space.groups(step.bits, range(operators.shape[1]))
        return _Draw(operators, groups, kernels, step.column)

    unedited = [action(step.operators, step) for step in steps]
    for edits, request, basis, shots in jobs:
        actions = list(unedited)
        for i, step in enumerate(steps):
            if step.position is not None and step.position in edits:
                actions[i] = action(edits[step.position].matrix[None], step)
            elif step.column is not None and basis[step.column] != "Z":
                actions[i] = action(_MEASURED_AND_RESET[basis[step.column]], step)
        first = np.eye(1, space.dimension + 1, dtype=complex)
        start = _Histories(first, np.array([shots]), np.zeros((1, len(basis)), np.uint8))
        ends = _run(actions, start, np.random.default_rng([entropy, request]))
        yield Samples(request, *map(np.concatenate, zip(*ends, strict=True)))


class _Histories(NamedTuple):
    """One row for each sequence of draws: its state, its number of shots, and its bits so far."""

    states: np.ndarray
    counts: np.ndarray
    bits: np.ndarray

    def rows(self, rows: slice | np.ndarray) -> _Histories:
        return _Histories(self.states[rows], self.counts[rows], self.bits[rows])


@dataclasses.dataclass(frozen=True)
class _Draw:
    """Draws one Kraus operator K for each shot, with probability ⟨K†K⟩, and applies it."""

    operators: np.ndarray
    groups: AmplitudeGroups
    kernels: Kernels
    column: int | None

    def apply(self, histories: _Histories, rng: np.random.Generator) -> _Histories:
        operators, (states, counts, _) = self.operators, histories
        effects = (operators.conj().mT @ operators).reshape(len(operators), -1)
        sums = self.kernels.transitions(operators.shape[1], self.groups, states, states)
        weights = np.maximum((sums @ effects.T).real, 1e-300)
        drawn = rng.multinomial(counts, weights / weights.sum(axis=1, keepdims=True))
        parents, outcomes = drawn.nonzero()
        if len(parents) > len(counts):
            histories = histories.rows(parents)._replace(counts=drawn[parents, outcomes])
        matrices = operators[outcomes] * weights[parents, outcomes, None, None] ** -0.5
        self.kernels.apply_block(matrices, self.groups, histories.states)
        if self.column is not None:
            histories.bits[:, self.column] = outcomes
        return histories


def _run(
    actions: Sequence[Gate | _Draw], start: _Histories, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the bits and the counts of the histories that come from `start`, in parts."""
    waiting = [(0, start)]
    while waiting:
        first, histories = waiting.pop()
        for index in range(first, len(actions)):
            while histories.states.size > _AMPLITUDES and (half := len(histories.counts) // 2):
                # The half with more shots waits, so at most log2(shots) halves wait at once.
                halves = histories.rows(slice(half)), histories.rows(slice(half, None))
                histories, later = sorted(halves, key=lambda each: each.counts.sum())
                waiting.append((index, later))
            if isinstance(action := actions[index], _Draw):
                histories = action.apply(histories, rng)
            else:
                action(histories.states)
        yield histories.bits, histories.counts

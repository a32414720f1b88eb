"""Turns a circuit's steps into blocks: gates on one or two qubits, each with its native count."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.backends.native import synthesis, tunable, weyl, wide
from cirq_fsimgrad.backends.native.networks import embed
from cirq_fsimgrad.backends.native.reach import MAX_USES, TOLERANCE, Reach
from cirq_fsimgrad.backends.native.target import TUNABLE, Target
from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.calibration.pairs import pair_name
from cirq_fsimgrad.planning.experiment import Replacement, Step


@dataclasses.dataclass(eq=False)
class Block:
    """Native two-qubit gates, with a layer of one-qubit gates before, between and after them.

    Attributes:
        step: The index of the step that the block is, or is part of.
        qubits: One or two qubits; any number for a wait.
        unitaries: The gate, followed by its version in each shift of the step if they differ.
        samples: The gate at generic values of its symbols, in either order of its qubits.
        kept: The operation to send, if it needs no compiling.
        uses: The number of two-qubit gates.
        layers: Once solved, the one-qubit matrices by version, layer and qubit.
        angles: Once solved for tunable fSim, θ and φ by version and use.
    """

    step: int
    qubits: tuple[cirq.Qid, ...]
    unitaries: np.ndarray
    samples: Sequence[np.ndarray] = ()
    kept: cirq.Operation | None = None
    uses: int = 0
    layers: np.ndarray = dataclasses.field(init=False)
    angles: np.ndarray = dataclasses.field(init=False)

    @property
    def varies(self) -> bool:
        """Whether the gate depends on a symbol."""
        return len(self.unitaries) > 1 or len(self.samples) > 0


def check_qubits(qubits: Iterable[cirq.Qid], owner: object, target: Target) -> None:
    """Raises unless each of `owner`'s qubits is a qubit of the device."""
    for qubit in qubits:
        if qubit.dimension != 2:
            raise ValueError(f"Cannot compile {owner}: {qubit} is a qudit. Use two-level qubits.")
        if not target.has_qubit(qubit):
            raise ValueError(
                f"Cannot compile {owner}: the device has no qubit {qubit}. Move it to one of"
                " device.metadata.qubit_set, for example with transform_qubits."
            )


def make_blocks(
    steps: Sequence[Step], shifts: Sequence[Sequence[Replacement]], target: Target
) -> list[Block]:
    """The blocks of all steps, in order. Raises ValueError for whatever cannot run."""
    blocks = [
        block
        for index, step in enumerate(steps)
        for block in _blocks_of(index, step, shifts[index], target)
    ]
    pairs = [block for block in blocks if len(block.qubits) == 2 and block.kept is None]
    # Cirq's noise model gives a pair the Z phases of its calibration in sorted order only.
    for block in pairs:
        if block.qubits[1] < block.qubits[0]:
            block.qubits = block.qubits[::-1]
            block.unitaries = embed(block.unitaries, (1, 0), (0, 1))
    _count(pairs, steps, target)
    return blocks


def solve(blocks: Iterable[Block], steps: Sequence[Step], target: Target) -> None:
    """Finds the one-qubit gates of these blocks, in one batch for each native gate and count."""
    batches: dict[tuple[Reach | None, int], list[Block]] = collections.defaultdict(list)
    for block in blocks:
        if len(block.qubits) == 1:
            block.layers = block.unitaries[:, None, None]
        elif block.kept is None:
            fixed_gate = block.uses and target.gate != TUNABLE
            batches[target.reach(*block.qubits) if fixed_gate else None, block.uses].append(block)
    for (native, uses), batch in batches.items():
        targets = np.concatenate([block.unitaries for block in batch])
        ends = np.cumsum([len(block.unitaries) for block in batch])
        try:
            if native is None:
                layers, angles = tunable.synthesize(targets, uses)
            else:
                layers, angles = synthesis.synthesize(targets, native, uses), np.empty(0)
        except synthesis.SynthesisError as error:
            row, miss = error.args
            block = batch[np.searchsorted(ends, row, side="right")]
            raise ValueError(
                f"Cannot compile {steps[block.step].origin} to {uses} {target.gate} gates on"
                f" {pair_name(block.qubits)}: the best circuit found is off by {miss:.1e}. Check"
                " that the gate's matrix is unitary to double precision."
            ) from None
        for block, end in zip(batch, ends, strict=True):
            rows = slice(end - len(block.unitaries), end)
            block.layers, block.angles = layers[rows], angles[rows]


def _blocks_of(
    index: int, step: Step, shifts: Sequence[Replacement], target: Target
) -> Iterator[Block]:
    if any(shift.qubits != step.qubits for shift in shifts):
        raise ValueError(
            f"Cannot compile the derivative of {step.origin}: method='lcu' adds an ancilla and"
            " controlled gates, so its circuits cannot share one structure. Use method='auto'."
        )
    check_qubits(step.qubits, step.origin, target)
    if step.unitary is None:
        raise ValueError(
            f"Cannot compile {step.origin}: a processor runs unitary gates only, and brings its"
            " own noise. Remove noise channels and resets, or use a simulator."
        )
    unitaries = np.array([step.unitary, *(shift.unitary for shift in shifts)], dtype=complex)
    if not shifts and (wait := _wait(step, target)) is not None:
        yield Block(index, step.qubits, unitaries, kept=wait, uses=1)
    elif len(step.qubits) > 2:
        for positions, matrices in wide.split(step, shifts, target):
            qubits = tuple(step.qubits[p] for p in positions)
            yield Block(index, qubits, matrices[: len(unitaries)], list(matrices[len(unitaries) :]))
    else:
        block = Block(index, step.qubits, unitaries, step.family())
        if not block.varies and len(step.qubits) == 2:
            block.kept = _as_native(step, unitaries, target)
            block.uses = int(block.kept is not None)
        yield block


def _wait(step: Step, target: Target) -> cirq.Operation | None:
    if step.unitary is None or step.unitary[0, 0] != 1 or step.unitary[-1, -1] != 1:
        return None
    if not isinstance(step.operation.gate, cirq.WaitGate):
        return None
    if not target.accepts(step.operation):
        raise ValueError(f"Cannot compile {step.origin}: the device has no wait gate. Remove it.")
    return step.operation


def _as_native(step: Step, unitaries: np.ndarray, target: Target) -> cirq.Operation | None:
    """The step as one native gate with the user's tags, if that is what it is."""
    if target.calibration is not None or not target.couples(*step.qubits):
        return None
    if target.gate == TUNABLE:
        gate = step.operation.gate
        if isinstance(gate, cirq.FSimGate):
            return tunable.operation(step.qubits, gate.theta, gate.phi, step.operation.tags)
    elif weyl.distance(unitaries[0], target.reach(*step.qubits).unitary) < TOLERANCE:
        return native_gate(target.gate).on(*step.qubits).with_tags(*step.operation.tags)
    return None


def _count(blocks: Sequence[Block], steps: Sequence[Step], target: Target) -> None:
    """Sets the number of native gates of each two-qubit block."""
    if not blocks:
        return
    stacks = [np.array([*block.unitaries, *block.samples]) for block in blocks]
    phases = weyl.phases(weyl.to_magic(np.concatenate(stacks)))
    unknown: dict[str, object] = {}
    beyond: dict[str, object] = {}
    for block, own in zip(
        blocks, np.split(phases, np.cumsum(list(map(len, stacks)))[:-1]), strict=True
    ):
        origin = steps[block.step].origin
        block.uses = tunable.count(own)
        if block.uses and not target.couples(*block.qubits):
            raise ValueError(
                f"Cannot compile {origin}: the device does not couple {block.qubits[0]} and"
                f" {block.qubits[1]}. Move the gate to a pair of device.metadata.qubit_pairs, or"
                " route the circuit first with cirq.RouteCQC."
            )
        if not block.uses or target.gate == TUNABLE:
            continue
        if target.calibration is not None and block.qubits not in target.calibration:
            unknown.setdefault(pair_name(block.qubits), origin)
        elif (uses := target.reach(*block.qubits).count(own, varies=block.varies)) is None:
            beyond.setdefault(pair_name(block.qubits), origin)
        else:
            block.uses = uses
    if unknown or beyond:
        reasons = {
            "The calibration has no angles for": unknown,
            f"{MAX_USES} uses of the measured gate cannot make the gate wanted on": beyond,
        }
        raise ValueError(
            f"Cannot compensate every pair's {target.gate} gate. "
            + "".join(
                f"{reason} {'; '.join(f'{pair}, in {op}' for pair, op in pairs.items())}. "
                for reason, pairs in reasons.items()
                if pairs
            )
            + "Avoid these pairs, measure them with fit_fsim, or compile without compensation."
            " calibration.with_ideal_pairs takes missing pairs as ideal."
        )

"""Places blocks in alternating moments, and merges the one-qubit gates that meet."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import Edit
from cirq_fsimgrad.compiler import weyl
from cirq_fsimgrad.compiler.blocks import Block, make_blocks
from cirq_fsimgrad.compiler.echoes import echo_slots
from cirq_fsimgrad.compiler.reach import TOLERANCE
from cirq_fsimgrad.compiler.slots import Slot
from cirq_fsimgrad.compiler.solving import solve
from cirq_fsimgrad.compiler.target import TUNABLE, Target
from cirq_fsimgrad.compiler.user_echoes import Schedule, UserEchoes


class NativeCircuit:
    """One arrangement of native gates for a circuit and all its edits.

    With `echoes`, idle qubits get spin echoes of ours. The user's own are kept in any case.

    Attributes:
        slots: The operations, in time order.
        readouts: For each measured qubit, the index of its slot in the last one-qubit layer.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        edits: Sequence[Sequence[Edit]],
        measured: Sequence[cirq.Qid],
        target: Target,
        *,
        echoes: bool = False,
    ) -> None:
        self._steps, self._target = steps, target
        self._blocks = make_blocks(steps, edits, target)
        # A fixed one-qubit gate that turns out to be the identity is left out, so the shape
        # depends on the fixed blocks' angles. The others are the bulk of the work, and can wait.
        solve((block for block in self._blocks if not block.varies), steps, target)
        self._unsolved = [block for block in self._blocks if block.varies]
        schedule = self._schedule()
        users = UserEchoes(schedule, steps, target)
        slots, last = self._place(schedule, users, measured)
        busy = {qubit for slot in slots if slot.time % 2 or slot.is_echo for qubit in slot.qubits}
        slots = [s for s in slots if s.qubits[0] not in busy or s in last or self._acts(s)]
        later: collections.Counter[tuple[int, cirq.Qid]] = collections.Counter()
        for slot in reversed(slots):
            if slot.time % 2 == 0:
                slot.beat = -later[slot.time, slot.qubits[0]]
                later[slot.time, slot.qubits[0]] += 1
                if slot not in last and not slot.is_echo:
                    slot.kept = self._users_own(slot)
        self.slots = sorted(slots, key=lambda slot: slot.moment)
        if echoes:
            self.slots += echo_slots(self.slots, users, target)
            self.slots.sort(key=lambda slot: slot.moment)
        index = {slot: i for i, slot in enumerate(self.slots)}
        self.readouts = [index[slot] for slot in last]

    def solve(self) -> None:
        """Finds every angle that is not yet known."""
        solve(self._unsolved, self._steps, self._target)
        self._unsolved = []

    @functools.cached_property
    def _base(self) -> list[cirq.Operation]:
        self.solve()
        return [slot.kept or slot.operation(slot.values()[0].tolist()) for slot in self.slots]

    @functools.cached_property
    def spans(self) -> list[range]:
        """The indices of the slots in each moment."""
        sizes = collections.Counter(slot.moment for slot in self.slots).values()
        return [range(a, b) for a, b in itertools.pairwise([0, *itertools.accumulate(sizes)])]

    def moments(self, changes: Mapping[int, cirq.Operation]) -> list[cirq.Moment]:
        """The circuit, with other operations at some slots."""
        return [
            moment
            if changes.keys().isdisjoint(span)
            else cirq.Moment.from_ops(*(changes.get(i) or self._base[i] for i in span))
            for span, moment in zip(self.spans, self._moments, strict=True)
        ]

    @functools.cached_property
    def _moments(self) -> list[cirq.Moment]:
        return [cirq.Moment.from_ops(*self._base[span.start : span.stop]) for span in self.spans]

    def _schedule(self) -> Schedule:
        schedule, start = [], 0
        for group in self._parallel_groups():
            end = start + 2 * max(block.uses for block in group)
            schedule.append((range(start, end + 1), group))
            start = end
        return schedule

    def _place(
        self, schedule: Schedule, users: UserEchoes, measured: Sequence[cirq.Qid]
    ) -> tuple[list[Slot], Collection[Slot]]:
        """Every slot, and those that end the measured qubits."""
        slots: list[Slot] = []
        pending: dict[cirq.Qid, Slot] = {}

        def one_qubit_slot(qubit: cirq.Qid, time: int) -> Slot:
            earlier = pending.get(qubit)
            # To move a gate of an echoed stretch would upset the balance of its echoes.
            if earlier is None or (earlier.time < time and users.covers(qubit, earlier.time, time)):
                pending[qubit] = Slot(time, (qubit,), [])
                slots.append(pending[qubit])
            pending[qubit].time = time
            return pending[qubit]

        end = 0
        for times, group in schedule:
            start, end = times[0], times[-1]
            for block in group:
                if block in users.pulses:
                    if block not in users.cancelled:
                        slots.append(users.slot(block, start))
                        pending.pop(block.qubits[0], None)
                    continue
                for layer in range(block.uses + 1):
                    time = start + 2 * layer
                    for qubit in block.qubits if block.kept is None else ():
                        one_qubit_slot(qubit, time).parts.append((block, layer))
                    if layer < block.uses:
                        slots.append(
                            Slot(time + 1, block.qubits, [(block, layer)], self._core(block))
                        )
                        for qubit in block.qubits:
                            pending.pop(qubit, None)
        return slots, dict.fromkeys(one_qubit_slot(qubit, end) for qubit in measured)

    def _parallel_groups(self) -> Iterator[list[Block]]:
        """The blocks that start together: a moment of the user's, or a stage of its wide gates."""
        moments = collections.defaultdict(list)
        for block in self._blocks:
            step = self._steps[block.step]
            moments[step.moment, step.part].append(block)
        for moment in sorted(moments):
            stages = collections.defaultdict(list)
            free: dict[cirq.Qid, int] = {}
            for block in moments[moment]:
                stage = max(free.get(qubit, 0) for qubit in block.qubits)
                stages[stage].append(block)
                free.update(dict.fromkeys(block.qubits, stage + (block.uses > 0)))
            yield from (stages[stage] for stage in sorted(stages))

    def _core(self, block: Block) -> cirq.Operation | None:
        if block.kept is not None or block.is_cz_power or self._target.gate == TUNABLE:
            return block.kept
        return native_gate(self._target.gate).on(*block.qubits)

    def _acts(self, slot: Slot) -> bool:
        if slot.time % 2 or slot.is_echo or any(block.varies for block, _ in slot.parts):
            return True
        return bool(weyl.distance(slot.matrices()[0], np.eye(2)) > TOLERANCE)

    def _users_own(self, slot: Slot) -> cirq.Operation | None:
        """The user's PhasedXZ gate, if nothing has been merged with it."""
        block = slot.parts[0][0]
        step = self._steps[block.step]
        alone = len(slot.parts) == len(step.qubits) == len(block.unitaries) == 1
        if alone and isinstance(step.operation.gate, cirq.PhasedXZGate):
            return step.operation
        return None

"""From a user's flat circuit to one on device qubits, by a choice that is made once and kept."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cirq
import networkx as nx

from cirq_fsimgrad.calibration.pairs import Pair, listing, pair_name
from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit, Instruction
from cirq_fsimgrad.circuits.leaves import Leaf
from cirq_fsimgrad.circuits.placement import PlacedCircuit, WorkingPlacement, routing_swap
from cirq_fsimgrad.circuits.positions import Positions
from cirq_fsimgrad.compiler.routing.chip import Chip, Link
from cirq_fsimgrad.compiler.routing.choice import Choice, choose, from_record
from cirq_fsimgrad.compiler.routing.interactions import (
    Interactions,
    NumberedInstruction,
    ways_to_number,
)
from cirq_fsimgrad.compiler.routing.opening import opened_for_routing
from cirq_fsimgrad.compiler.routing.router import Route

_SWAP = cirq.unitary(cirq.SWAP)


class Placer:
    """Gives all circuits whose qubits interact alike the same place, for as long as it lives.

    Args:
        chip: The processor's errors today.
        scope: Tells this processor and these options from others, in values that JSON can hold.
        recorded: Gives the record that a journal holds under a key, if there is one.
        post_selection: Whether results are post-selected. The parts of a circuit then touch where
            they can, since pairs of qubits are rotated to be read, and fermionic swaps are
            preferred to CNOTs, which spread an error in the number of ones.
        readout_correction: Whether readout errors are undone, so that they count for less.
    """

    def __init__(
        self,
        chip: Chip,
        scope: Any,
        recorded: Callable[[str], dict[str, Any] | None],
        *,
        post_selection: bool = False,
        readout_correction: bool = False,
    ) -> None:
        self._chip = chip.with_corrected_readout() if readout_correction else chip
        self._scope, self._recorded, self._post_selects = scope, recorded, post_selection
        self._last: tuple[FlatCircuit, PlacedCircuit] | None = None
        self._keys: dict[str, str] = {}
        self._choices: dict[str, Choice] = {}
        self._records: dict[str, dict[str, Any]] = {}
        self._replacing: set[str] = set()

    def __call__(self, flat: FlatCircuit) -> PlacedCircuit:
        """Returns the circuit on physical qubits, with couplers under all its gates."""
        last = self._last
        if last is None or last[0] is not flat or self._is_overtaken(last[1].placement.key):
            last = self._last = flat, self._place(flat)
        return last[1]

    def _place(self, flat: FlatCircuit) -> PlacedCircuit:
        forms = opened_for_routing(flat, conserving=self._post_selects)
        ways = [way for form in forms for way in ways_to_number(form)]
        on_grid = [str(q) if isinstance(q, cirq.GridQubit) else None for q in flat.qubits]
        outline = ["placement", self._scope, on_grid, [[way.gates, way.moments] for way in ways]]
        outline += [[way.final for way in ways]] if self._post_selects else []
        name = hashlib.sha256(json.dumps(outline, sort_keys=True).encode()).hexdigest()[:32]
        if name not in self._keys or self._is_overtaken(self._keys[name]):
            self._keys[name] = self._settle(name, ways, flat.qubits)
        choice = self._choices[key := self._keys[name]]
        return self._placed(flat, ways[choice.way], choice, key)

    def record(self, placement: WorkingPlacement) -> dict[str, Any]:
        """Returns what a journal must hold under `placement.key` to repeat the choice."""
        return self._records[placement.key]

    def warnings(self, placement: WorkingPlacement) -> Iterator[str]:
        """Yields what has happened to the chip since a journal recorded this circuit's place."""
        if placement.key in self._replacing or self._has_lost_a_spare(placement):
            yield (
                "The placement that the journal holds for this circuit is damaged, or the device "
                "no longer has its qubits and pairs. The circuit is placed afresh, so work that "
                "ran on those is run and paid for again."
            )
        chip = self._chip
        dead = set(self._pairs(sorted(chip.dead))).intersection(placement.pairs)
        lost = set(placement.initial.values()) - {chip.qubits[i] for i in chip.usable}
        if names := [*map(pair_name, sorted(dead)), *map(str, sorted(lost))]:
            yield (
                f"This sampler keeps the journal's placement, {placement!r}. By today's "
                f"calibration it uses what no longer works: {listing(names)}. To place the circuit "
                "afresh, give another journal."
            )

    def _has_lost_a_spare(self, placement: WorkingPlacement) -> bool:
        """Whether a qubit that only the observable names is not where the record would put it."""
        record = self._records[placement.key]
        taken = [str(physical) for physical in placement.initial.values()][len(record["qubits"]) :]
        return taken != record["spare"][: len(taken)]

    def _is_overtaken(self, key: str) -> bool:
        """Whether another sampler has recorded its choice first. A rerun would follow that one."""
        return self._recorded(key) not in (None, self._records[key])

    def _settle(self, name: str, ways: Sequence[Interactions], qubits: Sequence[cirq.Qid]) -> str:
        """Takes the latest recorded choice that fits the device, or else makes one."""
        records: dict[str, dict[str, Any]] = {}
        while (record := self._recorded(key := f"{name}-{len(records)}")) is not None:
            records[key] = record
        for earlier, record in reversed(records.items()):
            if (choice := from_record(record, ways, self._chip)) is not None:
                self._choices[earlier], self._records[earlier] = choice, record
                return earlier
        device = self._chip.qubits
        written = {i: device.index(qubit) for i, qubit in enumerate(qubits) if qubit in device}
        self._choices[key] = choose(ways, self._chip, written, touching=self._post_selects)
        self._records[key] = self._choices[key].record(self._chip)
        self._replacing.update([key] if records else [])
        return key

    def _placed(
        self, flat: FlatCircuit, circuit: Interactions, choice: Choice, key: str
    ) -> PlacedCircuit:
        chip, route = self._chip, choice.route
        device, at = chip.qubits, Positions(route.start)
        instructions = list(_routed(circuit, route, at, device))
        instructions += [_moved(m, at, device, moment=flat.depth, part=0) for m in circuit.readout]
        graph = nx.empty_graph(device)
        for a, b in sorted({*chip.pairs, *chip.dead} - choice.dead):
            graph.add_edge(device[a], device[b], error=chip.pairs.get((a, b)))
        placement = WorkingPlacement(
            {qubit: device[route.start[i]] for i, qubit in enumerate(flat.qubits)},
            {q: device[at.physical[i]] for q, i in zip(flat.qubits, circuit.final, strict=True)},
            self._pairs(route.swaps),
            self._pairs(sorted(choice.links(circuit, chip))),
            self._pairs(sorted(choice.dead)),
            graph,
            tuple(device[physical] for physical in choice.spare),
            key,
        )
        qubits = tuple(sorted(placement.initial.values()))
        depth = flat.depth + bool(circuit.readout)
        return PlacedCircuit(FlatCircuit(tuple(instructions), depth, qubits), placement)

    def _pairs(self, links: Sequence[Link]) -> tuple[Pair, ...]:
        return tuple((self._chip.qubits[a], self._chip.qubits[b]) for a, b in links)


def _routed(
    circuit: Interactions, route: Route, at: Positions[int], device: Sequence[cirq.Qid]
) -> Iterator[Instruction]:
    """Yields the instructions and the swaps between them, and moves `at` to the circuit's end."""
    before: dict[int | None, list[Link]] = {}
    swaps: list[Link] = []
    for step in route.steps:
        if isinstance(step, tuple):
            swaps.append(step)
        else:
            before[step], swaps = swaps, []
    turns = {gate: turn for turn, gate in enumerate(before)}
    for moment in circuit.operations:
        # The compiler runs a moment's parts in turn, but a swap may join those of two subcircuits.
        is_routed = any(before.get(each.gate) for each in itertools.chain(*moment))
        timing = {"part": 0} if is_routed else {}
        for operation in sorted(moment, key=lambda o: max(turns.get(each.gate, -1) for each in o)):
            for index, each in enumerate(operation):
                leaf = each.instruction.leaf
                for a, b in before.get(each.gate, ()):
                    at.swap(a, b)
                    swap = routing_swap(device[a], device[b])
                    origin = leaf.origin if index else swap  # An operation's leaves stay together.
                    yield Instruction(Leaf(swap, leaf.moment, origin, frozenset(), _SWAP, 0))
                yield _moved(each, at, device, **timing)


def _moved(
    numbered: NumberedInstruction, at: Positions[int], device: Sequence[cirq.Qid], **timing: Any
) -> Instruction:
    instruction, leaf = numbered.instruction, numbered.instruction.leaf
    qubits = [device[physical] for physical in at.of(numbered.qubits)]
    moved = dataclasses.replace(leaf, operation=leaf.operation.with_qubits(*qubits), **timing)
    bits = zip(instruction.bits, qubits, strict=False)
    return dataclasses.replace(
        instruction, leaf=moved, bits=tuple(dataclasses.replace(b, qubit=q) for b, q in bits)
    )

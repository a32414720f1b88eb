"""What a gate, a wait and a measurement are expected to cost on each part of a chip."""

from __future__ import annotations

import dataclasses
import functools
import math
import statistics
from collections.abc import Mapping, Sequence

import cirq
import networkx as nx
import numpy as np

from cirq_fsimgrad.calibration import FSimCalibration
from cirq_fsimgrad.calibration.error_rates import ChipRates
from cirq_fsimgrad.calibration.pairs import Pair
from cirq_fsimgrad.compiler import weyl
from cirq_fsimgrad.compiler.reach import ReachablePolytope
from cirq_fsimgrad.compiler.target import TUNABLE, Target, ideal_reach
from cirq_fsimgrad.compiler.weighing import COHERENT_WEIGHT
from cirq_fsimgrad.compiler.z_phases import z_correction

Link = tuple[int, int]
"""Two qubits by their numbers, the lower first."""

HOPELESS_PAIR = 0.25
"""A pair whose Pauli error a cycle is this high is dead."""

HOPELESS_READOUT = 0.45
"""So is a qubit that is misread this often."""

_LEAST_PAIR_ERROR = 1e-4
"""Even on a perfect or unknown chip, fewer gates are better."""


@dataclasses.dataclass(frozen=True, eq=False)
class Chip:
    """Expected errors, with the device's qubits numbered in sorted order.

    Attributes:
        gate: The name of the native gate.
        qubits: All the device's qubits.
        usable: The numbers of those that work.
        pairs: For each usable pair, the error of one of the user's two-qubit gates.
        dead: The device's other pairs.
        one_qubit: For each qubit, the error of a one-qubit gate.
        idle: Its decay while one two-qubit gate acts elsewhere.
        readout: The probability that it is misread.
    """

    gate: str
    qubits: tuple[cirq.Qid, ...]
    usable: tuple[int, ...]
    pairs: Mapping[Link, float]
    dead: frozenset[Link]
    one_qubit: Sequence[float]
    idle: Sequence[float]
    readout: Sequence[float]

    @functools.cached_property
    def graph(self) -> nx.Graph:
        """The usable qubits and pairs."""
        graph = nx.empty_graph(self.usable)
        graph.add_edges_from(sorted(self.pairs))
        return graph

    @functools.cached_property
    def distances(self) -> dict[int, dict[int, int]]:
        """From each usable qubit to those that it is connected with, the nearest first."""
        return dict(nx.all_pairs_shortest_path_length(self.graph))

    @functools.cached_property
    def typical_pair_error(self) -> float:
        """The median of `pairs`."""
        return statistics.median(self.pairs.values() or [_LEAST_PAIR_ERROR])

    def native_gates(self, unitary: np.ndarray) -> int:
        """How many ideal native gates a fixed two-qubit gate takes."""
        if self.gate == TUNABLE:
            return 1
        phases = weyl.phases(weyl.to_magic(unitary[None]))
        return ideal_reach(self.gate).count(phases, varies=False) or 0

    def qubit_error(self, qubit: int, gates: float, depth: float) -> float:
        """That of a qubit with so many two-qubit gates, in a circuit that is `depth` gates long."""
        waiting = max(depth - gates, 0) * self.idle[qubit]
        return self.readout[qubit] + (1 + gates) * self.one_qubit[qubit] + waiting


def link(a: int, b: int) -> Link:
    """The two numbers in order."""
    return (a, b) if a < b else (b, a)


def chip_of(target: Target, rates: ChipRates, angles: FSimCalibration | None) -> Chip:
    """The target's chip.

    Args:
        target: The native gate, the device, and the calibration that is compensated.
        rates: The processor's metrics, of which there may be none.
        angles: Each pair's measured gate, if it is known. It counts where it is not compensated.
    """
    if (device := target.chip) is None:
        raise ValueError(
            "place=True needs the processor's qubits and couplers, but its device lists none. "
            "Write the circuit on the device's qubits, and leave place off."
        )
    qubits = tuple(sorted(device))
    number = {qubit: i for i, qubit in enumerate(qubits)}
    readout = _or_worst(rates.readout, qubits)
    usable = [i for i, qubit in enumerate(qubits) if rates.readout.get(qubit, 0) < HOPELESS_READOUT]
    links = {link(number[a], number[b]): (min(a, b), max(a, b)) for a, b in device.edges}
    coherent = _coherent_errors(angles, links)
    pairs, uses = {}, []
    for (a, b), pair in sorted(links.items()):
        cycle = rates.pairs.get(frozenset(pair), math.inf if rates.pairs else 0)
        ways = _ways(target, pair, max(cycle, _LEAST_PAIR_ERROR), coherent[a, b])
        if ways and cycle < HOPELESS_PAIR and a in usable and b in usable:
            pairs[a, b], count = min(ways)
            uses.append(count)
    cycle_micros = (target.one_qubit_nanoseconds + target.two_qubit_nanoseconds) / 1000
    micros = cycle_micros * statistics.median(uses or [1])
    # Decay for a time t is a Pauli error of t / 2·T1.
    idle = _or_worst({qubit: micros / (2 * t1) for qubit, t1 in rates.t1_micros.items()}, qubits)
    return Chip(
        target.gate,
        qubits,
        tuple(usable),
        pairs,
        frozenset(links) - pairs.keys(),
        _or_worst(rates.qubits, qubits),
        idle,
        readout,
    )


def _or_worst(errors: Mapping[cirq.Qid, float], qubits: Sequence[cirq.Qid]) -> list[float]:
    """A qubit that lacks a metric is taken to be as bad as the worst that has it."""
    worst = max(errors.values(), default=0.0)
    return [errors.get(qubit, worst) for qubit in qubits]


def _ways(target: Target, pair: Pair, cycle: float, coherent: float) -> list[tuple[float, int]]:
    """The error and the native gates of a general two-qubit gate, in each way that it may run.

    Under compensate="auto", a pair runs plain where that is better, or where it has no angles.
    """
    ways = []
    if target.before_weighing.calibration is None:
        uses = 1 if target.gate == TUNABLE else _uses(ideal_reach(target.gate))
        ways.append((uses * (cycle + coherent), uses))
    is_measured = target.calibration is not None and pair in target.calibration
    if is_measured and (uses := _uses(target.reach(*pair))):
        ways.append((uses * cycle, uses))
    return ways


def _uses(reach: ReachablePolytope) -> int:
    """The native gates that a general two-qubit gate takes, or 0 if it cannot be made."""
    generic = weyl.phases_at(np.array([[0.6, 0.4, 0.1], [0.5, 0.3, 0.2]]))
    return reach.count(generic, varies=True) or 0


def _coherent_errors(
    angles: FSimCalibration | None, links: Mapping[Link, Pair]
) -> dict[Link, float]:
    """What wrong angles add to each plain native gate. A pair not measured counts as the worst."""
    known = {}
    for own, pair in links.items():
        if angles is not None and pair in angles:
            infidelity = z_correction(cirq.unitary(angles[pair].to_gate()), angles.gate).infidelity
            # Rounding, which differs between machines, must not decide a tie.
            known[own] = round(COHERENT_WEIGHT * math.sqrt(infidelity), 6)
    return dict.fromkeys(links, max(known.values(), default=0.0)) | known

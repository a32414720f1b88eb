"""Chooses a route: with no swap if the circuit fits the chip, and otherwise the best of many."""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterator, Sequence

import cirq
import networkx as nx
from networkx.utils import UnionFind

from cirq_fsimgrad.compiler.routing.chip import Chip
from cirq_fsimgrad.compiler.routing.embedding import (
    Layout,
    Workload,
    best_embedding,
    close_layouts,
)
from cirq_fsimgrad.compiler.routing.interactions import Gate, Interactions
from cirq_fsimgrad.compiler.routing.router import Route, Router

_ROUTED_GATES = 6_000
"""Random starts are tried until about this many gates have been routed."""

_MOST_RANDOM_STARTS = 40
_ROUND_TRIPS = 2
_FINALISTS = 4


def best_route(circuit: Interactions, chip: Chip, written: Layout) -> Route | None:
    """Returns a route for the qubits that interact, or None if no part of the chip can hold them.

    `written` has those of the circuit's qubits that are the device's own. That layout competes with
    what is found, so that a circuit which fills the chip never does worse than as it is written.
    """
    workload = Workload.of(circuit.gates)
    layouts = [best_embedding(workload, chip)]
    if workload.fits(written, chip):
        layouts.append({qubit: written[qubit] for qubit in workload.graph})
    if found := [layout for layout in layouts if layout is not None]:
        best = min(found, key=lambda layout: workload.error(layout, chip))
        return Route(best, range(len(circuit.gates)))
    routes = sorted(_routes(circuit, workload, chip), key=lambda route: len(route.swaps))
    fewest = [route for route in routes if len(route.swaps) == len(routes[0].swaps)]
    finalists = fewest[: _FINALISTS if len(workload.graph) <= 12 else 1]
    # Routing has made a circuit that fits the chip, but it may fit better somewhere else.
    for route in list(finalists):
        if mapping := best_embedding(routed_workload(route, circuit.gates, chip), chip):
            finalists.append(route.moved(mapping))
    return min(finalists, key=lambda route: _error(route, circuit.gates, chip), default=None)


def touching_route(circuit: Interactions, chip: Chip) -> Route | None:
    """Returns a route without swaps, on which the parts that no gate joins touch each other.

    They touch at qubits that follow each other in sorted order, as an observable's pairs often do.
    It is None if the circuit has only one part, or if no such route is found.
    """
    parts, contacts = UnionFind(), []
    for gate in circuit.gates:
        parts.union(*gate)
    for a, b in itertools.pairwise(circuit.final):
        if parts[a] != parts[b]:
            parts.union(a, b)
            contacts.append((a, b))
    layout = best_embedding(Workload.of([*circuit.gates, *contacts]), chip) if contacts else None
    return None if layout is None else Route(layout, range(len(circuit.gates)))


def routed_workload(route: Route, gates: Sequence[Gate], chip: Chip) -> Workload:
    """Returns what the gates and the swaps ask of the device's qubits."""
    return Workload.of(route.on_device(gates, chip.pairs))


def _error(route: Route, gates: Sequence[Gate], chip: Chip) -> float:
    return routed_workload(route, gates, chip).error({p: p for p in chip.usable}, chip)


def _routes(circuit: Interactions, workload: Workload, chip: Chip) -> Iterator[Route]:
    """Routing backward from where a route ends gives a start that suits the first gates."""
    backward = [[operation[::-1] for operation in moment] for moment in reversed(circuit.moments)]
    for start in _starts(circuit.gates, workload, chip):
        router = Router(circuit.gates, chip, start.values())
        for moments in ([circuit.moments, backward] * (_ROUND_TRIPS + 1))[:-1]:
            if (found := router.route(moments, start)) is None:
                break
            route, start = found
            if moments is not backward:
                yield route


def _starts(gates: Sequence[Gate], workload: Workload, chip: Chip) -> Iterator[Layout]:
    qubits = sorted(workload.graph)
    layouts = close_layouts(workload, chip)
    # Many circuits are written with a line in mind, and a line has room for every wide gate.
    width = max(map(len, gates))
    windows = Workload.of(tuple(qubits[i : i + width]) for i in range(len(qubits) - width + 1))
    if line := best_embedding(windows, chip):
        layouts.append(line)
    yield from layouts
    if not layouts:
        return
    yield _by_cirq(gates, nx.Graph(chip.graph.subgraph(layouts[0].values())))
    # Python promises the same numbers from `random()` in every release.
    draw = random.Random(0).random
    effort = (2 * _ROUND_TRIPS + 1) * sum((len(gate) - 1) ** 2 for gate in gates)
    for trial in range(min(_MOST_RANDOM_STARTS, _ROUTED_GATES // effort)):
        shuffled = sorted(layouts[trial % len(layouts)].values(), key=lambda _: draw())
        yield dict(zip(qubits, shuffled, strict=True))


def _by_cirq(gates: Sequence[Gate], region: nx.Graph) -> Layout:
    """Returns Cirq's layout, which puts the partners of the earliest gates side by side."""
    pairs = dict.fromkeys(pair for gate in gates for pair in itertools.pairwise(gate))
    circuit = cirq.Circuit(cirq.CZ(*map(cirq.LineQubit, pair)) for pair in pairs)
    mapper = cirq.LineInitialMapper(nx.relabel_nodes(region, cirq.LineQubit))
    number = {cirq.LineQubit(i): i for i in itertools.chain(region, *pairs)}
    return {number[q]: number[p] for q, p in mapper.initial_mapping(circuit).items()}  # type: ignore[index]

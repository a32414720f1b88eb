"""Tells the user of the tags that a circuit loses when it is rebuilt gate by gate.

A moment of the user's becomes several native ones, or merges with its neighbours, and a sweep holds
many circuits. So a tag on a moment or on a whole circuit has no one place to go.
"""

from __future__ import annotations

import cirq

from cirq_fsimgrad.calibration.pairs import listing
from cirq_fsimgrad.compiler.no_compile import NO_COMPILE
from cirq_fsimgrad.diagnostics import Diagnostic, Kind
from cirq_fsimgrad.models.resolving import subcircuit_in


def dropped_tags(circuit: cirq.AbstractCircuit, kind: Kind = Kind.NOTE) -> tuple[Diagnostic, ...]:
    """Returns a diagnostic that lists the tags of the circuit, its moments and its subcircuits."""
    dropped, passed_on = {repr(tag): "the circuit" for tag in circuit.tags}, dict[str, str]()
    visited: set[int] = set()

    def visit(operation: cirq.Operation, where: str) -> None:
        if (subcircuit := subcircuit_in(operation)) is None:
            return
        for tag in operation.tags:
            if tag != NO_COMPILE:
                passed_on.setdefault(repr(tag), where)
        if id(body := subcircuit.circuit) not in visited:
            visited.add(id(body))
            for tag in (*body.tags, *(tag for moment in body for tag in moment.tags)):
                dropped.setdefault(repr(tag), where)
            for inner in body.all_operations():
                visit(inner, where)

    for index, moment in enumerate(circuit):
        for tag in moment.tags:
            dropped.setdefault(repr(tag), f"moment {index}")
        for operation in moment:
            visit(operation, f"a subcircuit in moment {index}")
    sentences = [
        words.format(listing(f"{tag} on {where}" for tag, where in tags.items()))
        for tags, words in (
            (dropped, "The circuit is rebuilt gate by gate, so these tags are dropped: {}."),
            (passed_on, "These tags pass to each gate, and are dropped if it is rewritten: {}."),
        )
        if tags
    ]
    return (Diagnostic(" ".join(sentences), kind),) if sentences else ()

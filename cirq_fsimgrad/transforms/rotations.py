"""Writes the rotations of the measurements into the variants.

A back end then needs only one-qubit changes of basis, and the rotations are compiled, compensated
and folded like any other gate.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import cirq
import numpy as np

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.estimation.readings import Reading, Readings
from cirq_fsimgrad.observables.measurements import Measurement
from cirq_fsimgrad.observables.terms import Rotation, TermTable

_Gate = tuple[int, cirq.Operation, cirq.Operation]
"""A layer, an operation, and the origin of its step."""


def with_rotations(expansion: Expansion, *, one_sweep: bool) -> Expansion:
    """The same gradient, in which each variant has become one for each rotation, in turn."""
    table, old = expansion.table, expansion.measurements
    if not table.rotations:
        return expansion
    plain = [Measurement(each.wires, each.basis) for each in old]
    new = {measurement: index for index, measurement in enumerate(dict.fromkeys(plain))}
    count = len(table.rotations)
    readings = [
        Reading(count * variant + old[measurement].rotation, new[plain[measurement]], partial)
        for variant, measurement, partial in expansion.readings
    ]
    by_rotation = rotated_variants(expansion.variants, table, one_sweep=one_sweep)
    return dataclasses.replace(
        expansion,
        variants=tuple(variant for each in zip(*by_rotation, strict=True) for variant in each),
        measurements=tuple(new),
        readings=Readings(readings),
    )


def rotated_variants(
    variants: Sequence[Variant], table: TermTable, *, one_sweep: bool
) -> list[Sequence[Variant]]:
    """For each of the table's rotations, the variants of one base circuit followed by it."""
    if not table.rotations:
        return [variants]
    base, found = variants[0].base, list[Sequence[Variant]]()
    for gates in _gates(table.rotations, one_sweep):
        steps = (
            Step(op.qubits, base.depth + layer, origin, _unitary(op.gate), op.with_tags)
            for layer, op, origin in gates
        )
        depth = base.depth + 1 + max((layer for layer, _, _ in gates), default=0)
        longer = dataclasses.replace(base, steps=(*base.steps, *steps), depth=depth)
        found.append([Variant(longer, variant.edits) for variant in variants])
    return found


def _gates(rotations: Sequence[Rotation], one_sweep: bool) -> list[list[_Gate]]:
    if not one_sweep:
        return [[(layer, op, op) for layer, op in rotation.gates] for rotation in rotations]
    by_place = [{(layer, op.qubits): op for layer, op in each.gates} for each in rotations]
    places = sorted(dict.fromkeys(p for own in by_place for p in own), key=lambda place: place[0])
    idle = {place: _identity(place[1]) for place in places}
    return [[(p[0], own.get(p, idle[p]), idle[p]) for p in places] for own in by_place]


@functools.lru_cache(maxsize=4096)
def _identity(qubits: tuple[cirq.Qid, ...]) -> cirq.Operation:
    """One object for all bases and entries, since steps with one origin share a template."""
    return cirq.IdentityGate(len(qubits)).on(*qubits)


@functools.lru_cache(maxsize=4096)
def _unitary(gate: cirq.Gate) -> np.ndarray:
    return cirq.unitary(gate).astype(complex)

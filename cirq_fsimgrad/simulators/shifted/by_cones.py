"""Offers the values of variants light cone by light cone, each with a state of its own."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cirq_fsimgrad.circuits.factored_gates import OpaqueGate
from cirq_fsimgrad.derivatives.queries import Values
from cirq_fsimgrad.simulators.circuit import Replacement, branches_of
from cirq_fsimgrad.simulators.protocol import Question, Simulation, VariantValues
from cirq_fsimgrad.simulators.shifted import spans
from cirq_fsimgrad.simulators.shifted.evolution import Evolution
from cirq_fsimgrad.simulators.shifted.simulation import can_be_split
from cirq_fsimgrad.simulators.states.cones import TermCone, cones_of_terms, describe, require_cone
from cirq_fsimgrad.simulators.states.sparse_operators import operators_on
from cirq_fsimgrad.tasks import MAX_CHUNKS, Task

_CALL_WORK = 2**11
"""Calling a kernel from Python takes as long as working on this many amplitudes."""

_Edits = dict[int, dict[int, Replacement]]
"""For some variants, what replaces the gate at each edited position."""


def offer_values_by_cones(question: Question) -> Simulation | None:
    """Offers a state for each cone of terms: a density matrix if it holds noise."""
    if isinstance(question, VariantValues) and can_be_split(question):
        return _ConeSimulation(question)
    return None


class _ConeSimulation(Simulation):
    def __init__(self, question: VariantValues) -> None:
        circuit, edits = question.circuit, question.variants.edits()
        self._variants, self._sums = sorted(edits), len(question.table.constants)
        self._edits: dict[TermCone, _Edits] = {
            cone: collections.defaultdict(dict) for cone in cones_of_terms(circuit, question.table)
        }
        places = collections.defaultdict(list)  # An edited gate occurs only once.
        for cone in self._edits:
            for position, gate in enumerate(cone.gates):
                places[gate].append((cone, position))
        for variant, replacements in edits.items():
            for position, replacement in replacements.items():
                for cone, place in places[circuit.gates[position]]:
                    self._edits[cone][variant][place] = replacement
        self.work = sum(
            (len(cone.gates) + 2)
            * (cone.space.dimension ** (2 if _is_noisy(cone) else 1) + _CALL_WORK)
            * (1 + len(inside))
            for cone, inside in self._edits.items()
        )
        self.description = describe([*self._edits], density=any(map(_is_noisy, self._edits)))

    def require_memory(self) -> None:
        for cone, edits in self._edits.items():
            copies = spans.COPIES + min(len(edits), 1 if _is_noisy(cone) else spans.MAX_SPAN)
            require_cone(cone, copies, alone=len(self._edits) == 1, density=_is_noisy(cone))

    def value_tasks(self, query: int, *, parallel: bool) -> list[Task[Values]]:
        # Each task runs the unedited cones again, so it is given several variants.
        count = min(MAX_CHUNKS, -(-len(self._variants) // 8)) if parallel else 1
        tasks: list[Task[Values]] = []
        for chunk in np.array_split(self._variants, count):
            rows = {variant: row for row, variant in enumerate(chunk.tolist())}
            parts = [
                (cone, {rows[v]: each for v, each in edits.items() if v in rows})
                for cone, edits in self._edits.items()
            ]
            tasks.append(functools.partial(_added_values, query, [*rows], self._sums, parts))
        return tasks


def _added_values(
    query: int, variants: Sequence[int], sums: int, parts: Sequence[tuple[TermCone, _Edits]]
) -> Iterator[Values]:
    """Yields each variant's sums. A cone's edits are keyed by the places in `variants`."""
    totals = np.zeros((len(variants), sums))
    for cone, edits in parts:
        distinct: dict[object, int] = {(): 0}  # Variants that differ elsewhere are one here.
        local, which = {0: dict[int, Replacement]()}, np.zeros(len(variants), int)
        for row, replacements in edits.items():
            key = tuple((place, each.matrix.tobytes()) for place, each in replacements.items())
            which[row] = number = distinct.setdefault(key, len(distinct))
            local[number] = replacements
        totals[:, cone.sums] += _cone_values(cone, local)[which]
    for variant, row in zip(variants, totals, strict=True):
        yield Values(query, variant, slice(None), row)


def _cone_values(cone: TermCone, edits: Mapping[int, Mapping[int, Replacement]]) -> np.ndarray:
    """Returns the cone's sums on variants that are numbered from 0, with one row a variant."""
    evolution = Evolution(cone, None, density=_is_noisy(cone))
    operators = operators_on(cone.table, cone.observed, cone.space)
    found = np.empty((len(edits), len(operators)))
    for part in spans.exact_values(0, evolution, operators, len(operators), branches_of(edits)):
        found[part.rows] = part.values
    return found


def _is_noisy(cone: TermCone) -> bool:
    return any(isinstance(gate, OpaqueGate) and gate.is_channel for gate in cone.gates)

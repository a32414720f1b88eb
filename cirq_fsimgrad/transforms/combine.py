"""Applies the chosen techniques to the expansion of one gradient."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import cirq
import numpy as np

from cirq_fsimgrad.analysis.conservation import particle_number
from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.derivatives.expansion import LCU, Expansion
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.estimation.readings import PartialSums, Reading, Readings
from cirq_fsimgrad.observables.pair_bases import conserving_bases
from cirq_fsimgrad.observables.terms import LETTERS, TermTable
from cirq_fsimgrad.transforms import post_selection
from cirq_fsimgrad.transforms.extrapolation import folding
from cirq_fsimgrad.transforms.extrapolation.estimator import extrapolated
from cirq_fsimgrad.transforms.mitigated import MitigatedExpansion
from cirq_fsimgrad.transforms.mitigation import Mitigation, scales_of
from cirq_fsimgrad.transforms.readout import calibration_circuits
from cirq_fsimgrad.transforms.rotations import rotated_variants, with_rotations
from cirq_fsimgrad.transforms.sharing.summary import combined

_NO_SUMS = PartialSums(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0)), np.zeros(0))


def mitigated(problem: Problem, mitigation: Mitigation) -> MitigatedExpansion:
    """The expansion of `problem`, with its circuits at every noise scale."""
    scales = scales_of(mitigation)
    if len(scales) > 1 or mitigation.post_select:
        _require_reversible(problem, "extrapolate" if len(scales) > 1 else "post_select")
    method = dataclasses.replace(problem.method, extrapolated=len(scales) > 1)
    problem = dataclasses.replace(problem, method=method)
    if mitigation.post_select:
        problem = _for_post_selection(problem)
    first = problem.before_rotations()
    if mitigation.post_select:
        first = _without_unread_variants(first)
    plain = with_rotations(first, one_sweep=problem.one_sweep)
    read_table = plain.table
    if mitigation.post_select:
        particles = particle_number(first.variants)
        read_table = post_selection.selected_table(plain.table, particles)
        _require_room_for_tables(plain.table, mitigation)

    variants: list[Variant] = []
    readings: list[Reading] = []
    for scale in scales:
        readings += [each._replace(variant=len(variants) + each.variant) for each in plain.readings]
        variants += _at_scale(first, problem, scale) if scale > 1 else plain.variants
    estimator = plain.estimator
    if len(scales) > 1:
        estimator = extrapolated(estimator, scales, plain.readings, _centres(plain))
    if mitigation.post_select:
        partials = {
            r.partial: post_selection.with_share_kept(r.partial, plain.table) for r in readings
        }
        readings = [each._replace(partial=partials[each.partial]) for each in readings]
        estimator = post_selection.post_selected(estimator, Readings(readings), len(plain.readings))
    if mitigation.echoes:
        echoed = {v.base: dataclasses.replace(v.base, echoes=True) for v in variants}
        variants = [Variant(echoed[variant.base], variant.edits) for variant in variants]

    measurements = list(plain.measurements)
    letters = _calibrated_letters(plain, problem) if mitigation.readout and readings else ""
    if letters:
        readout = problem.readout_alone(plain.table)
        for variant, measurement in calibration_circuits(readout, letters):
            readings.append(Reading(len(variants), len(measurements), _NO_SUMS))
            variants.append(variant)
            measurements.append(measurement)
    return MitigatedExpansion(
        tuple(variants),
        plain.table,
        estimator,
        plain.method,
        plain.notes,
        contributions=plain.contributions,
        measurements=tuple(measurements),
        readings=Readings(readings),
        sharing=combined([plain.sharing] * len(scales)),
        plain=plain,
        read_table=read_table,
        letters=letters,
        scale_count=len(scales),
    )


def _for_post_selection(problem: Problem) -> Problem:
    """The same gradient, with shifts and bases that conserve the number of ones."""
    method = problem.method
    if method.name == LCU:
        raise ValueError("post_select=True cannot work with method='lcu'. Use method='auto'.")
    if method.name == "auto":
        # Its shifts move a gate along its own generator, so they conserve what the gate does.
        method = dataclasses.replace(method, name="polynomial")
    # Whether a shot is kept depends on every qubit, so no two shifts are independent.
    method = dataclasses.replace(method, share_circuits=False)
    table = conserving_bases(problem.table, problem.flat.qubits)
    return dataclasses.replace(problem, method=method, table=table)


def _without_unread_variants(expansion: Expansion) -> Expansion:
    """Every qubit is read, so `expand` also shifts the gates that can affect no term."""
    read = sorted({0, *expansion.readings.variants.tolist()})
    new = {variant: index for index, variant in enumerate(read)}
    return dataclasses.replace(
        expansion,
        variants=tuple(expansion.variants[variant] for variant in read),
        contributions=[
            c._replace(variant=new[c.variant]) for c in expansion.contributions if c.variant in new
        ],
        readings=Readings([r._replace(variant=new[r.variant]) for r in expansion.readings]),
    )


def _at_scale(first: Expansion, problem: Problem, scale: int) -> list[Variant]:
    """The variants of `with_rotations(first)`, folded. A noise model never sees our rotations."""
    rotated = functools.partial(rotated_variants, table=first.table, one_sweep=problem.one_sweep)
    by_rotation: Sequence[Sequence[Variant]]
    if problem.abilities.noise is None:
        by_rotation = [folding.fold_variants(own, scale) for own in rotated(first.variants)]
    else:
        circuit = folding.fold_circuit(
            problem.circuit, problem.values, scale, problem.abilities.noise
        )
        folded = problem.with_circuit(circuit).before_rotations().variants[0].base
        by_rotation = rotated(folding.moved_onto(first.variants, folded))
    return [variant for each in zip(*by_rotation, strict=True) for variant in each]


def _centres(plain: Expansion) -> np.ndarray:
    """Each mean's value in the fully mixed state."""
    table = plain.table
    centres = np.zeros(len(table.letters))
    for term, form in table.bit_terms.items() if not table.ancilla else ():
        centres[term] = form.uniform_mean()
    partials = (reading.partial for reading in plain.readings)
    return np.concatenate([np.zeros(0), *(centres[each.terms] @ each.weights for each in partials)])


def _calibrated_letters(plain: Expansion, problem: Problem) -> str:
    """A noise model's readout errors precede our change of basis, so they depend on the basis."""
    if problem.abilities.noise is None:
        return "Z"
    return "".join(LETTERS[letter] for letter in np.unique(plain.table.letters) if letter)


def _require_reversible(problem: Problem, technique: str) -> None:
    for each in problem.flat.instructions:
        operation = each.leaf.operation
        wide = each.leaf.form is None and not each.bits and cirq.has_unitary(operation)
        if wide or each.is_reset or (each.bits and not each.terminal):
            kind = "is too wide for a matrix" if wide else "cannot be undone"
            raise ValueError(
                f"Mitigation with {technique} needs a circuit of gates and noise channels, but "
                f"{each.leaf.origin} {kind}. Use mitigation=Mitigation(readout=True) alone, or "
                "give a start state as initial_state."
            )


def _require_room_for_tables(table: TermTable, mitigation: Mitigation) -> None:
    if mitigation.readout and len(table.wires) > post_selection.MAX_CORRECTED_QUBITS:
        raise ValueError(
            "Post-selection can be combined with readout correction on at most "
            f"{post_selection.MAX_CORRECTED_QUBITS} qubits, but this circuit has "
            f"{len(table.wires)}. Leave one of them off."
        )

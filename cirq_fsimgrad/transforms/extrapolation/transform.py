"""Runs every circuit at several noise scales, and extrapolates the outputs to no noise."""

from __future__ import annotations

import dataclasses

import numpy as np

from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.derivatives.experiment import by_base_circuit
from cirq_fsimgrad.derivatives.method import ShiftNeeds
from cirq_fsimgrad.derivatives.metric.metric import NOISE_NOT_UNDONE
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.derivatives.sharing_summary import combined
from cirq_fsimgrad.diagnostics import Diagnostic
from cirq_fsimgrad.estimation.readings import Readings
from cirq_fsimgrad.transforms.extrapolation.estimator import DECAY, extrapolated
from cirq_fsimgrad.transforms.extrapolation.folding import fold_variants
from cirq_fsimgrad.transforms.mitigation import require_reversible, scales_of
from cirq_fsimgrad.transforms.transform import Facts, Transform, fact_range


class Extrapolation(Transform):
    """Zero-noise extrapolation. Its error bars come from how differently the means decay."""

    needs = ShiftNeeds.MEANS_BY_GATE

    def is_chosen(self) -> bool:
        return bool(self.choices.techniques.extrapolate)

    def prepare(self, problem: Problem) -> Problem:
        require_reversible(problem.flat, "extrapolate")
        told = [each for each in problem.diagnostics if each != NOISE_NOT_UNDONE]
        if problem.abilities.is_processor:
            told.append(_compensation_note(problem.abilities))
        return dataclasses.replace(problem, diagnostics=tuple(told))

    def apply(self, expansion: Expansion, problem: Problem) -> Expansion:
        scales, plain = scales_of(self.choices.techniques), expansion.readings
        variants, readings = list(expansion.variants), list(plain)
        for scale in scales[1:]:
            readings += [each._replace(variant=len(variants) + each.variant) for each in plain]
            variants += _folded(expansion.variants, scale)
        return dataclasses.replace(
            expansion,
            variants=tuple(variants),
            readings=Readings(readings),
            estimator=extrapolated(expansion.estimator, scales, plain, _centres(expansion)),
            shifted_circuits=len(scales) * expansion.shifted_circuits,
            sharing=combined([expansion.sharing] * len(scales)),
        )

    def summary(self, facts: Facts) -> str:
        scales = ", ".join(f"×{scale}" for scale in scales_of(self.choices.techniques))
        decay = fact_range(facts, DECAY, ".0%", "{} of the signal is left at ×1")
        return f"extrapolation from noise {scales}{decay}"


def _folded(variants: tuple[Variant, ...], scale: int) -> list[Variant]:
    """Folds variants of any base circuits, and keeps their order."""
    found: dict[int, Variant] = {}
    for indices in by_base_circuit(variants).values():
        found.update(
            zip(indices, fold_variants([variants[i] for i in indices], scale), strict=True)
        )
    return [found[index] for index in range(len(variants))]


def _centres(expansion: Expansion) -> np.ndarray:
    """Returns each mean's value in the fully mixed state."""
    table = expansion.table
    centres = np.zeros(len(table.letters))
    for term, form in table.bit_terms.items() if not table.ancilla else ():
        centres[term] = form.uniform_mean()
    partials = (reading.partial for reading in expansion.readings)
    return np.concatenate([np.zeros(0), *(centres[each.terms] @ each.weights for each in partials)])


def _compensation_note(abilities: Abilities) -> Diagnostic:
    """Says whether any coherent error is left, since folding amplifies those poorly."""
    if abilities.compensated and abilities.weighs_compensation:
        return Diagnostic(
            "Compiled for each pair's measured gate wherever that is possible, since extrapolation "
            "removes the noise of the added gates, and not a coherent error."
        )
    if abilities.compensated:
        return Diagnostic("Compiled for each pair's measured gate.")
    return Diagnostic(
        "Compiled for the ideal gate, so errors in its angles remain and may exceed the error "
        "bars. Measure them with fit_fsim, and pass calibration=."
    )

"""Amplifies a circuit's noise without changing what it computes.

Each moment M becomes M, M†, M at scale 3, and M, M†, M, M†, M at scale 5. A noise channel in the
circuit is repeated. Folding comes before compilation: SYC has no native inverse, and a folded
native gate would repeat its coherent error in place of having it compensated. Each step
records what it is a copy of, so that a compiler that merges gates can spare the folds. It then
folds the moments that a merged gate spans as one.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import cirq

from cirq_fsimgrad.circuits.inverses import inverse_operation, inverse_step
from cirq_fsimgrad.circuits.leaves import is_measurement
from cirq_fsimgrad.circuits.records import CONFUSION_TAG
from cirq_fsimgrad.circuits.steps import PREPARATION, Step
from cirq_fsimgrad.circuits.variants import BaseCircuit, Edit, FoldCopy, Variant
from cirq_fsimgrad.models.model import resolved


def fold_variants(variants: Sequence[Variant], scale: int) -> tuple[Variant, ...]:
    """The variants of one base circuit, each folded with its own edits.

    A shifted gate compiles to other one-qubit gates than the original, and so has other errors.
    Folding it too amplifies those.
    """
    base = variants[0].base
    steps: list[Step] = []
    made: list[FoldCopy] = []
    places: dict[int, list[int]] = collections.defaultdict(list)
    for moment, group in itertools.groupby(enumerate(base.steps), lambda each: each[1].moment):
        own = list(group)
        inverses = [(index, inverse_step(step)) for index, step in reversed(own)]
        for copy in range(1 if moment == PREPARATION else scale):
            at = PREPARATION if moment == PREPARATION else scale * moment + copy
            for index, step in inverses if copy % 2 else own:
                if copy < scale - 1 and step.is_channel and CONFUSION_TAG in step.operation.tags:
                    continue  # A qubit is read once at any scale.
                places[index].append(len(steps))
                steps.append(dataclasses.replace(step, moment=at))
                made.append(FoldCopy(index, copy))
    folded = dataclasses.replace(
        base, steps=tuple(steps), depth=scale * base.depth, copies=tuple(made)
    )

    def copies(edit: Edit) -> Iterator[Edit]:
        forms = itertools.cycle([edit, _inverse_edit(edit)])
        for place, form in zip(places[edit.step], forms, strict=False):
            yield dataclasses.replace(form, step=place)

    return tuple(
        Variant(folded, tuple(copy for edit in variant.edits for copy in copies(edit)))
        for variant in variants
    )


def _inverse_edit(edit: Edit) -> Edit:
    def build() -> cirq.Gate:
        gate = inverse_operation(edit.gate.on(*edit.qubits)).gate
        assert gate is not None
        return gate

    return Edit(edit.step, edit.qubits, edit.unitary.conj().T, build)


def fold_circuit(
    circuit: cirq.AbstractCircuit, values: Mapping[str, float], scale: int, model: cirq.NoiseModel
) -> cirq.Circuit:
    """The user's own circuit, folded, for a simulator whose noise model must see their gates."""
    moments, pairs = [], []
    for moment in circuit:
        gates = [resolved(op, values) for op in moment if not is_measurement(op)]
        moments.append(moment)
        if gates or not moment:
            pair = [cirq.Moment(map(inverse_operation, gates)), cirq.Moment(gates)]
            moments += pair * (scale // 2)
            pairs.append(pair)
    sizes = {
        len(list(cirq.Circuit.from_moments(*half).with_noise(model).all_operations()))
        for half in zip(*pairs, strict=True)
    }
    if len(sizes) > 1:
        raise ValueError(
            f"{type(model).__name__} does not give a gate's inverse the noise of the gate, so "
            "folding cannot amplify it. Have it treat both alike, or write the channels into the "
            "circuit and use a simulator with no noise model. For Google's noise, use "
            "virtual_engine."
        )
    return cirq.Circuit.from_moments(*moments)


def moved_onto(variants: Sequence[Variant], folded: BaseCircuit) -> tuple[Variant, ...]:
    """The same edits, in the base circuit of `fold_circuit`. Only its first copies are symbolic."""
    old, new = (
        [i for i, step in enumerate(base.steps) if cirq.is_parameterized(step.origin)]
        for base in (variants[0].base, folded)
    )
    if [variants[0].base.steps[i].qubits for i in old] != [folded.steps[i].qubits for i in new]:
        raise ValueError(
            "The noise model changes the symbolic gates when the circuit is folded, so its noise "
            "cannot be extrapolated. Use mitigation=Mitigation(readout=True) alone."
        )
    place = dict(zip(old, new, strict=True))
    return tuple(
        Variant(folded, tuple(dataclasses.replace(e, step=place[e.step]) for e in variant.edits))
        for variant in variants
    )

"""The errors for what cannot be compiled. Each names the user's operation and a cure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import cirq

from cirq_fsimgrad.calibration.pairs import pair_name
from cirq_fsimgrad.circuits.steps import PREPARATION, Step
from cirq_fsimgrad.compiler.two_qubit.reach import MAX_USES

ROUTE = "have the circuit placed and routed by GradientSampler.from_engine(..., place=True)"


def refusal(subject: Step | cirq.Operation | str, reason: str) -> ValueError:
    """Says that `subject` cannot be compiled, and why."""
    return ValueError(f"Cannot compile {_name(subject)}: {reason}")


def missing_qubit(subject: Step | cirq.Operation | str, qubit: cirq.Qid) -> ValueError:
    """For a qubit that is not the device's."""
    cure = "Move it to one of device.metadata.qubit_set, for example with transform_qubits"
    return refusal(subject, f"the device has no qubit {qubit}. {cure}, or {ROUTE}.")


def uncoupled(step: Step, pair: Sequence[cirq.Qid]) -> ValueError:
    """For a two-qubit gate that has no coupler under it."""
    cure = "Move the gate to a pair of device.metadata.qubit_pairs, use cirq.RouteCQC"
    if step.origin.gate is not None and len(step.origin.qubits) > 2:
        cure = "The gate's decomposition needs them. Reorder its qubits, write it as smaller gates"
    reason = f"the device does not couple {pair[0]} and {pair[1]}. {cure}, or {ROUTE}."
    return refusal(step, reason)


def uncompensated(
    gate: str,
    unknown: Mapping[tuple[cirq.Qid, ...], Step],
    beyond: Mapping[tuple[cirq.Qid, ...], Step],
) -> ValueError:
    """Lists the pairs that the calibration lacks, and those whose gate is too far off."""
    sentences = [f"Cannot compensate every pair's {gate} gate."]
    for reason, pairs in (
        ("The calibration has no angles for", unknown),
        (f"{MAX_USES} uses of the measured gate cannot make the gate wanted on", beyond),
    ):
        if pairs:
            places = (f"{pair_name(pair)}, in {_name(step)}" for pair, step in pairs.items())
            sentences.append(f"{reason} {'; '.join(places)}.")
    sentences.append("Avoid these pairs, measure them with fit_fsim, or leave compensation off.")
    if unknown:
        sentences.append("calibration.with_ideal_pairs takes missing pairs as ideal.")
    return ValueError(" ".join(sentences))


def _name(subject: Step | cirq.Operation | str) -> str:
    if isinstance(subject, Step):
        if subject.moment == PREPARATION:
            return f"the start state of {subject.qubits[0]}"
        if subject.origin.gate is None:
            return f"{_name(subject.operation)} in the subcircuit of moment {subject.moment}"
        return f"{_name(subject.origin)} in moment {subject.moment}"
    if isinstance(subject, cirq.Operation) and "\n" in str(subject):
        return f"{type(subject.gate).__name__}({', '.join(map(str, subject.qubits))})"
    return str(subject)

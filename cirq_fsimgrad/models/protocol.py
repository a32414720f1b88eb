"""Finding how to differentiate any gate, and the public functions that ask."""

from __future__ import annotations

import cirq
import numpy as np
import sympy

from cirq_fsimgrad import rules
from cirq_fsimgrad.models.cirq_gates import cirq_model
from cirq_fsimgrad.models.composite import ControlledModel, DecomposedModel, Part
from cirq_fsimgrad.models.generator_gate import GeneratorGate
from cirq_fsimgrad.models.generators import Generator, generator_matrix
from cirq_fsimgrad.models.model import GateModel, NotDifferentiableError, RuleOptions
from cirq_fsimgrad.models.shift_rule import ShiftRule
from cirq_fsimgrad.models.shifts import rules_of
from cirq_fsimgrad.models.third_party import ThirdPartyModel
from cirq_fsimgrad.models.values import (
    Params,
    read_params,
    require_values,
    substitute,
    symbol_name,
    symbol_names,
)


def shift_rules(
    gate: cirq.Gate | cirq.Operation,
    params: Params = None,
    *,
    method: str = "auto",
    assume_real: bool = False,
    terms: int | None = None,
) -> dict[str, ShiftRule]:
    """The rule for the derivative by each of a gate's symbols, keyed by name.

    Args:
        gate: One of this package's or Cirq's gates, a gate with `_shift_rules_`, or a gate that
            decomposes into these.
        params: A value for each of its symbols.
        method: "auto", "csa", "noncommuting", "projector", "polynomial" or "optimal".
        assume_real: Halve the circuits of a real rotation. The rule then holds only where the
            state, the other gates and the observable are real.
        terms: For "noncommuting", the number of terms; by default the least that is found.
    """
    options = RuleOptions(method, assume_real, terms)
    gate, names, values = _read(gate, params)
    return rules_of(model_of(gate), names, values, options) if names else {}


def csa_decomposition(
    generator: Generator | cirq.Gate | cirq.Operation,
    params: Params = None,
    *,
    wrt: str | sympy.Symbol | None = None,
) -> rules.CSADecomposition:
    """Writes a generator as V†(Σ c·Z string)V plus a constant, in few terms.

    Args:
        generator: A Hermitian matrix or Pauli sum; or a symbolic gate U, which stands for its
            generator i·U†·∂U/∂s.
        params: For a gate, a value for each of its symbols.
        wrt: For a gate with several symbols, the symbol s.
    """
    if isinstance(generator, cirq.PauliString) or not isinstance(
        generator, cirq.Gate | cirq.Operation
    ):
        return rules.csa_decomposition(generator_matrix(generator))
    gate, names, values = _read(generator, params)
    chosen = names if wrt is None else names & {symbol_name(wrt)}
    if len(chosen) != 1:
        raise ValueError(f"Choose one of the gate's symbols {sorted(names)} with wrt=.")
    point = model_of(gate).at(values, chosen, RuleOptions())
    parts = [scale * d.generator for d in point.directions for scale in d.scales.values()]
    return rules.csa_decomposition(sum(parts, np.zeros_like(point.unitary)))


def model_of(gate: cirq.Gate) -> GateModel:
    """The model of a symbolic gate as a whole, however it is defined."""
    return closed_model_of(gate) or _decomposed_model(gate)


def closed_model_of(gate: cirq.Gate) -> GateModel | None:
    """The model of a symbolic gate, or None if only its decomposition can give one."""
    if any(dimension != 2 for dimension in cirq.qid_shape(gate)):
        raise NotDifferentiableError(gate, "it acts on qudits")
    if cirq.num_qubits(gate) > rules.MAX_QUBITS:
        return None
    if hasattr(gate, "_shift_rules_"):
        if (
            isinstance(gate, GeneratorGate)
            and type(gate)._shift_rules_ is GeneratorGate._shift_rules_
        ):
            return gate._model_()
        return ThirdPartyModel(gate)
    if isinstance(gate, cirq.ControlledGate):
        return ControlledModel(gate, model_of(gate.sub_gate))
    return cirq_model(gate)


def decompose(operation: cirq.Operation) -> list[cirq.Operation] | None:
    """One level of an operation's decomposition, or None if it has none on its own qubits."""
    bare = operation.untagged
    if isinstance(bare, cirq.ControlledOperation) and bare.gate is None:
        inner = decompose(bare.sub_operation)
        control = cirq.ControlledOperation
        return inner and [control(bare.controls, part, bare.control_values) for part in inner]
    if isinstance(bare, cirq.CircuitOperation):
        if cirq.parameter_names(bare.repetitions) or bare.repeat_until:
            raise ValueError(
                "A subcircuit's repetitions must be a fixed integer, not a symbol or a condition, "
                f"in:\n{operation}"
            )
        return list(bare.mapped_circuit().all_operations())
    # On a line, since some gates decompose wrongly elsewhere: cirq.ThreeQubitDiagonalGate reorders
    # qubits that are not neighbours, but not its angles.
    line = cirq.LineQubit.range(len(bare.qubits))
    real: dict[cirq.Qid, cirq.Qid] = dict(zip(line, bare.qubits, strict=True))
    parts = cirq.decompose_once(bare if bare.gate is None else bare.gate.on(*line), None)
    if parts is None or bare.gate is None:
        return parts
    if not all(qubit in real for part in parts for qubit in part.qubits):
        return None
    return [part.transform_qubits(real) for part in parts]


def _decomposed_model(gate: cirq.Gate) -> GateModel:
    if (width := cirq.num_qubits(gate)) > rules.MAX_QUBITS:
        raise NotDifferentiableError(
            gate,
            f"it acts on {width} qubits, and the limit for one generator is {rules.MAX_QUBITS}",
        )
    qubits = cirq.LineQubit.range(width)

    def parts_of(operation: cirq.Operation) -> list[Part]:
        if (operations := decompose(operation)) is None:
            raise NotDifferentiableError(
                gate, "it has no known generator and no symbolic decomposition into unitary gates"
            )
        parts = []
        for part in operations:
            targets = tuple(map(qubits.index, part.qubits))  # type: ignore[arg-type]
            if cirq.has_unitary(part):
                parts.append(Part(cirq.unitary(part), targets))
            elif part.gate is not None and cirq.is_parameterized(part):
                parts.append(Part(model_of(part.gate), targets))
            else:
                parts += parts_of(part)
        return parts

    return DecomposedModel(gate, parts_of(gate.on(*qubits)))


def _read(
    target: cirq.Gate | cirq.Operation, params: Params
) -> tuple[cirq.Gate, frozenset[str], dict[str, float]]:
    gate = target.gate if isinstance(target, cirq.Operation) else target
    if not isinstance(gate, cirq.Gate):
        raise TypeError(f"Expected a gate, but got {target!r}. For circuits, use GradientSampler.")
    values, formulas = read_params(params)
    gate = substitute(gate, formulas)
    names = symbol_names(gate)
    require_values(names, values)
    return gate, names, values

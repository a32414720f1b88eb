"""Expands one metric, Re⟨∂ψ|(1 - |ψ⟩⟨ψ|)|∂ψ⟩."""

from __future__ import annotations

import cirq
import numpy as np
import scipy.sparse

from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.estimation.estimator import Estimator
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.planning.expansion import ADJOINT
from cirq_fsimgrad.planning.experiment import MetricQuery
from cirq_fsimgrad.planning.second_order.batch import SecondOrderExpansion
from cirq_fsimgrad.planning.second_order.moving_circuit import MovingCircuit
from cirq_fsimgrad.planning.second_order.triangle import Triangle


def layers_of(circuit: MovingCircuit) -> list[list[int]]:
    """The differentiated steps, each in the first layer after all those that can affect it."""
    layers: list[list[int]] = []
    passed: dict[cirq.Qid, int] = {}
    for index, step in enumerate(circuit.base.steps):
        count = max((passed.get(wire, 0) for wire in step.wires), default=0)
        if index in circuit.gates:
            if count == len(layers):
                layers.append([])
            layers[count].append(index)
            count += 1
        passed.update(dict.fromkeys(step.wires, count))
    return layers


def metric_by_adjoint(
    circuit: MovingCircuit, triangle: Triangle, *, block_diagonal: bool
) -> SecondOrderExpansion:
    """For the built-in simulator: one query for the whole circuit, or one for each layer."""
    if block_diagonal:
        parts = [circuit.only(circuit.past_of({*own}) + own, own) for own in layers_of(circuit)]
    else:
        kept = sorted([*circuit.past_of(circuit.gates), *circuit.gates])
        parts = [circuit.only(kept, circuit.gates)] if kept else []
    table = TermTable((), np.zeros((0, 0), np.int8), np.zeros((0, 0)), np.zeros(0), {})
    queries = tuple(
        MetricQuery((Variant(p.base),), table, p.tangents, scales=p.scales) for p in parts
    )
    blocks = [triangle.plus_transpose(part.names) for part in parts]
    matrix = scipy.sparse.hstack([scipy.sparse.csr_array((triangle.size, 0)), *blocks], "csr")
    estimator = Estimator(matrix, np.zeros(triangle.size))
    return SecondOrderExpansion((), table, estimator, ADJOINT, queries=queries)

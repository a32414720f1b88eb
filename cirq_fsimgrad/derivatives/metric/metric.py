"""Expands one metric, Re⟨∂ψ|(1 - |ψ⟩⟨ψ|)|∂ψ⟩."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import cirq
import numpy as np
import scipy.sparse

from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.derivatives.expansion import ADJOINT, Method, takes_adjoint
from cirq_fsimgrad.derivatives.metric.covariances import add_covariances
from cirq_fsimgrad.derivatives.metric.means import MetricMeans
from cirq_fsimgrad.derivatives.metric.overlaps import add_overlaps
from cirq_fsimgrad.derivatives.moving_circuit import MovingCircuit
from cirq_fsimgrad.derivatives.queries import MetricQuery
from cirq_fsimgrad.derivatives.triangle import Triangle
from cirq_fsimgrad.estimation.estimator import Estimator
from cirq_fsimgrad.execution.second_order_batch import SecondOrderExpansion
from cirq_fsimgrad.observables.terms import TermTable

_MAX_TURNED_ON_A_PROCESSOR = 2
"""The eigenbasis of a gate on more qubits may not compile, though its shifts do."""


def expand_metric(
    circuit: MovingCircuit,
    names: Sequence[str],
    method: Method,
    abilities: Abilities,
    *,
    block_diagonal: bool,
    unrouted: MovingCircuit,
) -> SecondOrderExpansion:
    """The metric of a circuit of unitaries.

    It is a sum over pairs of gates. `block_diagonal` keeps the pairs that are in one layer of
    `unrouted`, the same circuit as the user wrote it.
    """
    triangle = Triangle(names)
    if abilities.adjoint and takes_adjoint(circuit.base, method):
        return _by_adjoint(circuit, triangle, block_diagonal=block_diagonal)
    steps, sources = circuit.base.steps, circuit.sources
    widest = _MAX_TURNED_ON_A_PROCESSOR if abilities.is_processor else np.inf
    turned = {step for step in circuit.gates if len(steps[step].qubits) <= widest}
    routed = dict(zip(_by_origin(unrouted), _by_origin(circuit), strict=True))
    layers, overlapped = [sorted(map(routed.__getitem__, own)) for own in _layers(unrouted)], []
    # Routing may put a swap between two gates of a layer, and no one circuit then turns both.
    stage = {step: i for i, own in enumerate(_layers(circuit)) for step in own}
    earlier: list[int] = []
    for layer in layers:
        within = itertools.combinations_with_replacement(layer, 2)
        pairs = [(a, b) for a, b in within if not turned.issuperset((a, b)) or stage[a] != stage[b]]
        pairs += itertools.product(earlier, layer)
        overlapped.append([(a, b) for a, b in pairs if not sources[a].isdisjoint(sources[b])])
        earlier += [] if block_diagonal else layer
    wires = {qubit for step in turned for qubit in steps[step].qubits}
    wires.update(*(sources[a] & sources[b] for pairs in overlapped for a, b in pairs))

    means, rules = MetricMeans(triangle, tuple(sorted(wires))), []
    for layer, pairs in zip(layers, overlapped, strict=True):
        for own in sorted({stage[step] for step in layer}):
            add_covariances(means, circuit, [s for s in layer if s in turned and stage[s] == own])
        rules += add_overlaps(means, circuit, pairs, method.rule_options())
    methods = ", ".join(sorted({"covariance", *(rule.method for rule in rules)}))
    notes = tuple(sorted({rule.note for rule in rules if rule.note}))
    return means.sampled(methods, notes) if method.sampled else means.exact(methods, notes)


def _layers(circuit: MovingCircuit) -> list[list[int]]:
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


def _by_origin(circuit: MovingCircuit) -> list[int]:
    """The differentiated steps, in an order that routing does not change."""
    steps = circuit.base.steps
    return sorted(circuit.gates, key=lambda index: (steps[index].moment, id(steps[index].origin)))


def _by_adjoint(
    circuit: MovingCircuit, triangle: Triangle, *, block_diagonal: bool
) -> SecondOrderExpansion:
    """For the built-in simulator: one query for the whole circuit, or one for each layer."""
    if block_diagonal:
        parts = [circuit.only(circuit.past_of({*own}) + own, own) for own in _layers(circuit)]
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

"""Runs variants, sharing the work that they have in common.

The state before each branch is computed once, on the way to the next. A branch's gates span only
a few matrices, the original gate among them, so only that many states go through the rest of the
circuit, and each variant's final state is a combination of those.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import cirq
import numpy as np

from cirq_fsimgrad.derivatives.experiment import Samples
from cirq_fsimgrad.derivatives.queries import Values
from cirq_fsimgrad.observables.measurements import BASIS_CHANGE
from cirq_fsimgrad.simulators.drawing import draw
from cirq_fsimgrad.simulators.matrix_circuit import Branch, Gate, MatrixCircuit
from cirq_fsimgrad.simulators.operators import Operator, WholeOperator, expectations
from cirq_fsimgrad.simulators.sector_circuit import SectorCircuit

MAX_SPAN = 8
"""The most states that are held for one branch. A branch that spans more is taken in parts."""

COPIES = 5
"""The further states: the one before the branch, the unshifted final one, and working space."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Span:
    """Variant k's final state is Σ_j weights[k, j]·states[j]; states[0] is the base circuit's."""

    variants: Sequence[int]
    states: list[np.ndarray]
    weights: np.ndarray


def exact_values(
    query: int,
    circuit: MatrixCircuit,
    operators: Sequence[Operator],
    observable_count: int,
    branches: Sequence[Branch],
    unedited: Sequence[int],
) -> Iterator[Values]:
    """The rows of one query's answer for the variants in `branches` and `unedited`."""
    kernels = circuit.kernels
    buffer = base = None
    for span in _spans(circuit, branches, unedited):
        own = operators if span.variants is unedited else operators[:observable_count]
        if circuit.density:
            rho = span.states[-1].reshape(1 << circuit.width, -1)
            traces = [cast(WholeOperator, operator).trace(rho) for operator in own]
            values = np.array([traces] * len(span.variants))
        else:
            if buffer is None or base is None:
                buffer = np.empty_like(span.states[0])
                base = expectations(own, kernels, span.states[0], buffer)
            gram = np.zeros((len(own), len(span.states), len(span.states)), dtype=complex)
            gram[:, 0, 0] = base[: len(own)]
            for o, operator in enumerate(own):
                for j in range(1, len(span.states)):
                    operator.apply(kernels, span.states[j], buffer)
                    column = np.array([np.vdot(state, buffer) for state in span.states[: j + 1]])
                    gram[o, : j + 1, j], gram[o, j, : j + 1] = column, column.conj()
            values = np.einsum("ki,oij,kj->ko", span.weights.conj(), gram, span.weights).real
        for variant, row in zip(span.variants, values, strict=True):
            yield Values(query, variant, slice(len(own)), row)


def samples(
    circuit: MatrixCircuit,
    wanted: Mapping[int, Sequence[tuple[int, str, int]]],
    entropy: int,
    branches: Sequence[Branch],
    unedited: Sequence[int],
) -> Iterator[Samples]:
    """Shots for each (request, basis, shots) that `wanted` lists under one of these variants.

    Each request has its own random stream, so the outcome does not depend on how work is chunked.
    """
    sector = circuit if isinstance(circuit, SectorCircuit) else None
    whole = sector.whole if sector else circuit
    basis_change = functools.cache(functools.partial(_basis_change, whole))
    for span in _spans(circuit, branches, unedited):
        for variant, weights in zip(span.variants, span.weights, strict=True):
            if variant not in wanted:
                continue
            state = weights[0] * span.states[0]
            for j in range(1, len(weights)):
                state += weights[j] * span.states[j]
            for request, basis, shots in wanted[variant]:
                rotations, states = basis_change(basis), None
                if sector and not rotations:
                    own, states = state[:-1], sector.space.basis
                else:  # A change of basis leaves the sector.
                    own = sector.in_whole_space(state) if sector else state.copy()
                probabilities = _probabilities(whole, own, rotations)
                rng = np.random.default_rng([entropy, request])
                yield Samples(request, *draw(probabilities, circuit.observed, shots, rng, states))


def _spans(
    circuit: MatrixCircuit, branches: Sequence[Branch], unedited: Sequence[int]
) -> Iterator[_Span]:
    gates = circuit.gates()
    final = _run(circuit.initial_state(), gates)
    if unedited:
        yield _Span(unedited, [final], np.ones((len(unedited), 1)))
    prefix, done = circuit.initial_state(), 0
    for branch in branches:
        _run(prefix, gates[done : branch.position])
        done, suffix = branch.position, gates[branch.position + 1 :]
        for position, action in branch.later.items():
            suffix[position - done - 1] = circuit.gate(*action)
        for variants, matrices, weights in _spanning_matrices(circuit, branch):
            span = _Span(variants, [final], weights)
            for matrix in matrices:
                first = circuit.gate(matrix, branch.bits)
                span.states.append(_run(prefix.copy(), [first, *suffix]))
            yield span
            span.states.clear()


def _spanning_matrices(
    circuit: MatrixCircuit, branch: Branch
) -> Iterator[tuple[list[int], list[np.ndarray], np.ndarray]]:
    """Writes the gates of a branch's variants as combinations of a few matrices.

    For each group of variants it yields their indices, the matrices, and a row of weights for each
    variant. The first weight is that of the original gate, which is not among the matrices.
    """
    original = circuit.actions[branch.position].form
    # A density matrix is not linear in the gate, and later edits leave the base circuit for good.
    if circuit.density or branch.later or not isinstance(original, np.ndarray):
        for variant, matrix in zip(branch.numbers, branch.matrices, strict=True):
            yield [variant], [matrix], np.array([[0.0, 1.0]])
        return
    size = branch.matrices.shape[1]
    if len(original) < size:
        original = np.kron(np.eye(2), original)  # The ancilla comes first.
    # Gram-Schmidt, scaled so that a unitary has norm 1. Going twice removes the rounding.
    basis, variants, rows = [original], [], []
    for k, matrix in enumerate(branch.matrices):
        rest, row = matrix.copy(), np.zeros(MAX_SPAN + 1, dtype=complex)
        for j, known in 2 * list(enumerate(basis)):
            overlap = np.vdot(known, rest) / size
            rest -= overlap * known
            row[j] += overlap
        if (norm := np.sqrt(np.vdot(rest, rest).real / size)) > 1e-14:
            row[len(basis)] = norm
            basis.append(rest / norm)
        variants.append(branch.numbers[k])
        rows.append(row)
        if len(basis) > MAX_SPAN or k == len(branch.matrices) - 1:
            yield variants, basis[1:], np.array(rows)[:, : len(basis)]
            basis, variants, rows = [original], [], []


def _run(state: np.ndarray, gates: Sequence[Gate]) -> np.ndarray:
    for gate in gates:
        gate(state)
    return state


def _basis_change(circuit: MatrixCircuit, basis: str) -> list[Gate]:
    """The rotations, two qubits to a gate."""
    others = [(p, bit) for p, bit in zip(basis, circuit.observed, strict=True) if p != "Z"]
    pairs = [list(zip(*others[i : i + 2], strict=True)) for i in range(0, len(others), 2)]
    return [
        circuit.gate(cirq.kron(*(cirq.unitary(BASIS_CHANGE[p]) for p in letters)), bits)
        for letters, bits in pairs
    ]


def _probabilities(
    circuit: MatrixCircuit, state: np.ndarray, basis_change: Sequence[Gate]
) -> np.ndarray:
    _run(state, basis_change)
    if circuit.density:
        return np.maximum(state[:: (1 << circuit.width) + 1].real, 0)
    probabilities = np.square(state.real)
    probabilities += np.square(state.imag)
    return probabilities

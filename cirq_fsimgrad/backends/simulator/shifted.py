"""Runs shifted circuits, sharing the work that they have in common.

The state before each site is computed once, on the way to the next. A site's shifted gates span
only a few matrices, the original gate among them, so only that many states go through the rest
of the circuit, and each shifted circuit's final state is a combination of those.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.backends.simulator.operators import Operator, expectations
from cirq_fsimgrad.backends.simulator.program import Gate, Program, Site
from cirq_fsimgrad.planning.experiment import BASE, BASIS_CHANGE, Samples

MAX_SPAN = 8
"""The most states that are held for one site. A site that spans more is taken in parts."""

COPIES = 5
"""States besides those: the prefix, the base circuit's final state, and working space."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Span:
    """Variant k's final state is Σ_j weights[k, j]·states[j]; states[0] is the base circuit's."""

    variants: Sequence[int]
    states: list[np.ndarray]
    weights: np.ndarray


def exact_values(
    program: Program, sites: Sequence[Site], with_base: bool, operators: Sequence[Operator]
) -> Iterator[tuple[int, np.ndarray]]:
    """Each variant at `sites`, with the expectation value of each operator."""
    kernels = program.kernels
    buffer = base = None
    for span in _spans(program, sites, with_base):
        if program.density:
            rho = span.states[-1].reshape(1 << program.width, -1)
            yield span.variants[0], np.array([operator.trace(rho) for operator in operators])
            continue
        if buffer is None:
            buffer = np.empty_like(span.states[0])
            base = expectations(operators, kernels, span.states[0], buffer)
        gram = np.zeros((len(operators), len(span.states), len(span.states)), dtype=complex)
        gram[:, 0, 0] = base
        for o, operator in enumerate(operators):
            for j in range(1, len(span.states)):
                operator.apply(kernels, span.states[j], buffer)
                column = np.array([np.vdot(state, buffer) for state in span.states[: j + 1]])
                gram[o, : j + 1, j], gram[o, j, : j + 1] = column, column.conj()
        values = np.einsum("ki,oij,kj->ko", span.weights.conj(), gram, span.weights).real
        yield from zip(span.variants, values, strict=True)


def samples(
    program: Program,
    sites: Sequence[Site],
    with_base: bool,
    wanted: Mapping[int, Sequence[tuple[int, str, int]]],
    entropy: int,
) -> Iterator[Samples]:
    """Shots for each (request, basis, shots) that `wanted` lists under a variant at `sites`.

    Each request has its own random stream, so the outcome does not depend on how work is chunked.
    """
    basis_change = functools.cache(functools.partial(_basis_change, program))
    for span in _spans(program, sites, with_base):
        for variant, weights in zip(span.variants, span.weights, strict=True):
            if variant not in wanted:
                continue
            state = weights[0] * span.states[0]
            for j in range(1, len(weights)):
                state += weights[j] * span.states[j]
            for request, basis, shots in wanted[variant]:
                chances = _chances(program, state.copy(), basis_change(basis))
                outcomes, counts = _draw(chances, shots, np.random.default_rng([entropy, request]))
                yield Samples(
                    request,
                    (outcomes[:, None] >> np.array(program.measured) & 1).astype(np.uint8),
                    counts,
                )


def _spans(program: Program, sites: Sequence[Site], with_base: bool) -> Iterator[_Span]:
    gates = program.gates()
    final = _run(program.initial_state(), gates)
    if with_base:
        yield _Span([BASE], [final], np.ones((1, 1)))
    prefix, done = program.initial_state(), 0
    for site in sites:
        _run(prefix, gates[done : site.position])
        done, suffix = site.position, gates[site.position + 1 :]
        for variants, matrices, weights in _bases(program, site):
            span = _Span(variants, [final], weights)
            for matrix in matrices:
                span.states.append(_run(prefix.copy(), [program.gate(matrix, site.bits), *suffix]))
            yield span
            span.states.clear()


def _bases(
    program: Program, site: Site
) -> Iterator[tuple[list[int], list[np.ndarray], np.ndarray]]:
    """Variants; the matrices that, with the original gate, span theirs; and the weights."""
    if program.density:  # A density matrix is not linear in the gate.
        for variant, matrix in zip(site.variants, site.matrices, strict=True):
            yield [variant], [matrix], np.array([[0.0, 1.0]])
        return
    original = program.steps[site.position][0]
    size = site.matrices.shape[1]
    if len(original) < size:
        original = np.kron(np.eye(2), original)  # The ancilla comes first.
    # Gram-Schmidt, scaled so that a unitary has norm 1. Going twice removes the rounding.
    basis, variants, rows = [original], [], []
    for k, matrix in enumerate(site.matrices):
        rest, row = matrix.copy(), np.zeros(MAX_SPAN + 1, dtype=complex)
        for j, known in 2 * list(enumerate(basis)):
            overlap = np.vdot(known, rest) / size
            rest -= overlap * known
            row[j] += overlap
        if (norm := np.sqrt(np.vdot(rest, rest).real / size)) > 1e-14:
            row[len(basis)] = norm
            basis.append(rest / norm)
        variants.append(site.variants[k])
        rows.append(row)
        if len(basis) > MAX_SPAN or k == len(site.matrices) - 1:
            yield variants, basis[1:], np.array(rows)[:, : len(basis)]
            basis, variants, rows = [original], [], []


def _run(state: np.ndarray, gates: Sequence[Gate]) -> np.ndarray:
    for gate in gates:
        gate(state)
    return state


def _basis_change(program: Program, basis: str) -> list[Gate]:
    """The rotations, two qubits to a gate."""
    turned = [(p, bit) for p, bit in zip(basis, program.measured, strict=True) if p != "Z"]
    pairs = [list(zip(*turned[i : i + 2], strict=True)) for i in range(0, len(turned), 2)]
    return [
        program.gate(cirq.kron(*(cirq.unitary(BASIS_CHANGE[p]) for p in letters)), bits)
        for letters, bits in pairs
    ]


def _chances(program: Program, state: np.ndarray, basis_change: Sequence[Gate]) -> np.ndarray:
    _run(state, basis_change)
    if program.density:
        return np.maximum(state[:: (1 << program.width) + 1].real, 0)
    chances = np.square(state.real)
    chances += np.square(state.imag)
    return chances


def _draw(
    chances: np.ndarray, shots: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes seen, and how often. The time is the lesser of the shots' and the state's."""
    if shots < len(chances):
        edges = np.cumsum(chances, out=chances)
        draws = np.sort(rng.random(shots)) * edges[-1]
        return np.unique(np.searchsorted(edges[:-1], draws, side="right"), return_counts=True)
    counts = rng.multinomial(shots, chances / chances.sum())
    seen = np.flatnonzero(counts)
    return seen, counts[seen]

"""Chooses one network of small gates for a wide gate and all its edits, or refuses."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import cirq
import numpy as np
import scipy.linalg

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import Edit
from cirq_fsimgrad.compiler import networks, synthesis, weyl
from cirq_fsimgrad.compiler.networks import Network
from cirq_fsimgrad.compiler.refusals import ROUTE, refusal
from cirq_fsimgrad.compiler.target import Target, ideal_reach
from cirq_fsimgrad.gates import EvolutionGate
from cirq_fsimgrad.rules.matrices import block_labels

MAX_TERMS = 64
"""The most commuting Pauli rotations that one wide gate may take."""


def split(step: Step, edits: Sequence[Edit], versions: np.ndarray, target: Target) -> Network:
    """The cheapest network. It has the gate's and its edits' `versions`, then generic samples."""
    coupled = np.array(
        [[a != b and target.couples(a, b) for b in step.qubits] for a in step.qubits]
    )
    unitaries = np.array([*versions, *step.family()])
    candidates = [networks.fuse(n) for n in _candidates(step, edits, unitaries, coupled)]
    # The logarithm of a gate can lose accuracy, and a gate's own decomposition can be wrong.
    for network in sorted(candidates, key=_cost):
        if _error(network, versions) < synthesis.ACCURACY:
            return network
    raise refusal(step, _reason(step, coupled))


def _candidates(
    step: Step, edits: Sequence[Edit], unitaries: np.ndarray, coupled: np.ndarray
) -> Iterator[Network]:
    if len(unitaries) == 1 and (own := _own_decomposition(step, coupled)) is not None:
        yield own
    triples = itertools.permutations(range(3)) if len(step.qubits) == 3 else ()
    line = next((t for t in triples if coupled[t[0], t[1]] and coupled[t[1], t[2]]), None)
    if (terms := _rotations(_hamiltonians(step, edits, unitaries))) is not None:
        if (network := networks.ladders(terms, coupled)) is not None:
            yield network
        if line and (network := networks.sweep(terms, line)) is not None:
            yield network
    if line:
        yield networks.shannon(unitaries, line)


def _rotations(hamiltonians: np.ndarray) -> networks.Terms | None:
    """The Pauli terms, if they are few and commute."""
    terms = networks.pauli_terms(hamiltonians)
    return terms if len(terms) <= MAX_TERMS and networks.commute(terms) else None


def _own_decomposition(step: Step, coupled: np.ndarray) -> Network | None:
    def small(operation: cirq.Operation) -> bool:
        return len(operation.qubits) <= 2 and cirq.has_unitary(operation)

    network: Network = []
    whole = step.operation if step.written is None else step.written.on(*step.qubits)
    for part in cirq.decompose(whole, keep=small, on_stuck_raise=None):
        if not small(part) or not set(part.qubits) <= set(step.qubits):
            return None
        positions = tuple(map(step.qubits.index, part.qubits))
        if len(positions) == 2 and not coupled[positions]:
            return None
        if positions:
            network.append((positions, cirq.unitary(part)[None]))
    return network


def _hamiltonians(step: Step, edits: Sequence[Edit], unitaries: np.ndarray) -> np.ndarray:
    """For each version a matrix H with exp(-iH) the gate, as sparse as is known."""
    gates = [step.operation.gate, *(edit.gate for edit in edits)]
    hamiltonians = [_hamiltonian(g, u) for g, u in zip(gates, unitaries, strict=False)]
    # Generic samples only settle how many native gates each part gets. Their logarithms could
    # wrap around and gain terms, so mixtures of the real versions stand in for them.
    weights = np.random.default_rng(0).uniform(0.1, 0.9, (len(unitaries) - len(gates), len(gates)))
    return np.concatenate([hamiltonians, np.tensordot(weights, hamiltonians, axes=1)])


def _hamiltonian(gate: cirq.Gate | None, unitary: np.ndarray) -> np.ndarray:
    if isinstance(gate, EvolutionGate):
        return float(gate.tau) * gate.generator
    triangle, vectors = scipy.linalg.schur(unitary, output="complex")
    angles = np.angle(np.diag(triangle))
    # Cut the circle in its widest gap, so that equal eigenvalues get equal logarithms.
    ordered = np.sort(angles)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    angles = (angles - (ordered + gaps / 2)[np.argmax(gaps)]) % (2 * np.pi)
    return -(vectors * angles) @ weyl.dagger(vectors)


def _cost(network: Network) -> int:
    """The number of CZ gates that the network takes."""
    stacks = [weyl.phases(weyl.to_magic(m)) for positions, m in network if len(positions) == 2]
    return sum(ideal_reach("cz").count(phases, varies=False) or 0 for phases in stacks)


def _error(network: Network, unitaries: np.ndarray) -> float:
    width = unitaries.shape[1].bit_length() - 1
    errors = []
    for version, unitary in enumerate(unitaries):
        product = np.eye(2**width, dtype=complex).reshape(*[2] * width, -1)
        for positions, matrices in network:
            matrix = matrices[version % len(matrices)].reshape([2] * (2 * len(positions)))
            product = cirq.targeted_left_multiply(matrix, product, positions)
        errors.append(weyl.distance(unitary, product.reshape(unitary.shape)))
    return float(max(errors))


def _reason(step: Step, coupled: np.ndarray) -> str:
    width = len(step.qubits)
    if block_labels(coupled).any():
        return (
            f"the device's couplers do not connect {', '.join(map(str, step.qubits))}. Move the"
            f" gate to neighbouring qubits, or write it as smaller gates and {ROUTE}."
        )
    gate = step.operation.gate
    if isinstance(gate, EvolutionGate) and _rotations(gate.generator[None]) is not None:
        return (
            f"its shifts on {width} qubits are not commuting Pauli rotations, as the gate itself"
            " is. Use method='polynomial', which shifts only the gate's own angle."
        )
    return (
        f"a gate on more than three qubits ({width} here) must be a product of at most {MAX_TERMS}"
        " commuting Pauli rotations, or be fixed and decompose into gates on coupled pairs. Write"
        " it as one- and two-qubit gates, for example as a Trotter product."
    )

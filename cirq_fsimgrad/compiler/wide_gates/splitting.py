"""Chooses one network of small gates for a wide gate and all its edits, or refuses."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.analysis.pauli_rotations import (
    MAX_TERMS,
    Rotations,
    angle_and_generator,
    commuting_terms,
    rotations_of,
    rotations_of_matrix,
)
from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import Edit
from cirq_fsimgrad.compiler.refusals import ROUTE, refusal
from cirq_fsimgrad.compiler.target import Target, ideal_count
from cirq_fsimgrad.compiler.two_qubit import synthesis, weyl
from cirq_fsimgrad.compiler.wide_gates import networks, rotation_networks
from cirq_fsimgrad.compiler.wide_gates.networks import Network
from cirq_fsimgrad.compiler.wide_gates.rotation_networks import Factor, is_connected
from cirq_fsimgrad.compiler.wide_gates.singlet_networks import as_two_givens, singlet_networks
from cirq_fsimgrad.gates import EvolutionGate
from cirq_fsimgrad.gates.singlet import is_unpaired_double, moves_of

_CHECKED_STATES = 8
"""A network is multiplied out on this many generic states, which for three qubits is all."""


def split(step: Step, edits: Sequence[Edit], versions: np.ndarray, target: Target) -> Network:
    """Returns the cheapest network, for the `versions` of the gate and then for generic samples."""
    coupled = np.array(
        [[a != b and target.couples(a, b) for b in step.qubits] for a in step.qubits]
    )
    candidates = [networks.fuse(n) for n in _candidates(step, edits, versions, coupled)]
    if len(candidates) > 1:
        candidates.sort(key=lambda network: _cost(network, target.gate))
    # The logarithm of a gate can lose accuracy, and a gate's own decomposition can be wrong.
    for network in candidates:
        if _error(network, versions) < synthesis.ACCURACY:
            return network
    # Cirq may have no inverse of a gate, or of one of its parts.
    if step.undoes is not None and not edits and not step.family():
        return networks.inverse(split(step.undoes, (), weyl.dagger(versions), target))
    raise refusal(step, _reason(step, edits, versions, coupled))


def _candidates(
    step: Step, edits: Sequence[Edit], versions: np.ndarray, coupled: np.ndarray
) -> Iterator[Network]:
    gates, samples = [step.operation.gate, *(edit.gate for edit in edits)], step.family()
    moves = moves_of(gates[0])
    if is_unpaired_double(gates[0]):
        taus = [g.tau for g in gates if isinstance(g, EvolutionGate) and moves_of(g) == moves]
        if moves and len(taus) == len(gates) and is_connected(coupled):
            yield from singlet_networks(moves, np.r_[taus, _generic(len(samples))], coupled)
        return
    if not edits and not samples and (network := _decomposition(step, coupled)) is not None:
        yield network
    triples = itertools.permutations(range(3)) if len(step.qubits) == 3 else ()
    line = next((t for t in triples if coupled[t[0], t[1]] and coupled[t[1], t[2]]), None)
    for rotations in _rotations(gates, versions, is_fixed=not edits and not samples):
        if (factors := _factors(rotations, len(samples))) is None:
            continue
        if (network := rotation_networks.ladders(factors, coupled)) is not None:
            yield network
        if len(factors) > 1 and (network := rotation_networks.searched(factors, coupled)):
            yield network
        if moves and len(moves) == 1 and (network := as_two_givens(factors, coupled)):
            yield network
    if line:
        yield networks.shannon(np.array([*versions, *samples]), line)


def _rotations(
    gates: Sequence[cirq.Gate | None], versions: np.ndarray, *, is_fixed: bool
) -> Iterator[list[Rotations]]:
    """Ways to write every version as rotations. A fixed gate may take fewer at a special angle."""
    found = [each for each in map(rotations_of, gates, versions) if each is not None]
    if len(found) < len(gates):
        return
    yield found
    if is_fixed and angle_and_generator(gates[0], versions[0]):
        other = rotations_of_matrix(versions[0])
        if other is not None and len(other) < len(found[0]):
            yield [other]


def _factors(found: Sequence[Rotations], samples: int) -> list[Factor] | None:
    """The rotations of all versions in one list, in which each has the angle 0 for the others'."""
    keys = sorted({key for each in found for key, angle in each.items() if angle or samples})
    if sum(stage == 0 for stage, _ in keys) > MAX_TERMS:
        return None
    generic = _generic(len(keys) * samples).reshape(len(keys), samples)
    return [
        (key[1], np.r_[[each.get(key, 0.0) for each in found], more])
        for key, more in zip(keys, generic, strict=True)
    ]


def _generic(count: int) -> np.ndarray:
    """Angles for the samples, which only settle how many native gates each part gets."""
    return np.random.default_rng(0).uniform(0.1, 0.7, count)


def _decomposition(step: Step, coupled: np.ndarray) -> Network | None:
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


def _cost(network: Network, gate: str) -> tuple[int, int]:
    """Returns its native gates, then its two-qubit parts, which compensation may lengthen."""
    parts = [matrices for positions, matrices in network if len(positions) == 2]
    return sum(ideal_count(gate, matrices) for matrices in parts), len(parts)


def _error(network: Network, versions: np.ndarray) -> float:
    """The most that the network misses a version by, up to a phase, on some generic states."""
    count, size, _ = versions.shape
    rng = np.random.default_rng(0)
    states = np.exp(2j * np.pi * rng.random((size, _CHECKED_STATES)))
    product = np.tile(states, (count, 1, 1)).reshape(count, *[2] * (size.bit_length() - 1), -1)
    for positions, matrices in network:
        axes, front = [1 + p for p in positions], range(1, 1 + len(positions))
        moved = np.moveaxis(product, axes, front)
        result = matrices[:count] @ moved.reshape(count, 2 ** len(positions), -1)
        product = np.moveaxis(result.reshape(moved.shape), front, axes)
    return float(weyl.distance(versions @ states, product.reshape(count, size, -1)).max())


def _reason(step: Step, edits: Sequence[Edit], versions: np.ndarray, coupled: np.ndarray) -> str:
    width = len(step.qubits)
    if not is_connected(coupled):
        return (
            f"the device's couplers do not connect {', '.join(map(str, step.qubits))}. Move the"
            f" gate to neighbouring qubits, or {ROUTE}."
        )
    if edits and _compiles_at_any_angle(step, versions[0]):
        return (
            f"this method's shifts on {width} qubits do not fit the gate's own circuit. Use"
            " method='auto' or method='polynomial', which keep to that circuit."
        )
    return (
        f"a gate on more than three qubits ({width} here) must be a singlet excitation, or a"
        f" product of at most {MAX_TERMS} commuting Pauli rotations, or be fixed and decompose into"
        " gates on coupled pairs. Write it as smaller gates, for example as a Trotter product."
    )


def _compiles_at_any_angle(step: Step, unitary: np.ndarray) -> bool:
    """Whether the gate itself does. Its present matrix cannot tell, since it may be 1."""
    gate = step.operation.gate
    if known := angle_and_generator(gate, unitary):
        return is_unpaired_double(gate) or commuting_terms(known[1]) is not None
    return all(rotations_of_matrix(each) is not None for each in (unitary, *step.family()))

"""The contraction of bare tensors against `np.einsum`, and of a light cone against Cirq."""

import random

import cirq
import hypothesis
import hypothesis.strategies as st
import numpy as np

from cirq_fsimgrad.simulators.networks import paths
from cirq_fsimgrad.simulators.networks.paths import plan_contraction
from cirq_fsimgrad.simulators.networks.wiring import Wiring, gates_before
from cirq_fsimgrad.simulators.virtual.transfer import of_kraus


def bricks(width, layers):
    return [(i, i + 1) for layer in range(layers) for i in range(layer % 2, width - 1, 2)]


@hypothesis.settings(max_examples=40, deadline=None, derandomize=True)
@hypothesis.given(st.integers(1, 7), st.integers(0, 9), st.integers(0, 99))
def test_values_and_environments_are_those_of_einsum(count, bonds, seed):
    rng = np.random.default_rng(seed)
    legs = [[] for _ in range(count)]
    for leg in range(bonds if count > 1 else 0):
        for end in rng.choice(count, 2, replace=False):
            legs[end].insert(rng.integers(len(legs[end]) + 1), leg)
    batches = [[(), (3,), (2, 1)][rng.integers(3)] for _ in legs]
    tensors = [rng.normal(size=(*b, 4 ** len(each))) for b, each in zip(batches, legs, strict=True)]

    def expected(tensors):
        operands = []
        for tensor, each in zip(tensors, legs, strict=True):
            operands += [tensor.reshape(tensor.shape[:-1] + (4,) * len(each)), [..., *each]]
        return np.einsum(*operands, [...], optimize="greedy")

    contraction = plan_contraction(tuple(map(tuple, legs)), uses=1000)
    wanted = range(0, count, 2)
    value, environments = contraction.environments(tensors, wanted)
    np.testing.assert_allclose(value, expected(tensors), atol=1e-9)
    np.testing.assert_array_equal(value, contraction.value(tensors))
    assert set(environments) == set(wanted)
    for index in wanted:
        other = rng.normal(size=tensors[index].shape)
        replaced = [*tensors[:index], other, *tensors[index + 1 :]]
        np.testing.assert_allclose(
            (environments[index] * other).sum(-1), expected(replaced), atol=1e-9
        )


def test_a_noisy_cone_gives_cirqs_means():
    qubits, operands = cirq.LineQubit.range(7), [(b, a) for a, b in bricks(7, 3)]
    noise = cirq.kraus(cirq.depolarize(0.05, 2))
    unitaries = [cirq.testing.random_unitary(4, random_state=i) for i in range(len(operands))]
    channels = [[each @ unitary for each in noise] for unitary in unitaries]
    circuit = cirq.Circuit(cirq.X(qubits[1]))
    for kraus, (a, b) in zip(channels, operands, strict=True):
        circuit.append(cirq.KrausChannel(kraus).on(qubits[a], qubits[b]))
    state = cirq.DensityMatrixSimulator(dtype=np.complex128).simulate(circuit).final_density_matrix
    terms = [pauli(qubits[1]) * cirq.Z(qubits[2]) for pauli in (cirq.X, cirq.Y, cirq.Z)]
    order = {qubit: qubit.x for qubit in qubits}

    kept = gates_before(operands, [1, 2])
    wiring = Wiring([operands[i] for i in kept], [[1], [2]], ones=[1])
    tensors = wiring.tensors([of_kraus(channels[i]) for i in kept], [np.eye(4)[1:], np.eye(4)[3]])

    assert len(kept) < len(operands)
    np.testing.assert_allclose(
        plan_contraction(wiring.legs).value(tensors),
        [term.expectation_from_density_matrix(state, order).real for term in terms],
        atol=1e-12,
    )


def test_cones_of_one_shape_share_a_search_that_leaves_the_global_generators_alone():
    operands = bricks(40, 8)
    before = random.getstate(), np.random.get_state()[1].tobytes()  # noqa: NPY002
    searches = []
    for wire in (16, 18, 20):
        wiring = Wiring([operands[i] for i in gates_before(operands, [wire])], [[wire]])
        assert plan_contraction(wiring.legs, uses=100).entries < 4**9
        searches.append(paths._searched.cache_info().misses)
    assert len(set(searches)) == 1
    assert before == (random.getstate(), np.random.get_state()[1].tobytes())  # noqa: NPY002

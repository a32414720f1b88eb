"""Cirq's gates that are opened in a way of our own: state preparation and Pauli rotations."""

import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.circuits.leaves import leaves_of
from tests.models.simulation import assert_right, on_line, t


def states(width):
    generic = cirq.testing.random_superposition(2**width, random_state=width)
    sparse = generic * (np.arange(2**width) % 3 == 1)
    return [generic, generic.real, sparse, 1j * np.eye(1, 2**width, 1)[0], np.ones(2**width)]


def opened(state):
    operation = on_line(cirq.StatePreparationChannel(state))
    return [leaf.operation for leaf in leaves_of(operation, 0, operation)]


@pytest.mark.parametrize("width", [1, 2, 5, 13])
def test_state_preparation_is_resets_and_then_unitaries(width):
    qubits = cirq.LineQubit.range(width)
    for state in states(width):
        operations = opened(state)
        assert operations[:width] == cirq.reset_each(*qubits)
        assert len(operations) <= 3 * width
        versions = [operations[width:]] + [cirq.decompose(operations[width:])] * (width < 6)
        for version in versions:
            found = cirq.final_state_vector(version, qubit_order=qubits, dtype=np.complex128)
            assert abs(np.vdot(found, state)) == pytest.approx(np.linalg.norm(state), abs=1e-12)


def test_a_basis_state_needs_no_entangling_gate_and_a_real_state_no_complex_one():
    assert [len(op.qubits) for op in opened(np.eye(256)[5])] == [1] * 10
    for operation in opened(states(3)[1])[3:]:
        assert not cirq.unitary(operation).imag.any()


def test_state_preparation_in_the_middle_of_a_circuit():
    a, b, c, d = cirq.LineQubit.range(4)
    preparation = cirq.StatePreparationChannel(states(3)[0]).on(d, a, c)
    assert_right(cirq.CNOT(a, b), preparation, cirq.XX(a, b) ** t, density=True)


def test_pauli_rotations_are_taken_in_without_asking_sympy_what_is_constant(monkeypatch):
    string = cirq.DensePauliString("XYZZY").on(*cirq.LineQubit.range(5))
    rotation = cirq.PauliStringPhasor(string, exponent_neg=0.1 * t + 1).with_tags("mine")
    monkeypatch.setattr(sympy.Expr, "is_constant", lambda *_: pytest.fail("It takes milliseconds."))
    plan = fg.GradientSampler(method="csa").plan(cirq.Circuit(rotation), cirq.Z(cirq.q(0)), {t: 1})
    assert len(plan.circuits()) == 3

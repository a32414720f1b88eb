"""Compares gradients of a circuit around some operations with Cirq's own simulators."""

import cirq
import numpy as np
import pytest
import qsimcirq
import sympy

import cirq_fsimgrad as fg
from tests import reference

t, x = sympy.symbols("t x")
PARAMS = {"t": 0.37, "x": 0.61}


def problem(*operations):
    """A circuit in which `t` turns a qubit before the operations, and an observable."""
    qubits = sorted(cirq.Circuit(operations).all_qubits())
    circuit = cirq.Circuit(
        reference.scramble(qubits, 1),
        cirq.ry(t).on(qubits[0]),
        operations,
        reference.scramble(qubits, 2),
    )
    observable = sum((i + 1) / len(qubits) * (cirq.X(q) + cirq.Z(q)) for i, q in enumerate(qubits))
    return circuit, observable


def expectation(circuit, observable, params, density=False):
    circuit = reference.resolve(circuit, params)
    qubits = sorted(circuit.all_qubits())
    index = {q: i for i, q in enumerate(qubits)}
    if density:
        result = cirq.DensityMatrixSimulator(dtype=np.complex128).simulate(circuit)
        return np.trace(result.final_density_matrix @ observable.matrix(qubits)).real
    state = cirq.Simulator(dtype=np.complex128).simulate(circuit).final_state_vector
    return observable.expectation_from_state_vector(state, index, check_preconditions=False).real


def assert_right(*operations, wrt="t", params=PARAMS, density=False, same_as=None, qsim=True):
    """The value and the derivatives by each letter of `wrt`, on the built-in simulator and qsim."""
    circuit, observable = problem(*operations)
    samplers = [(fg.GradientSampler(), 1e-8)]
    if qsim and not density:
        samplers.append((fg.GradientSampler(qsimcirq.QSimSimulator()), 1e-4))
    results = [(s.gradient(circuit, observable, params, wrt=list(wrt)), e) for s, e in samplers]
    plain = circuit if same_as is None else problem(*same_as)[0]
    value = expectation(plain, observable, params, density)
    slopes = {
        name: reference.derivative(
            lambda at, name=name: expectation(plain, observable, {**params, name: at}, density),
            params[name],
            step=2e-3,
        )
        for name in wrt
    }
    for result, error in results:
        assert result.value == pytest.approx(value, abs=error)
        assert result.gradient == pytest.approx(slopes, abs=error)


def assert_refused(*operations, match, wrt="tx", params=PARAMS):
    circuit, observable = problem(*operations)
    with pytest.raises(ValueError, match=match):
        fg.GradientSampler().gradient(circuit, observable, params, wrt=list(wrt))


def on_line(gate):
    return gate.on(*cirq.LineQubit.range(cirq.num_qubits(gate)))


def subcircuit(*operations, **options):
    return cirq.CircuitOperation(cirq.FrozenCircuit(operations), **options)

"""Gradients that owe nothing to the package: Cirq's unitaries and finite differences."""

import cirq
import numpy as np

# Central differences of order eight.
STENCIL = {1: 4 / 5, 2: -1 / 5, 3: 4 / 105, 4: -1 / 280}


def derivative(function, x, step=1e-2):
    """d function / dx, good to about 1e-12 for frequencies of order one."""
    differences = (
        w * (function(x + k * step) - function(x - k * step)) for k, w in STENCIL.items()
    )
    return sum(differences) / step


def resolve(circuit, params):
    """`cirq.resolve_parameters`, with the values put into the gates of controlled subcircuits.

    Cirq's 1.8 pre-releases forget a one-qubit subcircuit's resolver when they take its unitary.
    """

    def mapped(operation):
        bare = operation.untagged
        inner = bare.sub_operation.untagged if isinstance(bare, cirq.ControlledOperation) else None
        if not isinstance(inner, cirq.CircuitOperation):
            return operation
        inner = inner.mapped_op(deep=True)
        controlled = cirq.ControlledOperation(bare.controls, inner, bare.control_values)
        return controlled.with_tags(*operation.tags)

    resolved = cirq.resolve_parameters(circuit, params)
    if not hasattr(cirq.CircuitOperation, "_unitary_"):
        return resolved
    return cirq.Circuit.from_moments(*(cirq.Moment(map(mapped, moment)) for moment in resolved))


def expectation(circuit, observable, params, noise=None):
    """The exact expectation value of a Pauli observable."""
    observable = cirq.PauliSum.wrap(observable)
    resolved = resolve(circuit, params)
    qubits = sorted(resolved.all_qubits() | set(observable.qubits))
    index = {q: i for i, q in enumerate(qubits)}
    if noise is None and cirq.has_unitary(resolved):
        state = resolved.final_state_vector(qubit_order=qubits, dtype=np.complex128)
        return observable.expectation_from_state_vector(state, index).real
    simulator = cirq.DensityMatrixSimulator(dtype=np.complex128, noise=noise)
    rho = simulator.simulate(resolved, qubit_order=qubits).final_density_matrix
    return np.trace(rho @ observable.matrix(qubits)).real


def gradient(circuit, observable, params, noise=None, step=1e-2):
    """The derivative of `expectation` by each name in `params`."""

    def partial(name):
        return derivative(
            lambda x: expectation(circuit, observable, {**params, name: x}, noise),
            params[name],
            step,
        )

    return {name: partial(name) for name in params}


def scramble(qubits, seed):
    """Fixed gates that leave `qubits` in a state with no symmetry."""
    rng = np.random.RandomState(seed)
    circuit = cirq.Circuit()
    for _ in range(2):
        circuit.append(
            cirq.PhasedXZGate(x_exponent=x, z_exponent=z, axis_phase_exponent=a).on(q)
            for q, (x, z, a) in zip(qubits, rng.uniform(-1, 1, (len(qubits), 3)), strict=True)
        )
        circuit.append(cirq.CZ(a, b) for a, b in zip(qubits, qubits[1:], strict=False))
    return circuit


def heisenberg(pairs):
    """XX + YY + ZZ on each pair."""
    return sum(p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z))


def final_density_matrix(circuit, params, qubits, initial_state=0):
    """The state of `qubits`, averaged over the results of all measurements, by Cirq's deferral.

    A start state is over the circuit's sorted qubits.
    """
    resolved = resolve(circuit, params)
    own = sorted(resolved.all_qubits())
    # The identities keep every measurement from counting as terminal.
    deferred = cirq.dephase_measurements(cirq.defer_measurements(resolved + cirq.I.on_each(own)))
    order = own + sorted((deferred.all_qubits() | set(qubits)) - set(own))
    start = cirq.quantum_state(initial_state, qid_shape=(2,) * len(own), dtype=np.complex128)
    rest = np.diag(np.eye(2 ** (len(order) - len(own)))[0])
    rho = (
        cirq.DensityMatrixSimulator(dtype=np.complex128, split_untangled_states=False)
        .simulate(deferred, qubit_order=order, initial_state=np.kron(start.density_matrix(), rest))
        .final_density_matrix
    )
    reduced = cirq.partial_trace(rho.reshape((2,) * 2 * len(order)), list(map(order.index, qubits)))
    return reduced.reshape(2 ** len(qubits), -1)


def outputs(function, params, step=1e-2):
    """function(params), and then its derivative by each name."""
    slopes = [
        derivative(lambda x, name=name: function({**params, name: x}), params[name], step)
        for name in params
    ]
    return np.array([function(params), *slopes])


def outputs_of(result):
    """A result's value and gradient, and their errors, in the same order."""
    return (
        np.array([result.value, *result.gradient.values()]),
        np.array([result.value_stderr, *result.stderr.values()]),
    )


def assert_agrees(result, expected, atol=1e-9, largest_error=0.05):
    """Within `atol` if it is exact, and otherwise within 4.5 errors that are not too wide."""
    found, errors = outputs_of(result)
    assert found.shape == np.shape(expected)
    assert np.all(np.abs(found - expected) <= 4.5 * errors + atol), (found, expected, errors)
    assert errors.max() <= largest_error

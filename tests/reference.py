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


def expectation(circuit, observable, params, noise=None):
    """The exact expectation value of a Pauli observable."""
    observable = cirq.PauliSum.wrap(observable)
    resolved = cirq.resolve_parameters(circuit, params)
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

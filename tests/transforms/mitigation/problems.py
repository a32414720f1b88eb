"""Small problems with a noiseless gradient that comes from Cirq alone."""

import itertools

import cirq
import numpy as np
import sympy

import cirq_fsimgrad as fg
from tests import reference

LINE = cirq.GridQubit.rect(1, 4, top=4, left=3)  # Coupled on all three virtual processors.


def chain(qubits, seed=0, conserving=True, layers=1):
    """fSim on each neighbouring pair, and the Heisenberg chain."""
    rng = np.random.default_rng(seed)
    pairs = list(itertools.pairwise(qubits))
    start = [cirq.ry(rng.uniform(0.5, 2.5)).on(q) for q in qubits]
    circuit = cirq.Circuit(cirq.Moment(cirq.X.on_each(qubits[::2]) if conserving else start))
    for k, pair in enumerate((pairs[::2] + pairs[1::2]) * layers):
        circuit.append(fg.FSimGate(*sympy.symbols(f"t{k} p{k}")).on(*pair))
        circuit.append(cirq.rz(rng.uniform(0.5, 2.5)).on(pair[0]))
    params = {name: rng.uniform(-3, 3) for name in sorted(cirq.parameter_names(circuit))}
    return circuit, reference.heisenberg(pairs), params


def noiseless(circuit, observable, params):
    return reference.outputs(lambda p: reference.expectation(circuit, observable, p), params)


def relative_error(result, expected):
    """Of the gradient."""
    found, _ = reference.outputs_of(result)
    return np.linalg.norm((found - expected)[1:]) / np.linalg.norm(expected[1:])


def pulls(result, expected):
    """Each error over its standard error, which is at least the reference's own error."""
    found, errors = reference.outputs_of(result)
    return np.abs(found - expected) / np.maximum(errors, 1e-8)


def on_density_matrices(noise, mitigation, **options):
    simulator = cirq.DensityMatrixSimulator(noise=noise, dtype=np.complex128)
    return fg.GradientSampler(simulator, mitigation=mitigation, seed=1, **options)


class ReadoutNoise(cirq.NoiseModel):
    """A channel before each measurement."""

    def __init__(self, channel_of):
        self.channel_of = channel_of

    def noisy_operation(self, operation):
        if not cirq.is_measurement(operation):
            return operation
        return [[self.channel_of(q).on(q) for q in operation.qubits], operation]

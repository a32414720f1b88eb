"""Quick stand-ins for a noisy processor, and the tests that they match Cirq's simulation."""

import functools

import cirq
import cirq_google
import numpy as np
import pytest

from cirq_fsimgrad.calibration import FSimCalibration, native_gate


class PairSampler(cirq.Sampler):
    """Samples circuits on separate pairs exactly, and far quicker than Cirq's simulators.

    It asks the noise model once for the channel that follows each kind of moment on each pair, and
    then multiplies 16 x 16 matrices. It takes PhasedXZ gates and at most one two-qubit gate a
    pair. A qubit that is in no pair is simulated alone.
    """

    def __init__(self, noise, seed, pulse=lambda gate: gate):
        self.noise, self.pulse, self.rng = noise, pulse, np.random.default_rng(seed)
        self.jobs = []
        self._channels = {}

    def _channel(self, pair, gate):
        if (pair, gate) not in self._channels:
            ops = gate.on(*pair) if gate.num_qubits() == 2 else gate.on_each(pair)
            matrix = np.eye(4 ** len(pair))
            for op in cirq.Circuit(ops).with_noise(self.noise).all_operations():
                if not cirq.is_measurement(op):
                    pad = {pair[:1]: lambda k: np.kron(k, np.eye(2))}
                    pad[pair] = lambda k: k
                    pad[pair[1:]] = lambda k: np.kron(np.eye(2), k)
                    kraus = [pad[op.qubits](k) for k in cirq.kraus(op)]
                    matrix = cirq.kraus_to_superoperator(kraus) @ matrix
            self._channels[pair, gate] = matrix
        return self._channels[pair, gate]

    def probabilities(self, circuit, pair, resolver):
        idle = cirq.PhasedXZGate(x_exponent=0, z_exponent=0, axis_phase_exponent=0)

        @functools.cache
        def channel(first, *second):
            if cirq.is_measurement(first):
                return self._channel(pair, cirq.MeasurementGate(len(pair), "m"))
            if first.num_qubits() == 2:
                return self._channel(pair, first)
            gates = (self.pulse(cirq.resolve_parameters(g, resolver)) for g in (first, *second))
            unitary = cirq.kron(*map(cirq.unitary, gates))
            return self._channel(pair, idle) @ np.kron(unitary, unitary.conj())

        state = np.eye(4 ** len(pair))[0]
        for moment in circuit:
            state = channel(*(moment[qubit].gate for qubit in pair)) @ state
        probabilities = state[:: 2 ** len(pair) + 1].real.clip(0)
        return probabilities / probabilities.sum()

    def run_sweep(self, program, params, repetitions=1):
        self.jobs.append((program, params, repetitions))
        pairs = [op.qubits for op in program[1]]
        results = []
        for resolver in cirq.to_resolvers(params):
            bits = {}
            for pair in pairs:
                chances = self.probabilities(program, pair, resolver)
                drawn = self.rng.choice(len(chances), repetitions, p=chances).astype(np.int8)
                bits.update(zip(pair[::-1], (drawn % 2, drawn // 2), strict=False))
            measurements = {
                cirq.measurement_key_name(op): np.stack([bits[q] for q in op.qubits], axis=1)
                for op in program[-1]
            }
            results.append(cirq.ResultDict(params=resolver, measurements=measurements))
        return results


@functools.cache
def device_noise(processor):
    properties = cirq_google.engine.load_device_noise_properties(processor)
    return cirq_google.NoiseModelFromGoogleNoiseProperties(properties)


@pytest.mark.parametrize(
    "processor, gate", [("weber", "sycamore"), ("weber", "sqrt_iswap"), ("willow_pink", "cz")]
)
def test_pair_sampler_matches_cirqs_density_matrix_simulator(processor, gate):
    pair = FSimCalibration.from_processor(processor, gate).pairs[1]
    rng = np.random.RandomState(3)
    circuit = cirq.Circuit()
    for _ in range(4):
        turns = (
            cirq.PhasedXZGate.from_matrix(cirq.testing.random_unitary(2, random_state=rng))
            for _ in pair
        )
        circuit.append([turn.on(qubit) for turn, qubit in zip(turns, pair, strict=True)])
        circuit.append(native_gate(gate).on(*pair))
    circuit.append(cirq.measure(*pair, key="m"))
    noise = device_noise(processor)
    noisy = cirq.drop_terminal_measurements(circuit.with_noise(noise))
    state = cirq.DensityMatrixSimulator(dtype=np.complex128).simulate(noisy).final_density_matrix
    found = PairSampler(noise, seed=0).probabilities(circuit, pair, {})
    np.testing.assert_allclose(found, state.diagonal().real, atol=1e-9)

"""Exact outcome probabilities, taken from `cirq.DensityMatrixSimulator.run` itself."""

import functools
from unittest import mock

import cirq
import cirq_google
import numpy as np

properties = functools.cache(cirq_google.engine.load_device_noise_properties)


@functools.cache
def model(processor):
    return cirq_google.NoiseModelFromGoogleNoiseProperties(properties(processor))


def line(processor, length):
    """Qubits in a row, each coupled to the next."""
    row, column = {"rainbow": (5, 1), "weber": (4, 2), "willow_pink": (6, 3)}[processor]
    return cirq.GridQubit.rect(1, length, top=row, left=column)


class _NoiseByCircuit(cirq.DensityMatrixSimulator):
    """Gives the noise model whole circuits, as Cirq 1.7 does, so that idle qubits decay."""

    def _core_iterator(self, circuit, sim_state, **options):
        noisy = self.noise.noisy_moments(circuit, sorted(circuit.all_qubits())) if circuit else []
        noiseless = cirq.DensityMatrixSimulator(dtype=np.complex128)
        return noiseless._core_iterator(cirq.Circuit.from_moments(*noisy), sim_state, **options)


@functools.cache
def simulator_class():
    """Cirq's own, unless it shows the model one moment at a time, as its 1.8 pre-releases do."""
    spy = mock.Mock(spec=cirq.NoiseModel, wraps=cirq.NO_NOISE)
    cirq.DensityMatrixSimulator(noise=spy).simulate(cirq.Circuit(cirq.X(cirq.q(0))))
    return cirq.DensityMatrixSimulator if spy.noisy_moments.called else _NoiseByCircuit


class _Script(np.random.RandomState):
    """Makes the choices that it is told to, then the first possible ones, and notes the others."""

    def __init__(self, told):
        super().__init__(0)
        self.told, self.made, self.others, self.probability = told, [], [], 1.0

    def choice(self, a, size=None, replace=True, p=None):
        if len(self.made) < len(self.told):
            chosen = self.told[len(self.made)]
        else:
            chosen, *rest = np.flatnonzero(p > 1e-14)
            self.others += [[*self.made, other] for other in rest]
        self.made.append(chosen)
        self.probability *= p[chosen]
        return chosen if size is None else np.full(size, chosen)


def probabilities(noise, circuit, point=None):
    """Runs one shot for each way in which the simulator's random choices can fall."""
    seen = {}

    def noisy_moments(moments, qubits):  # The same question gets the same answer, only sooner.
        key = cirq.FrozenCircuit(moments)
        if key not in seen:
            seen[key] = noise.noisy_moments(moments, qubits)
        return seen[key]

    remembering = mock.Mock(spec=cirq.NoiseModel, noisy_moments=noisy_moments)
    scripts, found = [[]], {}
    while scripts:
        script = _Script(scripts.pop())
        simulator = simulator_class()(noise=remembering, dtype=np.complex128, seed=script)
        records = simulator.run(cirq.resolve_parameters(circuit, point)).records
        bits = np.concatenate([records[key].ravel() for key in sorted(records)])
        outcome = cirq.big_endian_bits_to_int(bits)
        found[outcome] = found.get(outcome, 0) + script.probability
        scripts += script.others
    return np.array([found.get(outcome, 0) for outcome in range(2 ** len(bits))])

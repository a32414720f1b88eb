"""Random circuits under random noise models, for the mitigation benchmark and tests."""

import itertools
from typing import NamedTuple

import cirq
import numpy as np
import sympy

import cirq_fsimgrad as fg

KINDS = "depolarising", "damping", "dephasing", "by gate", "coherent", "prepended", "written"
TAG = "slow"


class GateNoise(cirq.NoiseModel):
    """Puts `errors(operation)` after each gate, and `readout[qubit]` before each measurement."""

    def __init__(self, errors, readout=None):
        self.errors, self.readout = errors, readout or {}

    def noisy_operation(self, operation):
        if cirq.is_measurement(operation):
            return [[self.readout[q](q) for q in operation.qubits if q in self.readout], operation]
        return [operation, self.errors(operation)]


class Comparison(NamedTuple):
    """A mitigated result's numbers, beside the unmitigated and the noiseless ones."""

    found: np.ndarray
    bars: np.ndarray
    plain: np.ndarray
    exact: np.ndarray
    warned: bool

    @classmethod
    def of(cls, result, exact):
        warned = any("too small" in note or "too far" in note for note in result.notes)
        return cls(*numbers(result), numbers(result.unmitigated)[0], numbers(exact)[0], warned)

    def error(self, values):
        return np.linalg.norm(values - self.exact) / np.linalg.norm(self.exact)

    def pulls(self):
        return abs(self.found - self.exact) / (self.bars + 1e-7)


def numbers(result):
    """Returns a gradient's value and derivatives, or a matrix's entries; and their errors."""
    if isinstance(result, fg.SecondOrderResult):
        upper = np.triu_indices(len(result.names))
        return result.matrix[upper], result.stderr[upper]
    values = result.value, *result.gradient.values()
    return np.array(values), np.array([result.value_stderr, *result.stderr.values()])


def random_circuit(qubits, rng, symbols=4, layers=2):
    """Returns layers of gates, some tagged or in subcircuits, an observable, and the angles."""
    params = {f"p{i}": rng.uniform(-3, 3) for i in range(symbols)}
    names = itertools.cycle(map(sympy.Symbol, params))

    def angle():
        return next(names) if rng.random() < 0.6 else rng.uniform(-3, 3)

    def dressed(operation):
        if rng.random() < 0.2:
            inner = cirq.FrozenCircuit(operation, cirq.rx(rng.uniform(1, 2))(operation.qubits[0]))
            operation = cirq.CircuitOperation(inner, repetitions=int(rng.choice([1, 2, -1])))
        return operation.with_tags(TAG) if rng.random() < 0.3 else operation

    pair_gates = [
        lambda: fg.FSimGate(angle(), angle()),
        lambda: cirq.PhasedFSimGate(angle(), angle(), 0.1, 0.2, 0.3),
        lambda: cirq.CZ ** (angle() / np.pi),
        lambda: cirq.SQRT_ISWAP,
        lambda: cirq.CNOT,
    ]
    circuit = cirq.Circuit(cirq.ry(next(names))(q) for q in qubits)
    for _ in range(layers):
        for pair in itertools.pairwise(qubits):
            circuit.append(dressed(rng.choice(pair_gates)().on(*pair)))
        if rng.random() < 0.3:
            circuit.append(cirq.Moment())
        turns = (rng.choice([cirq.rx, cirq.ry])(angle()).on(q) for q in qubits)
        circuit.append(cirq.Moment(map(dressed, turns)))
    paulis = [cirq.X, cirq.Y, cirq.Z]
    observable = cirq.Z(qubits[-1]) + sum(
        rng.uniform(0.5, 1.5) * paulis[rng.integers(3)](a) * paulis[rng.integers(3)](b)
        for a, b in itertools.pairwise(qubits)
    )
    return circuit, observable, params


def with_random_noise(circuit, kind, rng):
    """Returns the circuit as it is to be run, and a noise model of this kind or else None."""
    p, qubits = 10 ** rng.uniform(-2.7, -1.7), sorted(circuit.all_qubits())
    if kind == "written":
        channel = rng.choice([cirq.depolarize, cirq.amplitude_damp])(p)
        moments = [cirq.FrozenCircuit(each, channel.on_each(qubits)) for each in circuit]
        return cirq.Circuit(m.to_op() if rng.random() < 0.5 else m for m in moments), None
    if kind in ("by gate", "coherent"):
        rates = {q: p * rng.uniform(0.5, 2) for q in qubits}
        turns = {q: rng.choice([cirq.rx, cirq.rz])(rng.normal(0, 0.02)) for q in qubits}

        def errors(operation):
            length = len(operation.qubits) * (2 if TAG in operation.tags else 1)
            if kind == "coherent":
                return [[turns[q](q), cirq.depolarize(rates[q] / 2)(q)] for q in operation.qubits]
            return [cirq.depolarize(rates[q] * length / 2)(q) for q in operation.qubits]

        readout = {q: cirq.depolarize(rng.uniform(0, 0.1)) for q in qubits if rng.random() < 0.7}
        return circuit + cirq.Circuit(cirq.measure(*qubits)), GateNoise(errors, readout)
    if kind == "prepended":
        model = cirq.ConstantQubitNoiseModel(cirq.depolarize(p), prepend=True)
        return circuit + cirq.Circuit(cirq.measure(*qubits)), model
    channels = {
        "depolarising": cirq.depolarize,
        "damping": cirq.amplitude_damp,
        "dephasing": cirq.phase_damp,
    }
    return circuit, cirq.ConstantQubitNoiseModel(channels[kind](p))


def model_problem(derivative, kind, seed):
    """Returns a noiseless problem, and its mitigated "gradient" or "hessian" from endless shots."""
    rng = np.random.default_rng(seed)
    circuit, observable, params = random_circuit(cirq.LineQubit.range(2), rng, 3, layers=1)
    noisy, model = with_random_noise(circuit, kind, rng)
    simulator = model and cirq.DensityMatrixSimulator(noise=model, dtype=np.complex128)
    scales = (1, 3, 5) if rng.random() < 0.3 else (1, 3)
    mitigation = fg.Mitigation(extrapolate=scales, readout=True)
    sampler = fg.GradientSampler(simulator, mitigation=mitigation, progress=False)
    return (circuit, observable, params), getattr(sampler, derivative)(noisy, observable, params)


def on_random_model(derivative, kind, seed):
    """Compares that result with the noiseless one."""
    problem, result = model_problem(derivative, kind, seed)
    return Comparison.of(result, getattr(fg.GradientSampler(), derivative)(*problem))

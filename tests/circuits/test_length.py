"""A circuit whose unrolled length is past the limit is refused before it is unrolled."""

import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.circuits import flat_circuit, noise
from cirq_fsimgrad.limits import MAX_OPERATIONS
from cirq_fsimgrad.models import screening
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator
from tests.simulators.virtual import reference

a, b = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5)
t, u, n = sympy.symbols("t u n")
TOO_LONG = "more than the limit of .* operations"


def repeated(*body, times, **options):
    return cirq.CircuitOperation(cirq.FrozenCircuit(*body), repetitions=times, **options)


def doubled(depth):
    operation = cirq.rx(t)(a)
    for _ in range(depth):
        operation = repeated(operation, operation, times=1)
    return operation


class Halves(cirq.testing.SingleQubitGate):
    def __init__(self, depth):
        self.depth = depth

    def _decompose_(self, qubits):
        for _ in range(2):
            yield Halves(self.depth - 1).on(*qubits) if self.depth else cirq.H(*qubits)


class HalvesWithMatrix(Halves):
    def _unitary_(self):
        return np.eye(2)


LONG = {
    "repetitions": lambda: repeated(cirq.rx(t)(a), times=10**9),
    "negative": lambda: repeated(cirq.rx(t)(a), times=-(10**9)),
    "NumPy's integers": lambda: repeated(repeated(cirq.X(a), times=4), times=np.int64(2**62)),
    "nested": lambda: repeated(repeated(cirq.rx(t)(a), times=2000), times=2000),
    "doubled": lambda: doubled(40),
    "side by side": lambda: [repeated(cirq.X(q), times=600_000) for q in (a, b)],
    "empty moments": lambda: repeated(repeated(cirq.Moment(), times=10**9), cirq.X(a), times=1),
    "controlled": lambda: repeated(cirq.X(a), times=10**9).controlled_by(b).with_tags("tag"),
    "conditioned": lambda: [
        cirq.measure(b, key="m"),
        repeated(cirq.X(a), times=10**9).with_classical_controls("m"),
    ],
    "its own resolver": lambda: repeated(
        repeated(cirq.X(a), times=n, use_repetition_ids=True), times=1, param_resolver={n: 10**9}
    ),
    "decomposition": lambda: Halves(40).on(a),
    "parallel decompositions": lambda: cirq.ParallelGate(Halves(40), 2).on(a, b),
}


@pytest.fixture(scope="module")
def simulator():
    return NoisySweepSimulator(reference.properties("weber"))


@pytest.fixture(scope="module")
def engine():
    return fg.virtual_engine("weber")


@pytest.mark.parametrize("name", LONG)
def test_a_long_circuit_is_refused(name, simulator):
    operations = cirq.flatten_to_ops([LONG[name](), cirq.measure(a)])
    circuit = cirq.Circuit.from_moments(*map(cirq.Moment, operations))
    noisy = fg.GradientSampler(cirq.DensityMatrixSimulator(noise=cirq.depolarize(0.01)))
    for call in (
        lambda: fg.GradientSampler().gradient(circuit, cirq.Z(a), {t: 0.3}),
        lambda: fg.GradientSampler().gradient(circuit, cirq.Z(a), {t: 2 * u, u: 0.3}, shots=100),
        lambda: fg.GradientSampler().hessian(circuit, cirq.Z(a), {t: 0.3}),
        lambda: noisy.gradient(circuit, cirq.Z(a), {t: 0.3}),
        lambda: fg.compile_to_native(circuit, gate="cz"),
        lambda: simulator.run(circuit, {t: 0.3}),
    ):
        with pytest.raises(ValueError, match=TOO_LONG):
            call()


@pytest.mark.parametrize("name", ["repetitions", "doubled", "decomposition"])
def test_every_entrance_refuses_it(name, engine):
    circuit = cirq.Circuit.from_moments(*map(cirq.Moment, (LONG[name](), cirq.rx(t)(a))))
    sampler, point = fg.GradientSampler(), {t: 0.3}
    placing = fg.GradientSampler.from_engine(engine, "weber", place=True)
    calibration = fg.FSimCalibration({(a, b): fg.FSimAngles(0.1, 3.0)}, gate="cz")
    for call in (
        lambda: sampler.metric(circuit, point),
        lambda: placing.plan(circuit, cirq.Z(a), point, shots=100),
        lambda: placing.run(circuit, point),
        lambda: fg.apply_calibration(circuit, calibration),
        lambda: fg.minimize(sampler, circuit, cirq.Z(a), point),
        lambda: fg.minimize(sampler, circuit, cirq.Z(a), point, optimizer="rotosolve"),
        lambda: fg.value_and_gradient(sampler, circuit, cirq.Z(a), [t])(np.array([0.3])),
    ):
        with pytest.raises(ValueError, match=TOO_LONG):
            call()


@pytest.mark.parametrize(
    "operations",
    [
        [repeated(cirq.rx(t)(a), times=-2 * n, use_repetition_ids=True)],
        [repeated(cirq.rx(t)(a), times=n), repeated(cirq.ry(t)(a), times=n)],
    ],
)
def test_symbolic_repetitions_count_at_their_values(operations, simulator):
    circuit, point = cirq.Circuit(operations, cirq.measure(a)), {"t": 0.3, "n": 600_000}
    noisy = cirq.DensityMatrixSimulator(noise=cirq.depolarize(0.01))
    for sampler in (None, noisy):
        with pytest.raises(ValueError, match=TOO_LONG):
            fg.GradientSampler(sampler).gradient(circuit, cirq.Z(a), point, wrt="t")
    with pytest.raises(ValueError, match=TOO_LONG):
        simulator.run_sweep(circuit, [{"t": 0.3, "n": 1}, point])


def test_the_length_is_that_of_the_unrolled_circuit_and_the_limit_itself_passes():
    inner = repeated(cirq.X(a), cirq.CZ(a, b), cirq.H(b), times=-3)
    circuit = cirq.Circuit(cirq.H(a), repeated(inner, cirq.Y(b), times=5), Halves(2).on(a))
    unrolled = cirq.decompose(circuit, keep=lambda op: isinstance(op.gate, cirq.EigenGate))
    assert screening.screen(circuit) == len(unrolled) == 59
    longest = cirq.Circuit(repeated(cirq.X(a), times=MAX_OPERATIONS))
    assert screening.screen(longest) == MAX_OPERATIONS
    with pytest.raises(ValueError, match=TOO_LONG):
        screening.screen(longest + cirq.X(b))


def test_a_narrow_gate_with_a_matrix_counts_as_one():
    circuit = cirq.Circuit(cirq.rx(t)(a), HalvesWithMatrix(40).on(a))
    result = fg.GradientSampler().gradient(circuit, cirq.Z(a), {t: 0.3})
    assert result.gradient["t"] == pytest.approx(-np.sin(0.3))


def test_endless_decompositions(monkeypatch):
    class Stream(cirq.testing.SingleQubitGate):
        def _decompose_(self, qubits):
            while True:
                yield cirq.H(*qubits)

    monkeypatch.setattr(screening, "MAX_OPERATIONS", 1000)
    with pytest.raises(ValueError, match=TOO_LONG):
        fg.compile_to_native(cirq.Circuit(Stream().on(a)), gate="cz")
    with pytest.raises(ValueError, match="nested without end"):
        fg.compile_to_native(cirq.Circuit(Halves(-1).on(a)), gate="cz")


def test_the_parts_of_cirqs_own_gates_count_too(monkeypatch):
    monkeypatch.setattr(screening, "MAX_OPERATIONS", 50)
    with pytest.raises(ValueError, match=TOO_LONG):
        flat_circuit.flatten(cirq.Circuit(cirq.qft(*cirq.LineQubit.range(20))))


def test_a_noise_model_is_not_given_a_circuit_that_it_would_make_too_long():
    class Idling(cirq.NoiseModel):
        def noisy_moments(self, moments, qubits):
            assert len(moments) < 1000
            return [[moment, cirq.Moment(cirq.bit_flip(0.1).on_each(qubits))] for moment in moments]

    circuit = cirq.Circuit(cirq.H.on_each(cirq.LineQubit.range(50)))
    clean = flat_circuit.flatten(circuit)
    with pytest.raises(ValueError, match=TOO_LONG):
        noise.flatten_with_noise(
            circuit + cirq.Circuit(cirq.X(a)) * 50_000, clean, Idling(), {}, ()
        )


def test_a_wrapped_gate_is_screened_on_the_qubits_that_it_acts_on():
    class OnGrid(cirq.testing.SingleQubitGate):
        def validate_args(self, qubits):
            if not isinstance(qubits[0], cirq.GridQubit):
                raise ValueError("Only on a grid.")

        def _unitary_(self):
            return cirq.unitary(cirq.X)

    a, b = cirq.GridQubit.rect(1, 2)
    circuit = cirq.Circuit(cirq.ParallelGate(OnGrid(), 2)(a, b), OnGrid()(a).with_probability(0.4))
    assert fg.GradientSampler().gradient(circuit, cirq.Z(a), {}).value == pytest.approx(-0.2)

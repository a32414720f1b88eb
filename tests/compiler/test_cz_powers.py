import cirq
import cirq_google
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cirq_fsimgrad.calibration import FSimCalibration
from cirq_fsimgrad.compiler import Target, Template, compile_to_native
from cirq_fsimgrad.gates import CrossResonanceGate, FSimGate
from tests.compiler.helpers import (
    a,
    assert_same_unitary,
    b,
    device,
    experiment_of,
    pairs_in,
    random_local,
    shape,
    spec_with_cz_powers,
    t,
)

CHIP = cirq_google.GridDevice.from_proto(spec_with_cz_powers())
EXPONENTS = [0, 1, -1, 0.5, -0.5, 2, 1e-9, 1 - 1e-9, 0.37, -3.21]


@pytest.mark.parametrize(
    ("gate", "count"),
    [
        (cirq.CZ**t, 1),
        (cirq.ZZ**t, 1),
        (cirq.XX**t, 1),
        (cirq.CNOT**t, 1),
        (cirq.ry(t).controlled(), 1),
        (FSimGate(0, t), 1),
        (CrossResonanceGate(t, 0.6, 0.3), 1),
        (cirq.ISWAP**t, 2),
        (FSimGate(t, 0.4), 3),
    ],
)
def test_one_structure_serves_every_value_and_shift(gate, count):
    shapes = []
    for value in EXPONENTS:
        experiment = experiment_of(cirq.Circuit(gate(b, a)), {"t": value})
        template = Template(experiment, Target("cz", CHIP))
        circuit, sweep = template.sweep(template.variants, [0] * len(template.variants))
        CHIP.validate_circuit(circuit)
        assert len(pairs_in(circuit)) == count
        shapes.append(shape(circuit))
        for variant, point in enumerate(sweep):
            resolved = cirq.resolve_parameters(circuit, point)
            assert all(abs(op.gate.exponent) <= 1 for _, op in pairs_in(resolved))
            assert_same_unitary(resolved, experiment.circuit(variant, 0))
    assert all(each == shapes[0] for each in shapes)


@given(st.integers(0, 2**31), st.sampled_from(EXPONENTS) | st.floats(-2, 2))
def test_any_gate_that_is_locally_a_power_of_cz(seed, exponent):
    rng = np.random.RandomState(seed)
    matrix = random_local(rng) @ cirq.unitary(cirq.CZ**exponent) @ random_local(rng)
    circuit = cirq.Circuit(cirq.MatrixGate(matrix)(a, b))
    compiled = compile_to_native(circuit, gate="cz", device=CHIP)
    assert len(pairs_in(compiled)) <= 1
    assert_same_unitary(compiled, circuit)


def test_a_fixed_power_stays_as_it_is_or_is_brought_into_range():
    circuit = cirq.Circuit((cirq.CZ(b, a) ** -0.3).with_tags("mine"))
    assert compile_to_native(circuit, gate="cz", device=CHIP) == circuit
    beyond = compile_to_native(cirq.Circuit(cirq.CZ(a, b) ** 1.7), gate="cz", device=CHIP)
    (operation,) = beyond.all_operations()
    assert operation.gate.exponent == pytest.approx(-0.3)


def test_only_whole_cz_gates_are_sent_when_compensating_or_when_the_device_lists_no_powers():
    circuit = cirq.Circuit(cirq.CZ(a, b) ** 0.3)
    calibration = FSimCalibration.from_processor("willow_pink", gate="cz")
    for options in (
        {"device": CHIP, "calibration": calibration},
        {"device": device("willow_pink")},
        {"device": cirq.UNCONSTRAINED_DEVICE},
        {},
    ):
        gates = [op.gate for _, op in pairs_in(compile_to_native(circuit, gate="cz", **options))]
        assert len(gates) >= 2
        assert set(gates) == {cirq.CZ}

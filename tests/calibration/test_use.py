import cirq
import cirq_google
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.calibration import FSimAngles, FSimCalibration, apply_calibration

A, B, C = cirq.LineQubit.range(3)
CAL = FSimCalibration(
    {(A, B): FSimAngles(-0.7, 0.1, 0.2, 0.3, 0.4), (B, C): FSimAngles(-0.9, 0.2, -0.1, 0.5, 0.1)},
    gate="sqrt_iswap",
)
T, P = sympy.symbols("t p")


def assert_same(first, second):
    order = sorted(second.all_qubits())
    np.testing.assert_allclose(first.unitary(order), second.unitary(order), atol=1e-12)


@pytest.mark.parametrize(
    "name, gates",
    [("sycamore", [cirq_google.SYC]), ("sqrt_iswap", [cirq.SQRT_ISWAP, cirq.SQRT_ISWAP_INV])],
)
def test_matches_the_coherent_part_of_cirqs_noise_model(name, gates):
    cal = FSimCalibration.from_processor("weber", name)
    pair = cirq.GridQubit(0, 5), cirq.GridQubit(1, 5)  # Its √iSWAP has ζ = 0.26.
    circuit = cirq.Circuit([cirq.H(pair[0]), gate.on(*pair)] for gate in gates)
    properties = cirq_google.engine.load_device_noise_properties("weber")
    noisy = circuit.with_noise(cirq_google.NoiseModelFromGoogleNoiseProperties(properties))
    coherent = cirq.Circuit(op for op in noisy.all_operations() if cirq.has_unitary(op))
    assert_same(apply_calibration(circuit, cal), coherent)
    assert not np.allclose(circuit.unitary(), coherent.unitary(), atol=0.01)


def test_replaces_every_spelling_of_the_native_gate_and_nothing_else():
    native = [cirq.ISWAP**0.5, cirq.FSimGate(-np.pi / 4, 0), fg.FSimGate(-np.pi / 4, 0)]
    others = [cirq.CZ, cirq.ISWAP**0.501, cirq.ISWAP**T, cirq.MeasurementGate(2, "m")]
    circuit = cirq.Circuit(gate.on(B, A) for gate in native + others)
    found = [op.gate for op in apply_calibration(circuit, CAL).all_operations()]
    assert found == [CAL[B, A].to_gate()] * 3 + others


def test_keeps_moments_tags_and_controls():
    def build(first, second):
        return cirq.Circuit(
            cirq.Moment(
                first.on(A, B).with_tags("mine"), cirq.measure(C, key="m"), tags=("layer",)
            ),
            cirq.Moment(),
            cirq.Moment(second.on(B, C).with_classical_controls("m")),
            cirq.Moment(cirq.SQRT_ISWAP(A, B).with_tags("leave")),
            tags=["whole"],
        )

    logger = cirq.TransformerLogger()
    context = cirq.TransformerContext(logger=logger, tags_to_ignore=("leave",))
    found = apply_calibration(build(cirq.SQRT_ISWAP, cirq.SQRT_ISWAP), CAL, context=context)
    assert found == build(CAL[A, B].to_gate(), CAL[B, C].to_gate())
    assert found.tags == ("whole",) and found[0].tags == ("layer",)


@pytest.mark.parametrize("repetitions", [1, 3, -2])
def test_subcircuits_get_the_pair_that_they_run_on(repetitions):
    inner = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.H(A), cirq.ISWAP(A, B) ** T))
    middle = cirq.CircuitOperation(cirq.FrozenCircuit(inner, cirq.SQRT_ISWAP(A, B)))
    outer = middle.with_qubits(C, B).with_params({T: 0.5}).repeat(repetitions)
    circuit = cirq.Circuit(outer, cirq.SQRT_ISWAP(A, B))
    found = apply_calibration(circuit, CAL)
    flat = cirq.Circuit(outer.mapped_circuit(deep=True), cirq.SQRT_ISWAP(A, B))
    assert_same(
        cirq.unroll_circuit_op(found, deep=True, tags_to_check=None), apply_calibration(flat, CAL)
    )
    assert isinstance(found[0].operations[0], cirq.CircuitOperation)
    assert apply_calibration(circuit, CAL, context=cirq.TransformerContext())[0] == circuit[0]


def test_a_missing_pair_is_ideal_only_on_request():
    circuit = cirq.Circuit(cirq.SQRT_ISWAP(A, C))
    with pytest.raises(ValueError, match=r"no pair q\(0\)-q\(2\)"):
        apply_calibration(circuit, CAL)
    assert apply_calibration(circuit, CAL, missing="ideal") == circuit
    with pytest.raises(ValueError, match="'error' or 'ideal'"):
        apply_calibration(circuit, CAL, missing="skip")
    with pytest.raises(TypeError, match="FSimCalibration"):
        apply_calibration(circuit, "weber")


def test_initial_params_set_each_gate_to_its_pairs_angles():
    u, z, other = sympy.symbols("u z other")
    phased = cirq.FrozenCircuit(cirq.PhasedFSimGate(u, zeta=z).on(A, B))
    circuit = cirq.Circuit(
        cirq.rx(other).on(A),
        fg.FSimGate(2 * T + 1, sympy.pi * P).on(B, A),
        cirq.CircuitOperation(phased).with_qubits(C, B),
    )
    expected = {"t": -0.85, "p": 0.1 / np.pi, "u": -0.9, "z": 0.1}
    assert CAL.initial_params(circuit) == pytest.approx(expected)


def test_initial_params_refuse_to_guess():
    shared = cirq.Circuit(cirq.FSimGate(T, 0).on_each((A, B), (B, C), (B, A)))
    with pytest.raises(ValueError, match="t would need several values.*shared='mean'"):
        CAL.initial_params(shared)
    assert CAL.initial_params(shared, shared="mean") == pytest.approx({"t": -0.8})
    for angle in (T * P, T**2):
        with pytest.raises(ValueError, match="linear in one symbol"):
            CAL.initial_params(cirq.Circuit(cirq.FSimGate(angle, 0).on(A, B)))

"""Compensation undoes each qubit's over-rotation, on every way to the processor."""

import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg

A, B, LONE = cirq.GridQubit.rect(1, 3, top=4, left=4)
AMPLITUDES = {A: 1.05, B: 0.93, LONE: 1.04}
s = sympy.Symbol("s")
CIRCUIT = cirq.Circuit(cirq.X(A), cirq.H(B), cirq.ry(0.8)(LONE), cirq.FSimGate(s, 0.4)(A, B))


def calibration(gate, theta, phi):
    angles = {(A, B): fg.FSimAngles(theta, phi, 0.1, 0.2, 0.3)}
    return fg.FSimCalibration(angles, gate=gate, amplitudes=AMPLITUDES)


@pytest.mark.parametrize(
    "measured", [("cz", 0.02, 3.1), ("sqrt_iswap", -0.8, 0.05), ("sycamore", 1.55, 0.5)]
)
def test_a_compiled_circuit_is_exact_on_the_measured_chip(measured):
    chip, circuit = calibration(*measured), cirq.resolve_parameters(CIRCUIT, {s: 0.3})
    native = fg.compile_to_native(circuit, gate=chip.gate, calibration=chip)
    performed = cirq.unitary(fg.apply_calibration(native, chip))
    cirq.testing.assert_allclose_up_to_global_phase(performed, cirq.unitary(circuit), atol=1e-7)


@pytest.mark.parametrize("compensate", [None, True, "auto", False])
def test_gradients_and_plain_runs_are_corrected_unless_compensation_is_off(server, compensate):
    chip = calibration("sycamore", 1.55, 0.5)
    sampler = fg.GradientSampler.from_engine(
        server.engine(), "weber", calibration=chip, compensate=compensate
    )
    result = sampler.gradient(CIRCUIT, cirq.Z(A) * cirq.Z(LONE), {s: 0.3}, shots=100)
    sampler.run(CIRCUIT + cirq.measure(A, LONE, key="m"), {s: 0.3})
    assert ("amplitudes of 3 qubits" in " ".join(result.notes)) == (compensate == "auto")
    for run in (server.runs[0], server.runs[-1]):
        pulses = [op for op in run.circuit[:-1].all_operations() if op.qubits == (LONE,)]
        performed = fg.apply_calibration(cirq.Circuit(pulses), chip)
        turn = 2 * np.arccos(abs(cirq.unitary(performed)[0, 0]))
        assert turn == pytest.approx(0.8 * (1.04 if compensate is False else 1), abs=1e-5)

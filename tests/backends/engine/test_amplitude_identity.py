"""The pulse amplitudes of the qubits in use tell one piece of work from another."""

import cirq
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.backends.engine.target import agree_on

A, B, LONE, UNUSED = cirq.GridQubit.rect(1, 4, top=4, left=2)
s = sympy.Symbol("s")
CIRCUIT = cirq.Circuit(cirq.ry(s).on_each(A, LONE), cirq.CZ(A, B))


@pytest.mark.parametrize(
    "first, second, is_same",
    [
        ({}, {UNUSED: 1.01, A: 1.0}, True),
        ({A: 1.01, UNUSED: 0.99}, {A: 1.01 + 1e-12}, True),
        ({}, {B: 1.01}, False),
        ({LONE: 1.01}, {LONE: 1.02}, False),
        ({LONE: 1.01}, {}, False),
    ],
)
def test_work_is_paid_again_only_for_other_amplitudes_in_use(
    server, journal, first, second, is_same
):
    def jobs_after(amplitudes):
        angles = {(A, B): fg.FSimAngles(1.56, 0.5)}
        calibration = fg.FSimCalibration(angles, gate="sycamore", amplitudes=amplitudes)
        sampler = fg.GradientSampler.from_engine(
            server.engine(), "weber", calibration=calibration, journal=journal
        )
        sampler.gradient(CIRCUIT, cirq.X(A) * cirq.Z(B) + cirq.Z(LONE), {s: 0.3}, shots=1000)
        return len(server.runs)

    assert (jobs_after(first) == jobs_after(second)) == is_same


def test_a_record_that_names_no_qubits_differs_from_any_amplitude():
    angles = [["a", "b", 1.56, 0.5, 0, 0, 0]]
    assert agree_on([["a", "b"]], angles, angles)
    assert not agree_on([["a", "b"]], angles, [*angles, ["c", 1.01]])

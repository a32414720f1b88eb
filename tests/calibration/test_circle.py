"""An angle near ±π behaves like any other, and so does each way of writing one gate."""

import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from hypothesis import example, given
from hypothesis import strategies as st

import cirq_fsimgrad as fg
from cirq_fsimgrad.calibration import NATIVE_GATES, ideal_angles
from cirq_fsimgrad.calibration.angles import ANGLES, nearest_equivalent, written_like
from cirq_fsimgrad.compiler.compensation.z_phases import z_correction

PAIRS = [(cirq.GridQubit(row, 0), cirq.GridQubit(row, 1)) for row in range(3)]
A, B = PAIRS[0]
X = sympy.Symbol("x")

anywhere = st.sampled_from([np.pi, -np.pi, 3.13, -3.13]) | st.floats(-np.pi, np.pi)
five_angles = st.tuples(*[anywhere] * 5)
small = st.floats(-0.1, 0.1)
turns = st.integers(-2, 2)
forms = st.tuples(st.tuples(*[st.booleans()] * 3), st.tuples(*[turns] * 5))
gates = st.sampled_from(NATIVE_GATES)


def matrix(angles):
    return cirq.unitary(angles.to_gate())


def rewritten(values, form):
    """Other angles of the same gate."""
    (negate, reflect, turn), whole_turns = form
    theta, phi, zeta, chi, gamma = values
    if negate:
        theta, chi = -theta, chi + np.pi
    if reflect:
        theta, zeta = np.pi - theta, zeta + np.pi
    if turn:
        zeta, chi, gamma = zeta + np.pi, chi + np.pi, gamma + np.pi
    return fg.FSimAngles(*np.add([theta, phi, zeta, chi, gamma], 2 * np.pi * np.array(whole_turns)))


def near_ideal(gate, phases=(0.03, -0.02, 0.05)):
    return ideal_angles(gate).theta + 0.04, ideal_angles(gate).phi - 0.06, *phases


def shared_values(angles, gate, shared, name="cz"):
    calibration = fg.FSimCalibration(dict(zip(PAIRS, angles, strict=True)), gate=name)
    return calibration.initial_params(cirq.Circuit(gate(*pair) for pair in PAIRS), shared=shared)


@given(five_angles, forms, five_angles)
def test_choosing_a_form_keeps_the_gate(values, form, other):
    for choose in (nearest_equivalent, written_like):
        chosen = choose(rewritten(values, form), fg.FSimAngles(*other))
        np.testing.assert_allclose(matrix(chosen), matrix(fg.FSimAngles(*values)), atol=1e-12)


@given(
    st.sampled_from(ANGLES),
    anywhere,
    st.tuples(small, small, small),
    st.tuples(turns, turns, turns),
    st.sampled_from([1, -2, 0.5]),
)
@example("phi", np.pi, (-0.02, 0.02, 0.0), (0, -1, 0), 1)
def test_a_mean_moves_round_the_circle_with_its_angles(name, centre, gaps, whole_turns, slope):
    fixed = {"theta": 0.4, "phi": 0.2}
    values = centre + np.array(gaps) + 2 * np.pi * np.array(whole_turns)
    angles = [fg.FSimAngles(**fixed | {name: value}) for value in values]
    found = shared_values(angles, cirq.PhasedFSimGate(**fixed | {name: slope * X + 0.3}), "mean")
    mean = centre + np.mean(gaps)
    assert np.exp(1j * (slope * found[X] + 0.3)) == pytest.approx(np.exp(1j * mean))


@given(five_angles, st.tuples(forms, forms, forms), st.sampled_from(["error", "mean"]))
def test_pairs_with_one_gate_in_several_forms_can_share_symbols(values, three_forms, shared):
    gate = cirq.PhasedFSimGate(**{name: sympy.Symbol(name) for name in ANGLES})
    angles = [rewritten(np.add(values, 0.01), form) for form in three_forms]
    found = fg.FSimAngles(**shared_values(angles, gate, shared))
    np.testing.assert_allclose(matrix(found), matrix(angles[0]), atol=1e-9)


def test_small_angles_of_opposite_sign_are_not_taken_for_one_gate():
    angles = [fg.FSimAngles(theta, np.pi) for theta in (0.1, -0.01, -0.03)]
    assert shared_values(angles, fg.FSimGate(X, np.pi), "mean")[X] == pytest.approx(0.02)


def test_a_shared_theta_takes_the_form_nearest_the_native_gate():
    angles = [fg.FSimAngles(0.7, 0, chi=np.pi), fg.FSimAngles(-0.8, 0), fg.FSimAngles(-0.9, 0, 2)]
    found = shared_values(angles, fg.FSimGate(X, 0), "mean", "sqrt_iswap")
    assert found[X] == pytest.approx(-0.8)


@given(five_angles, forms)
def test_a_pair_given_twice_conflicts_only_if_the_gates_differ(values, form):
    first, second = fg.FSimAngles(*values), rewritten(values, form).swapped()
    assert fg.FSimCalibration({(A, B): first, (B, A): second}, gate="cz")[A, B] == first
    with pytest.raises(ValueError, match="conflicting"):
        fg.FSimCalibration(
            {(A, B): rewritten(np.add(values, 1e-9), form), (B, A): second}, gate="cz"
        )


def test_googles_offsets_may_differ_by_a_turn_between_the_orders_of_a_pair():
    metric = "two_qubit_parallel_cz_gate_xeb_entangler_{}_error_per_cycle".format
    offsets = {(A, B): [-0.1], (B, A): [2 * np.pi - 0.1]}
    calibration = cirq_google.Calibration(metrics=dict.fromkeys(map(metric, ANGLES[:2]), offsets))
    assert fg.FSimCalibration.from_google(calibration)[A, B].phi == pytest.approx(np.pi - 0.1)


@given(gates, forms)
def test_the_native_gate_is_recognised_in_any_form(gate, form):
    measured = rewritten(near_ideal(gate), form).to_gate()
    assert fg.FSimCalibration.from_z_phases({(A, B): measured}).gate == gate


@given(gates, st.tuples(anywhere, anywhere, anywhere))
def test_the_native_gate_is_recognised_under_any_z_phases(gate, phases):
    measured = fg.FSimAngles(*near_ideal(gate, phases)).to_gate()
    assert fg.FSimCalibration.from_z_phases({(A, B): measured}).gate == gate


def test_the_warning_of_far_angles_points_at_the_caller():
    with pytest.warns(UserWarning, match="far from those of cz") as caught:
        fg.FSimCalibration.from_z_phases({(A, B): cirq.PhasedFSimGate(0.8, phi=2)}, "cz")
    assert caught[0].filename == __file__


@given(gates, st.tuples(anywhere, anywhere, anywhere), forms)
def test_z_corrections_leave_the_same_error_under_any_z_phases(gate, phases, form):
    plain = z_correction(matrix(fg.FSimAngles(*near_ideal(gate, ()))), gate)
    moved = z_correction(matrix(rewritten(near_ideal(gate, phases), form)), gate)
    assert moved.remaining == pytest.approx(plain.remaining)

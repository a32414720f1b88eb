"""Pulse amplitudes in a calibration, in its files, and in a simulated circuit."""

import copy
import json
import pathlib
import pickle

import cirq
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import cirq_fsimgrad as fg
from cirq_fsimgrad.calibration.fsim_calibration import from_json, to_json

A, B, C = cirq.GridQubit.rect(1, 3, top=4, left=4)
ANGLES = {(A, B): fg.FSimAngles(0.01, 3.1)}
PLAIN = fg.FSimCalibration(ANGLES, gate="cz")
CAL = fg.FSimCalibration(
    ANGLES, gate="cz", amplitudes={B: 0.99, A: 1.02}, amplitude_stderrs={A: 0.001}
)
HEAD = "qubit_a,qubit_b,theta,phi,pulse_amplitude,pulse_amplitude_stderr\n4_4,4_5,0.01,3.1,,\n"


def load(tmp_path, text, name="angles.csv"):
    (tmp_path / name).write_text(text)
    return fg.FSimCalibration.load(tmp_path / name)


def test_amplitudes_are_part_of_the_value():
    assert list(CAL.amplitudes.items()) == [(A, 1.02), (B, 0.99)] and not PLAIN.amplitudes
    assert CAL != PLAIN and len({CAL, copy.deepcopy(CAL)}) == 1
    assert eval(repr(CAL), {"cirq": cirq, "cirq_fsimgrad": fg}) == CAL
    assert pickle.loads(pickle.dumps(CAL)) == CAL
    assert str(CAL) == "cz on 1 pair with 2 pulse amplitudes" and "amplitude" not in repr(PLAIN)
    with pytest.raises(TypeError):
        CAL.amplitudes[A] = 1.0


def test_a_pickle_from_before_amplitudes_has_none():
    frozen = pathlib.Path(__file__).parents[1] / "released" / "0.1.0" / "results.pickle"
    old = pickle.loads(frozen.read_bytes())["calibration"]
    assert old == from_json(to_json(old)) and not old.amplitudes and not old.amplitude_stderrs


def test_copies_keep_amplitudes_and_newer_ones_replace_their_errors_too():
    filled = CAL.with_ideal_pairs([(B, C)])
    assert (filled.amplitudes, filled.amplitude_stderrs) == (CAL.amplitudes, {A: 0.001})
    assert (
        CAL.updated(PLAIN).amplitude_stderrs == PLAIN.updated(CAL).amplitude_stderrs == {A: 0.001}
    )
    merged = CAL.updated(fg.FSimCalibration({}, gate="cz", amplitudes={A: 1.01, C: 1.0}))
    assert merged.amplitudes == {A: 1.01, B: 0.99, C: 1.0} and not merged.amplitude_stderrs


@pytest.mark.parametrize(
    "options, message",
    [
        ({"amplitudes": {A: 0.01}}, "1.01 for pulses that turn 1% too far"),
        ({"amplitudes": {A: np.nan}}, "from 0.5 to 1.5"),
        ({"amplitudes": {A: True}}, "real numbers"),
        ({"amplitudes": {"4_4": 1.0}}, "Cirq qubits"),
        ({"amplitudes": [1.0]}, "must be a mapping"),
        ({"amplitude_stderrs": {A: 0.1}}, "but no amplitude"),
        ({"amplitudes": {A: 1}, "amplitude_stderrs": {A: -0.1}}, "not negative"),
    ],
)
def test_bad_amplitudes_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fg.FSimCalibration(ANGLES, gate="cz", **options)


@given(
    st.dictionaries(
        st.sampled_from([A, B, cirq.GridQubit(-1, 0), cirq.LineQubit(2)]),
        st.tuples(st.floats(0.5, 1.5), st.none() | st.floats(0, 10)),
        min_size=1,
    ),
    st.sampled_from([ANGLES, {}]),
    st.sampled_from(["angles.csv", "angles.json"]),
)
def test_files_give_back_an_equal_calibration(tmp_path_factory, pulses, angles, name):
    calibration = fg.FSimCalibration(
        angles,
        gate="cz",
        amplitudes={qubit: value for qubit, (value, _) in pulses.items()},
        amplitude_stderrs={q: error for q, (_, error) in pulses.items() if error is not None},
    )
    path = tmp_path_factory.getbasetemp() / name
    calibration.save(path)
    assert fg.FSimCalibration.load(path) == calibration == from_json(to_json(calibration))


def test_a_spreadsheets_amplitudes_are_no_angles(tmp_path):
    text = "Qubit A;Qubit B;θ (°);φ (°);Pulse amplitude\nq4_4;;;;1,02\n4_4;4_5;0;180\n4_4;;;;1.02\n"
    assert load(tmp_path, text).amplitudes == {A: 1.02}


@pytest.mark.parametrize(
    "rows, message",
    [
        ("4_4,,,,0.02,\n", "row 3: The amplitude of q.4, 4. must be from 0.5"),
        ("4_4,,,,102%,\n", "row 3: pulse_amplitude must be a finite number"),
        ("4_4,,,,,0.001\n", "row 3: pulse_amplitude .* is empty"),
        (",,,,1.02,\n", "row 3: '' is not a qubit"),
        ("4_4,,0.1,,1.02,\n", "row 3: '' is not a qubit"),
        ("4_4,,,,1.02,\n4_4,,,,1.03,\n", "row 4: .* another pulse amplitude in row 3"),
    ],
)
def test_bad_rows_are_named(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, HEAD + rows)


def test_an_amplitude_in_the_row_of_a_pair_is_ignored_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="row 2 is ignored"):
        assert not load(tmp_path, HEAD.replace("3.1,,", "3.1,0.3,")).amplitudes


@pytest.mark.parametrize(
    "entries, message",
    [
        ({"4_4": 1.0}, "must be a list"),
        ([{"qubit": "4_4"}], "pulse amplitude 1: It has no pulse_amplitude"),
        ([{"qubit": "4_4", "pulse_amplitude": "1"}], "pulse amplitude 1: .*real numbers"),
        ([{"qubit": "4_4", "pulse_amplitude": 1, "stderr": 0}], "Unknown stderr"),
    ],
)
def test_bad_json_entries_are_named(tmp_path, entries, message):
    text = json.dumps(json.loads(to_json(CAL)) | {"pulse_amplitudes": entries})
    with pytest.raises(ValueError, match=message):
        load(tmp_path, text, "angles.json")


def test_apply_calibration_overturns_the_pulses_of_measured_qubits():
    def pulse(x):
        return cirq.PhasedXZGate(x_exponent=x, z_exponent=0.2, axis_phase_exponent=0.3)

    s = sympy.Symbol("s")
    circuit = cirq.Circuit(pulse(s)(A).with_tags("tag"), pulse(-0.5)(B), pulse(0.5)(C))
    expected = [pulse(1.02 * s)(A).with_tags("tag"), pulse(-0.495)(B), pulse(0.5)(C)]
    assert list(fg.apply_calibration(circuit, CAL).all_operations()) == expected

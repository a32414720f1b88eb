"""Calibration files of version 2, which brought pulse amplitudes, are still read and written.

Never edit or regenerate the files in `calibration_2/`.
"""

import datetime
import pathlib

import cirq
import pytest

import cirq_fsimgrad as fg

FROZEN = pathlib.Path(__file__).parent / "calibration_2"
A, B, LONE = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5), cirq.GridQubit(-1, 2)
CALIBRATION = fg.FSimCalibration(
    {(A, B): fg.FSimAngles(1.5312, 0.5523, 0.1, -0.2, 0.3, theta_stderr=0.0004)},
    gate="sycamore",
    source="a run, été",
    date=datetime.datetime(2021, 11, 3, 7, 6, 28, tzinfo=datetime.UTC),
    amplitudes={A: 1.0062, B: 0.9931, LONE: 1.02},
    amplitude_stderrs={A: 0.0003, B: 0.0002},
)


@pytest.mark.parametrize("name", ["calibration.json", "calibration.csv"])
def test_the_frozen_files_are_read_and_written(name, tmp_path):
    assert fg.FSimCalibration.load(FROZEN / name) == CALIBRATION
    CALIBRATION.save(tmp_path / name)
    assert (tmp_path / name).read_text("utf-8") == (FROZEN / name).read_text("utf-8")

"""Files that state a unit in some way that must not be passed over."""

import math

import pytest

import cirq_fsimgrad as fg

HEADER, ROW = "qubit_a,qubit_b,theta,phi,zeta\n", "4_4,4_5,1.5,0.5,2\n"


def zeta(folder, text):
    (path := folder / "angles.csv").write_text(text, encoding="utf-8")
    ((_, angles),) = fg.FSimCalibration.load(path).items()
    return angles.zeta


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("zeta in mrad\n" + HEADER + ROW, "The title says 'mrad'"),
        ("All angles in units of pi\n" + HEADER + ROW, "The title says 'units of pi'"),
        ("# angles in turns\n" + HEADER + ROW, "The title says 'in turns'"),
        (HEADER + "# multiples of 2π\n" + ROW, "Row 2 says 'multiples of 2π'"),
        (",,rad,rad,x pi\n" + HEADER + ROW, "must be radians or degrees"),
        (",,rad,rad,half-turns\n" + HEADER + ROW, "must be radians or degrees"),
        (HEADER[:-1] + ",zeta unit\n" + ROW[:-1] + ",deg\n", "'zeta unit' seems to give a unit"),
    ],
)
def test_a_unit_that_cannot_be_honoured_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        zeta(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    ['"Weber, run 3",,rad,rad,deg\n' + HEADER + ROW, HEADER.replace("zeta", "zetaDeg") + ROW],
)
def test_degrees_are_honoured(tmp_path, text):
    assert zeta(tmp_path, text) == pytest.approx(math.radians(2))


@pytest.mark.parametrize(
    "text",
    [
        "XEB of 100 cycles, phi near pi/6\n" + HEADER + ROW,
        HEADER[:-1] + ",T1 unit\n" + ROW[:-1] + ",us\n",
        "Good to 1 mrad\nqubit_a,qubit_b,theta (rad),phi (rad),zeta (rad)\n" + ROW,
    ],
)
def test_other_words_leave_radians_alone(tmp_path, text):
    assert zeta(tmp_path, text) == 2

"""What a calibration file holds, and how both formats spell qubits and dates."""

import datetime
import re
from typing import Any, NamedTuple

import cirq

from cirq_fsimgrad.calibration.amplitudes import check_amplitudes
from cirq_fsimgrad.calibration.angles import FSimAngles, known_fields
from cirq_fsimgrad.calibration.pairs import Pair, add_pair, sorted_pair

QUBITS = ("qubit_a", "qubit_b")
AMPLITUDE, AMPLITUDE_STDERR = "pulse_amplitude", "pulse_amplitude_stderr"
NEWEST_VERSION = 2

_GRID = re.compile(r"q?(-?\d+)_(-?\d+)|(?:q|(?:cirq\.)?gridqubit)? ?\( ?(-?\d+) ?, ?(-?\d+) ?\)")
_LINE = re.compile(r"q\((-?\d+)\)")


class Contents(NamedTuple):
    angles: dict[Pair, FSimAngles]
    gate: str
    source: str
    date: datetime.datetime | None
    amplitudes: dict[cirq.Qid, float]
    amplitude_stderrs: dict[cirq.Qid, float]

    @property
    def version(self) -> int:
        """The oldest version of the formats that holds all this, so that most releases read it."""
        return 2 if self.amplitudes else 1


class PairTable:
    """Gathers a file's pairs, and remembers where each first appeared."""

    def __init__(self) -> None:
        self.angles: dict[Pair, FSimAngles] = {}
        self._locations: dict[Pair, str] = {}

    def add(self, location: str, pair: Pair, fields: dict[str, Any]) -> None:
        first = self._locations.setdefault(sorted_pair(pair), location)
        angles = FSimAngles(**fields)
        try:
            add_pair(self.angles, pair, angles)
        except ValueError as error:
            raise ValueError(f"{error} The other is {first}.") from None


class AmplitudeTable:
    """Gathers a file's pulse amplitudes, and remembers where each first appeared."""

    def __init__(self) -> None:
        self.amplitudes: dict[cirq.Qid, float] = {}
        self.stderrs: dict[cirq.Qid, float] = {}
        self._locations: dict[cirq.Qid, str] = {}

    def add(self, location: str, name: Any, amplitude: Any, stderr: Any) -> None:
        qubit = _parse_qubit(name)
        value, error = check_amplitudes(
            {qubit: amplitude}, {} if stderr is None else {qubit: stderr}
        )
        first = self._locations.setdefault(qubit, location)
        if first != location and (self.amplitudes[qubit], self.stderrs.get(qubit)) != (
            amplitude,
            stderr,
        ):
            raise ValueError(f"{qubit} has another pulse amplitude in {first}. Keep one.")
        self.amplitudes |= value
        self.stderrs |= error


def amplitude_records(contents: Contents, key: str) -> list[dict[str, Any]]:
    """Each qubit's name under `key`, its pulse amplitude, and the standard error if it is known."""
    found = []
    for qubit, amplitude in contents.amplitudes.items():
        found.append({key: _qubit_name(qubit), AMPLITUDE: amplitude})
        if qubit in contents.amplitude_stderrs:
            found[-1][AMPLITUDE_STDERR] = contents.amplitude_stderrs[qubit]
    return found


def records(contents: Contents) -> list[dict[str, Any]]:
    """Each pair's qubit names, angles and known standard errors."""
    return [
        dict(zip(QUBITS, map(_qubit_name, pair), strict=True)) | known_fields(angles)
        for pair, angles in contents.angles.items()
    ]


def _qubit_name(qubit: cirq.Qid) -> str:
    if isinstance(qubit, cirq.GridQubit):
        return f"{qubit.row}_{qubit.col}"
    if isinstance(qubit, cirq.LineQubit):
        return f"q({qubit.x})"
    raise ValueError(f"Calibration files hold only GridQubits and LineQubits, got {qubit!r}.")


def parse_pair(record: dict[str, Any]) -> Pair:
    return _parse_qubit(record["qubit_a"]), _parse_qubit(record["qubit_b"])


def is_qubit(text: str) -> bool:
    try:
        _parse_qubit(text)
    except ValueError:
        return False
    return True


def _parse_qubit(text: Any) -> cirq.Qid:
    name = " ".join(str(text).lower().split())
    if match := _GRID.fullmatch(name):
        return cirq.GridQubit(*(int(group) for group in match.groups() if group))
    if match := _LINE.fullmatch(name):
        return cirq.LineQubit(int(match[1]))
    raise ValueError(f"{quoted(text)} is not a qubit. Write one as 4_5, q4_5 or q(4, 5).")


def parse_date(text: Any) -> datetime.datetime | None:
    try:
        return None if text in (None, "") else datetime.datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise ValueError(
            f"The date must be in ISO 8601, as 2021-11-03 or 2021-11-03T07:06:28+00:00, got"
            f" {quoted(text)}."
        ) from None


def check_version(version: Any) -> None:
    if not re.fullmatch(rf"[1-{NEWEST_VERSION}]([.,]0+)?", str(version)):
        raise ValueError(
            f"The file has format version {quoted(version)}, and this release reads versions"
            f" 1 to {NEWEST_VERSION}. If the file is newer, upgrade cirq-fsimgrad."
        )


def quoted(value: Any) -> str:
    """`repr(value)`, cut to a length that suits a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."

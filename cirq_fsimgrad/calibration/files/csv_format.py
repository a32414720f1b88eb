"""The CSV form of a calibration. calibration/README.md describes it."""

import csv
import datetime
import io
import math
import re
from collections.abc import Iterator

from cirq_fsimgrad.calibration.angles import ANGLES, STDERRS
from cirq_fsimgrad.calibration.files.contents import (
    QUBITS,
    Contents,
    PairTable,
    check_source,
    check_version,
    parse_date,
    parse_pair,
    quoted,
    records,
)
from cirq_fsimgrad.calibration.files.csv_header import (
    DATE,
    DEGREES,
    GATE,
    RADIANS,
    REQUIRED,
    SOURCE,
    VERSION,
    Header,
    find_header,
    words,
)
from cirq_fsimgrad.calibration.native_gates import NATIVE_GATES, check_gate_name, settle_gate
from cirq_fsimgrad.calibration.pairs import listing

_VERSION = 1
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?")
_OPEN_QUBIT = re.compile(r"(q|(cirq\.)?gridqubit)? ?\( ?-?\d+", re.IGNORECASE)
_GATE_NAMES = {name.replace("_", ""): name for name in NATIVE_GATES} | {"syc": "sycamore"}


def dumps(contents: Contents) -> str:
    rows = records(contents)
    numeric = [name for name in ANGLES + STDERRS if any(name in row for row in rows)]
    about = {
        GATE: contents.gate,
        SOURCE: contents.source,
        DATE: contents.date.isoformat() if contents.date else "",
        VERSION: _VERSION,
    }
    # Without a unit, the reader would suspect so large an angle of being in degrees.
    large = {name for name in numeric for row in rows if abs(row.get(name, 0)) > math.tau}
    text = io.StringIO()
    writer = csv.DictWriter(text, [*QUBITS, *numeric, *about])
    writer.writerow({name: name + " (rad)" * (name in large) for name in writer.fieldnames})
    writer.writerows(row | about for row in rows)
    return text.getvalue()


def loads(text: str, gate: str | None) -> Contents:
    lines = io.StringIO(text, newline="").readlines()
    header = find_header(lines)
    rows = dict(_rows(lines, header))
    if not rows:
        raise ValueError(f"There are no pairs below the header in row {header.row}.")
    named, rows = _rows_of_one_gate(rows, gate)
    table = PairTable()
    sources: dict[str, None] = {}
    date = None
    for number, row in rows.items():
        try:
            check_version(row.get(VERSION) or _VERSION, _VERSION)
            sources[check_source(row.get(SOURCE, "CSV file"))] = None
            date = _date(row, date)
            table.add(f"row {number}", parse_pair(row), _angles(row, header))
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
    return Contents(
        table.angles,
        named or settle_gate(gate, table.angles.values()),
        "; ".join(filter(None, sources)),
        date,
    )


def _rows(lines: list[str], header: Header) -> Iterator[tuple[int, dict[str, str]]]:
    """Each data row's number, and its cells by field."""
    reader = csv.reader(
        lines[header.row :], delimiter=header.delimiter, skipinitialspace=True, strict=True
    )
    heading = [cell.strip() for cell in header.cells]
    while True:
        number = header.row + reader.line_num + 1
        try:
            cells = _rejoin_qubits(next(reader))
        except StopIteration:
            return
        except csv.Error as error:
            raise ValueError(f"row {number}: {error}. Check the row's quotation marks.") from None
        if not any(cells) or cells == heading or _is_comment(cells, header):
            continue
        if any(cells[len(heading) :]):
            raise ValueError(
                f"row {number}: It has {len(cells)} cells, and the header {len(heading)}. Name"
                " every column, and with decimal commas separate the cells by semicolons."
            )
        cells += [""] * (len(heading) - len(cells))
        yield number, {name: cells[index] for name, index in header.columns.items()}


def _is_comment(cells: list[str], header: Header) -> bool:
    # In an extra column, "# 7" may be a label on a row of data.
    return bool(re.match(r"#+(\s|$)", cells[0])) and (
        0 in header.columns.values() or not any(cells[1:])
    )


def _rejoin_qubits(cells: list[str]) -> list[str]:
    """Trims the cells, and mends any `q(4, 5)` that was split at its comma for want of quotes."""
    joined: list[str] = []
    for cell in (cell.strip().strip("\ufeff\u200b") for cell in cells):
        if joined and cell.endswith(")") and _OPEN_QUBIT.fullmatch(joined[-1]):
            joined[-1] += f", {cell}"
        else:
            joined.append(cell)
    return joined


def _rows_of_one_gate(
    rows: dict[int, dict[str, str]], wanted: str | None
) -> tuple[str | None, dict[int, dict[str, str]]]:
    """The native gate that the rows name, if they do, and the rows that belong to it."""
    cells = {number: row.get(GATE, row.get("gate", "")) for number, row in rows.items()}
    gates = {
        number: _GATE_NAMES.get("".join(words(cell.replace("√", "sqrt"))))
        for number, cell in cells.items()
    }
    named = sorted(set(filter(None, gates.values())))
    for number, gate in gates.items():
        # A column called "gate" that names no native gate at all is just another extra column.
        if gate is None and (len(named) > 1 or (cells[number] and (named or GATE in rows[number]))):
            try:
                check_gate_name(cells[number])
            except ValueError as error:
                raise ValueError(f"row {number}: {error}") from None
    if len(named) <= 1:
        return next(iter(named), None), rows
    if wanted not in named:
        raise ValueError(f"The file holds the gates {listing(named)}. Choose one with gate=.")
    return wanted, {number: row for number, row in rows.items() if gates[number] == wanted}


def _date(row: dict[str, str], earlier: datetime.datetime | None) -> datetime.datetime | None:
    """The row's date, which must be that of the rows before."""
    date = parse_date(row.get(DATE)) or earlier
    if earlier not in (None, date):
        raise ValueError(f"{DATE} is {date}, but {earlier} in an earlier row. Keep one date.")
    return date


def _angles(row: dict[str, str], header: Header) -> dict[str, float]:
    row_unit = _row_unit(row.get("unit", ""))
    angles = {}
    for name in ANGLES + STDERRS:
        if name in REQUIRED or row.get(name):
            unit = header.units.get(name, row_unit)
            if row_unit not in (None, unit):
                raise ValueError(f"The row is in {row_unit}, but the header has {name} in {unit}.")
            angles[name] = _radians(name, row[name], unit)
    return angles


def _row_unit(cell: str) -> str | None:
    unit = "".join(words(cell))
    if unit and unit not in DEGREES | RADIANS:
        raise ValueError(f"The unit must be radians or degrees, got {quoted(cell)}.")
    return None if not unit else "degrees" if unit in DEGREES else "radians"


def _radians(name: str, cell: str, unit: str | None) -> float:
    # No angle reaches a thousand, so a comma can only be a decimal comma.
    text = cell.lower().replace("\u2212", "-").replace(",", ".")
    text = text.removesuffix("°").rstrip() if unit == "degrees" else text
    if not _NUMBER.fullmatch(text):
        got = f"got {quoted(cell)}" if cell else "but its cell is empty"
        raise ValueError(
            f"{name} must be a finite number (not NaN), {got}. Correct it or remove the row."
        )
    value = float(text)
    if unit is None and abs(value) > math.tau + 1e-3:
        raise ValueError(
            f"{name} is {cell}, more than 2π radians. If it is in degrees, name the column"
            f" '{name} (deg)'; if not, '{name} (rad)'."
        )
    return math.radians(value) if unit == "degrees" else value

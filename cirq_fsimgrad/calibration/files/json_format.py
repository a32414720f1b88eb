"""The JSON form of a calibration. calibration/README.md describes it."""

import json
import re
from typing import Any

from cirq_fsimgrad.calibration.angles import ANGLES, STDERRS
from cirq_fsimgrad.calibration.files.code_pages import guess_western
from cirq_fsimgrad.calibration.files.contents import (
    QUBITS,
    Contents,
    PairTable,
    check_version,
    parse_date,
    parse_pair,
    quoted,
    records,
)
from cirq_fsimgrad.calibration.native_gates import check_gate_name
from cirq_fsimgrad.calibration.pairs import listing

_FORMAT = "cirq_fsimgrad.calibration"
_VERSION = 1


def dumps(contents: Contents) -> str:
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "gate": contents.gate,
        "source": contents.source,
        "date": contents.date.isoformat() if contents.date else None,
        "pairs": records(contents),
    }
    return json.dumps(document, indent=2) + "\n"


def looks_like_json(text: str) -> bool:
    return re.match(r'\s*(\[\s*)?\{\s*"', text) is not None


def _without_conflicts(items: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in items:
        if key in result and result[key] != value:
            raise ValueError(
                f"The key {quoted(key)} is given as both {quoted(result[key])} and {quoted(value)}."
            )
        result[key] = value
    return result


def loads(text: str) -> Contents:
    try:
        document = json.loads(guess_western(text), object_pairs_hook=_without_conflicts)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"The file is not valid JSON: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(
            f'The JSON lacks "format": "{_FORMAT}". For one of Google\'s calibrations, use'
            " FSimCalibration.from_google(cirq.read_json(path))."
        )
    check_version(document.get("version"), _VERSION)
    entries = document.get("pairs")
    if not isinstance(entries, list) or not entries:
        raise ValueError(f'"pairs" must be a list of at least one pair, got {quoted(entries)}.')
    table = PairTable()
    for number, entry in enumerate(entries, start=1):
        try:
            _add(table, f"pair {number}", entry)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"pair {number}: {error}") from None
    if not isinstance(source := document.get("source") or "", str):
        raise ValueError(f"The source must be text, got {quoted(source)}.")
    return Contents(
        table.angles,
        check_gate_name(str(document.get("gate"))),
        source,
        parse_date(document.get("date")),
    )


def _add(table: PairTable, location: str, entry: Any) -> None:
    if not isinstance(entry, dict):
        raise ValueError(f"Expected an object, got {quoted(entry)}.")
    if absent := [key for key in (*QUBITS, "theta", "phi") if key not in entry]:
        raise ValueError(f"It has no {listing(absent)}, only {listing(entry)}.")
    fields = {key: value for key, value in entry.items() if key not in QUBITS}
    if unknown := [key for key in fields if key not in ANGLES + STDERRS]:
        raise ValueError(f"Unknown {listing(unknown)}. The angles are {listing(ANGLES + STDERRS)}.")
    table.add(location, parse_pair(entry), fields)

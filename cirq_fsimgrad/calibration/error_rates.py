"""How often a processor's gates fail, by its calibration."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import cirq

if TYPE_CHECKING:
    import cirq_google


@dataclasses.dataclass(frozen=True, eq=False)
class ErrorRates:
    """Pauli errors. A pair or qubit for which the calibration gives no probability is left out.

    Attributes:
        pairs: That of one cycle: the native two-qubit gate, and a one-qubit gate on each qubit.
        qubits: That of a one-qubit gate.
    """

    pairs: Mapping[frozenset[cirq.Qid], float]
    qubits: Mapping[cirq.Qid, float]


def error_rates(calibration: cirq_google.Calibration, gate: str) -> ErrorRates:
    """The errors of circuits that are compiled to the native gate with this name."""
    cycle = f"{gate}_gate_xeb_pauli_error_per_cycle"
    pairs = _rates(calibration, f"two_qubit_{cycle}")
    # A circuit runs its gates side by side, so errors that were measured that way come first.
    pairs |= _rates(calibration, f"two_qubit_parallel_{cycle}")
    qubits = _rates(calibration, "single_qubit_rb_pauli_error_per_gate")
    return ErrorRates(pairs, {qubit: rate for (qubit,), rate in qubits.items()})


def _rates(calibration: cirq_google.Calibration, metric: str) -> dict[frozenset[cirq.Qid], float]:
    return {
        frozenset(key): float(values[0])
        for key, values in calibration.get(metric, {}).items()
        if len(values) == 1 and isinstance(values[0], int | float) and 0 <= values[0] <= 1
    }

"""Turns `fit_fsim`'s settings into one sweep over many pairs, and its results into counts."""

from collections.abc import Sequence

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.calibration.pairs import Pair
from cirq_fsimgrad.fitting.model import FitSettings
from cirq_fsimgrad.observables.measurements import MEASUREMENT_KEY

_LAYERS = ("prepare", "between", "measure")
_EXPONENTS = ("x_exponent", "z_exponent", "axis_phase_exponent")
_MAX_JOB_SHOTS = 5_000_000  # Engine's limit on one job.


def _symbol(layer: str, qubit: int, exponent: int) -> str:
    return f"{layer}_{'xza'[exponent]}{qubit}"


def fit_circuit(gate: cirq.Gate, pairs: Sequence[Pair], depth: int) -> cirq.Circuit:
    """Returns `depth` layers of the native gate, with symbolic PhasedXZ gates around each."""
    qubits = [qubit for pair in pairs for qubit in pair]
    prepare, between, measure = (
        cirq.Moment(
            cirq.PhasedXZGate(
                **{name: sympy.Symbol(_symbol(layer, i, j)) for j, name in enumerate(_EXPONENTS)}
            ).on(qubit)
            for i, qubit in enumerate(qubits)
        )
        for layer in _LAYERS
    )
    native = cirq.Moment(gate.on(*pair) for pair in pairs)
    cycles = [between, native] * (depth - 1)
    return cirq.Circuit.from_moments(
        prepare, native, *cycles, measure, cirq.measure(*qubits, key=MEASUREMENT_KEY)
    )


def fit_sweep(
    gate: cirq.Gate, pairs: Sequence[Pair], settings: Sequence[FitSettings]
) -> tuple[cirq.Circuit, cirq.Sweep]:
    """Returns the settings of all the pairs side by side, as one sweep."""
    circuit = fit_circuit(gate, pairs, settings[0].depth)
    used = cirq.parameter_names(circuit)
    columns = {}
    for layer in _LAYERS:
        exponents = np.concatenate([getattr(of_pair, layer) for of_pair in settings], axis=1)
        for i, j in np.ndindex(exponents.shape[1:]):
            columns[_symbol(layer, i, j)] = exponents[:, i, j].tolist()
    return circuit, cirq.Zip(
        *(cirq.Points(name, column) for name, column in columns.items() if name in used)
    )


def job_repetitions(points: int, repetitions: int) -> list[int]:
    """Splits a sweep's repetitions among as few jobs as Engine's limit allows."""
    most = _MAX_JOB_SHOTS // points
    return [min(most, repetitions - done) for done in range(0, repetitions, most)]


def outcome_counts(bits: np.ndarray) -> np.ndarray:
    """Returns each pair's counts of 00, 01, 10 and 11 in the shots of one point."""
    bits = bits.astype(np.uint8)
    outcomes = (2 * bits[:, ::2] + bits[:, 1::2]).T
    return np.array([np.bincount(of_pair, minlength=4) for of_pair in outcomes])

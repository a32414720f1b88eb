"""Readout errors that are measured in the same run, so that nothing rests on a stored metric.

Two more circuits prepare all the observed qubits in 0 and in 1, and read them together. The errors
that they show are undone shot by shot, and their own shot noise goes into the error bars.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.circuits.start_states import StartState, StateKind
from cirq_fsimgrad.circuits.variants import BaseCircuit, Variant
from cirq_fsimgrad.observables.measurements import BASIS_CHANGE, Measurement

_HOPELESS = 0.9
"""A qubit whose two errors add up to this much is not corrected."""


def calibration_circuits(
    readout: BaseCircuit, letters: str
) -> Iterator[tuple[Variant, Measurement]]:
    """For each letter, the circuits that should read all 0 and all 1 in its basis.

    Args:
        readout: What the user's terminal measurements do to the state, if anything.
        letters: The bases in which the errors may differ.
    """
    wires = readout.observed
    for letter in letters:
        undo = cirq.unitary(BASIS_CHANGE[letter]).conj().T
        for matrix in (undo, undo[:, ::-1]):
            gates = (cirq.PhasedXZGate.from_matrix(matrix),) * len(wires)
            steps = StartState(StateKind.PRODUCT_STATE, wires, gates).steps()
            base = dataclasses.replace(readout, steps=(*steps, *readout.steps))
            yield Variant(base), Measurement(wires, letter * len(wires))


@dataclasses.dataclass(frozen=True, eq=False)
class ReadoutErrors:
    """What the calibration circuits showed. Arrays go by letter, wire, and the bit prepared.

    Attributes:
        letters: The bases that were calibrated. If that is only Z, it holds for all.
        errors: The probability of reading the other bit; 0 where that is hopeless.
        stderr: Its standard error.
        problems: Names the qubits that cannot be corrected.
    """

    letters: str
    errors: np.ndarray
    stderr: np.ndarray
    problems: tuple[str, ...]

    def letter_indices(self, measurement: Measurement) -> np.ndarray:
        """For each wire, the letter whose errors apply to it."""
        return np.array([max(self.letters.find(letter), 0) for letter in measurement.basis])


def measured_errors(
    letters: str, wires: Sequence[str], ones: Mapping[int, np.ndarray], shots: np.ndarray
) -> ReadoutErrors:
    """From how often each named wire read 1 in each calibration circuit, and their shots."""
    seen = np.reshape([ones[i] for i in range(len(shots))], (len(letters), 2, -1)).swapaxes(1, 2)
    trials = shots.reshape(len(letters), 1, 2).astype(float)
    wrong = np.where([False, True], trials - seen, seen)
    errors, cautious = wrong / trials, (wrong + 1) / (trials + 2)
    hopeless = errors.sum(axis=2) >= _HOPELESS
    problems = tuple(
        f"{wires[column]} reads 0 and 1 almost alike, so its readout errors are not undone and the "
        "result is unreliable. Use another qubit, or more shots."
        for column in np.flatnonzero(hopeless.any(axis=0)).tolist()
    )
    errors[hopeless] = 0
    return ReadoutErrors(letters, errors, np.sqrt(cautious * (1 - cautious) / trials), problems)

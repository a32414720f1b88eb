"""A mitigated gradient, and the pooling of its shots."""

from __future__ import annotations

import dataclasses

import numpy as np

from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.estimation.estimator import Estimates, Estimator
from cirq_fsimgrad.estimation.tally import Tally, distinct_rows
from cirq_fsimgrad.observables.readout import Readout
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.transforms.mitigation import DECAY, READOUT_ERROR, SHARE_KEPT
from cirq_fsimgrad.transforms.readout import ReadoutErrors, measured_errors

_SELECTED_AND_EXTRAPOLATED = (
    "A post-selected value does not decay as the extrapolation assumes, so the error bars may be "
    "far too small. Use extrapolate or post_select, and not both."
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MitigatedExpansion(Expansion):
    """Its readings are those at each noise scale in turn, and then any that calibrate readout.

    Attributes:
        plain: The gradient without mitigation. Its readings are the first of these.
        read_table: The terms to which the readings refer.
        letters: The bases in which readout errors are measured, if any.
        scale_count: The number of noise scales.
    """

    plain: Expansion
    read_table: TermTable
    letters: str
    scale_count: int

    @property
    def shifted_circuits(self) -> int:
        return self.scale_count * self.plain.shifted_circuits

    def tally(self, readout_errors: np.ndarray | None) -> Tally:
        return _MitigatedTally(self, readout_errors)


class _MitigatedTally(Tally):
    """Measured readout errors are known only after a round, so until then the shots are kept."""

    def __init__(self, expansion: MitigatedExpansion, stored_errors: np.ndarray | None) -> None:
        readout = Readout(expansion.read_table, None if expansion.letters else stored_errors)
        super().__init__(expansion.readings, [readout] * len(expansion.measurements))
        self._expansion = expansion
        self._plain = expansion.plain.tally(stored_errors)
        self._first_calibration = len(expansion.readings) - 2 * len(expansion.letters)
        self._ones: dict[int, np.ndarray] = {}
        self._kept: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._corrected: Tally | None = None

    def add(self, reading: int, bits: np.ndarray, counts: np.ndarray | None = None) -> None:
        bits = np.asarray(bits, dtype=np.uint8)
        if counts is None:
            bits, counts = distinct_rows(bits)
        if reading < len(self._plain.shots):
            self._plain.add(reading, bits, counts)
        if not self._expansion.letters:
            return super().add(reading, bits, counts)
        self.shots[reading] += counts.sum()
        if (circuit := reading - self._first_calibration) >= 0:
            self._ones[circuit] = self._ones.get(circuit, 0) + counts @ bits
        else:
            self._kept.append((reading, np.packbits(bits, axis=1), counts))

    def planning_variances(self) -> np.ndarray:
        return Tally.planning_variances(self._corrected or self)

    def estimates(self, estimator: Estimator) -> Estimates:
        expansion = self._expansion
        plain = self._plain.estimates(expansion.plain.estimator)
        found = self._corrected_estimates(estimator)
        problems = found.problems
        if {DECAY, SHARE_KEPT} <= found.facts.keys():
            problems += (_SELECTED_AND_EXTRAPOLATED,)
        return dataclasses.replace(found, unmitigated=plain, problems=problems)

    def _corrected_estimates(self, estimator: Estimator) -> Estimates:
        expansion = self._expansion
        if not expansion.letters:
            return super().estimates(estimator)
        shots = self.shots[self._first_calibration :]
        names = list(map(expansion.table.name_of, expansion.table.wires))
        found = measured_errors(expansion.letters, names, self._ones, shots)
        self._corrected, shared = self._with_errors_undone(found)
        estimates = estimator.sampled(dataclasses.replace(self._corrected.means(), shared=shared))
        return dataclasses.replace(
            estimates,
            facts={**estimates.facts, READOUT_ERROR: float(found.errors.max())},
            problems=estimates.problems + found.problems,
        )

    def _with_errors_undone(self, found: ReadoutErrors) -> tuple[Tally, np.ndarray]:
        """A tally, and how one standard error of each readout error would move each mean."""
        expansion, readings = self._expansion, self._expansion.readings
        wires = np.arange(len(expansion.table.wires))
        letters = [found.letter_indices(measurement) for measurement in expansion.measurements]
        distinct = {own.tobytes(): own for own in letters}
        by_letters = {
            key: Readout(expansion.read_table, found.errors[own, wires])
            for key, own in distinct.items()
        }
        readouts = [by_letters[own.tobytes()] for own in letters]
        tally = Tally(readings, readouts)
        slopes = np.zeros((*found.errors.shape, len(readings.owners)))
        for index, packed, counts in self._kept:
            bits = np.unpackbits(packed, axis=1, count=len(wires))
            tally.add(index, bits, counts)
            _, measurement, partial = readings[index]
            own = readouts[measurement].slopes(bits, counts / self.shots[index], partial.terms)
            means = slice(*readings.starts[index : index + 2])
            slopes[letters[measurement], wires, :, means] += own @ partial.weights
        return tally, (slopes * found.stderr[..., None]).reshape(found.errors.size, -1).T

"""Post-selection on particle number, in bases that conserve it.

Noise that changes the number of ones shows in the bits, so such shots can be dropped. X and Y
cannot be read qubit by qubit, since that would not conserve the number, so the bases are those of
`observables.pair_bases.conserving_bases`.

Each mean is then a ratio: that of the term on kept shots, and of zero on others, over the share
of shots kept.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.sparse

from cirq_fsimgrad.estimation.estimator import Estimator, Linearised
from cirq_fsimgrad.estimation.readings import PartialSums, Readings
from cirq_fsimgrad.observables.bit_terms import BitTerm
from cirq_fsimgrad.observables.readout import Readout
from cirq_fsimgrad.observables.terms import OtherTerm, TermTable, Z
from cirq_fsimgrad.transforms.mitigation import SHARE_KEPT

MAX_CORRECTED_QUBITS = 16
"""Undoing readout errors together with post-selection tabulates each term on all the qubits."""

_FEWEST_KEPT = 3
"""A ratio needs the share of shots kept to be this many of its standard errors."""


def selected_table(table: TermTable, particles: int) -> TermTable:
    """Each term where the number is right and zero elsewhere, and then a term that is 1 there."""
    readout, terms = Readout(table), [*range(len(table.letters)), None]
    others = {
        row: OtherTerm(_Selected(readout, term, particles, len(table.wires)), table.wires)
        for row, term in enumerate(terms)
    }
    letters = np.full((len(terms), len(table.wires)), Z, dtype=np.int8)
    weights = np.pad(table.weights, ((0, 1), (0, 0)))
    arguments = table.wires, letters, weights, table.constants, others, table.derivatives
    return TermTable(*arguments, placement=table.placement)


def with_share_kept(partial: PartialSums, table: TermTable) -> PartialSums:
    """The same sums on `selected_table(table)`, followed by the share of shots kept."""
    weights = np.pad(partial.weights, (0, 1))
    weights[-1, -1] = 1
    terms = np.append(partial.terms, len(table.letters))
    sums = np.append(partial.sums, len(table.constants))
    return PartialSums(terms, sums, weights, np.append(partial.prior, 0.25))


def post_selected(inner: Estimator, readings: Readings, first_scale: int) -> Estimator:
    """Gives `inner` the ratios of means, where each reading's last mean is its share kept.

    The share that is reported is that of the first `first_scale` readings.
    """
    size = len(readings.owners)
    shares = readings.starts[1:] - 1
    tops = np.setdiff1d(np.arange(size), shares)
    bottoms, rows = shares[readings.owners[tops]], np.arange(len(tops))

    def slopes(ratios: np.ndarray, kept: np.ndarray) -> scipy.sparse.csr_array:
        places = np.append(rows, rows), np.append(tops, bottoms)
        return scipy.sparse.csr_array(
            (np.append(1 / kept, -ratios / kept), places), (len(rows), size)
        )

    def function(means: np.ndarray, covariance: scipy.sparse.csr_array) -> Linearised:
        kept = means[bottoms]
        lost = kept <= _FEWEST_KEPT * np.sqrt(covariance.diagonal()[bottoms])
        kept = np.where(lost, 1, kept)
        ratios = np.where(lost, 0, means[tops] / kept)
        jacobian = slopes(ratios, kept)
        outer = inner.linearised(ratios, jacobian @ covariance @ jacobian.T)
        # Where nothing is left, a mean could be anything.
        unknown = outer.slopes.power(2) @ (lost * readings.prior[tops])
        problems = (
            "Post-selection kept too few shots of some circuits, and the error bars span what "
            "those could have given. Take more shots, or use a shorter circuit.",
        ) * bool(lost.any())
        share = float(means[shares[:first_scale]].mean()) if first_scale else 1.0
        return Linearised(
            outer.values,
            outer.slopes @ jacobian,
            outer.bias + unknown,
            {**outer.facts, SHARE_KEPT: share},
            outer.problems + problems,
            None if outer.planning_slopes is None else outer.planning_slopes @ jacobian,
        )

    guess = inner.planning_slopes @ slopes(np.zeros(len(rows)), np.ones(len(rows)))
    return Estimator(scipy.sparse.eye_array(size, format="csr"), np.zeros(size), function, guess)


@dataclasses.dataclass(frozen=True, eq=False)
class _Selected(BitTerm):
    """A term, or 1 if that is None, times whether the number of ones is right."""

    readout: Readout
    term: int | None
    particles: int
    width: int

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        kept = (bits.sum(axis=1) == self.particles).astype(float)
        if self.term is None:
            return kept
        return kept * self.readout.values(bits, np.array([self.term]))[:, 0]

    def table(self) -> np.ndarray:
        bits = np.indices((2,) * self.width, dtype=np.uint8).reshape(self.width, -1).T
        return self(bits).reshape((2,) * self.width)

    def bounds(self) -> tuple[float, float]:
        low, high = (1, 1) if self.term is None else self.readout.bounds[self.term]
        return min(low, 0), max(high, 0)

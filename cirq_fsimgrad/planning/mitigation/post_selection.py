"""Post-selection on particle number, in bases that conserve it.

Noise that changes the number of ones shows in the bits, so such shots can be dropped. X and Y
cannot be read qubit by qubit, since that would not conserve the number. In a state of definite
number, XX and YY on a pair both equal (XX + YY)/2. A Givens rotation by π/4 turns that into a
difference of Z's, and keeps ZZ. So a Heisenberg chain takes two bases.

Each mean is then a ratio: that of the term on kept shots, and of zero on others, over the share
of shots kept.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import cirq
import numpy as np
import scipy.sparse

from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.estimation.estimator import Estimator, Linearised
from cirq_fsimgrad.estimation.readings import PartialSums, Readings
from cirq_fsimgrad.observables.bit_terms import BitTerm
from cirq_fsimgrad.observables.readout import Readout
from cirq_fsimgrad.observables.terms import LETTERS, OtherTerm, TermTable, X, Y, Z
from cirq_fsimgrad.planning.mitigation.options import SHARE_KEPT
from cirq_fsimgrad.rules.paulis import PAULIS

MAX_CORRECTED_QUBITS = 16
"""Undoing readout errors together with post-selection tabulates each term on all the qubits."""

_FEWEST_KEPT = 3
"""A ratio needs the share of shots kept to be this many of its standard errors."""

_Hop = tuple[int, int, bool]
"""Two columns of the table, and whether their letters are equal: XX or YY, and not XY or YX."""

_ROTATIONS = {True: cirq.givens(np.pi / 4), False: cirq.ISWAP**0.5}


@dataclasses.dataclass(frozen=True, eq=False)
class PairBases:
    """An observable's terms as terms that are read in Z, after rotations of some pairs.

    Attributes:
        table: The new terms, on all the circuit's qubits. Its sums are those of the old table.
        groups: Each new term's basis.
        rotations: For each basis, the operations that come before the measurement.
    """

    table: TermTable
    groups: np.ndarray
    rotations: list[list[cirq.Operation]]

    def appended(self, variants: Sequence[Variant], basis: int) -> tuple[Variant, ...]:
        """Variants of one base circuit, each followed by the rotations of one basis."""
        base = variants[0].base
        steps = (
            Step(op.qubits, base.depth, op, cirq.unitary(op), op.with_tags)
            for op in self.rotations[basis]
        )
        longer = dataclasses.replace(
            base, steps=(*base.steps, *steps), depth=base.depth + 1, observed=self.table.wires
        )
        return tuple(Variant(longer, variant.edits) for variant in variants)


def pair_bases(table: TermTable, qubits: Sequence[cirq.Qid]) -> PairBases:
    """Groups the terms greedily, those that need a rotation first."""
    wires = tuple(sorted({*table.wires, *qubits}))
    letters = np.zeros((len(table.letters), len(wires)), dtype=np.int8)
    letters[:, [wires.index(wire) for wire in table.wires]] = table.letters
    flips = ((letters == X) | (letters == Y)).sum(axis=1)
    for row in letters[(flips > 2) & (flips % 2 == 0)]:
        name = "*".join(f"{LETTERS[p]}({q})" for p, q in zip(row, wires, strict=True) if p)
        raise ValueError(
            f"post_select=True cannot read {name}: its bases rotate pairs, so a term may have at "
            "most two X or Y. Leave post_select off, or use mitigation='auto'."
        )

    def fits(term: int, hops: set[_Hop]) -> bool:
        """A rotation must be the term's own, keep its ZZ, or miss it."""
        kept = ((0, 0),) if term in table.others else ((0, 0), (Z, Z))
        others = hops - _hop_of(letters[term])
        return all((letters[term, a], letters[term, b]) in kept for a, b, _ in others)

    bases: list[tuple[set[_Hop], list[int]]] = []
    # A term with an odd number of X and Y changes the number, so its value is zero.
    for term in sorted(np.flatnonzero(flips % 2 == 0).tolist(), key=lambda t: -flips[t]):
        own = _hop_of(letters[term])
        for hops, members in bases:
            if fits(term, hops) and (own <= hops or all(fits(t, own) for t in members)):
                hops |= own
                members.append(term)
                break
        else:
            bases.append((own, [term]))

    rows: list[np.ndarray] = []
    weights, groups, supports, others = [], [], [], {}
    for basis, (_, members) in enumerate(bases):
        merged: dict[object, int] = {}
        for term in members:
            for row, factor in _in_z(letters[term]):
                key = term if term in table.others else row.tobytes()
                if key not in merged:
                    merged[key] = len(rows)
                    rows.append(row)
                    weights.append(np.zeros(len(table.constants)))
                    groups.append(basis)
                    supports.append(letters[term] != 0)
                weights[merged[key]] += factor * table.weights[term]
                if term in table.others:
                    others[merged[key]] = table.others[term]
    rotated = dataclasses.replace(
        table,
        wires=wires,
        letters=np.reshape(rows, (len(rows), len(wires))).astype(np.int8),
        weights=np.reshape(weights, (len(rows), len(table.constants))),
        others=others,
        supports=np.reshape(supports, (len(rows), len(wires))),
    )
    rotations = [
        [_rotation(wires[a], wires[b], equal) for a, b, equal in sorted(hops)] for hops, _ in bases
    ]
    return PairBases(rotated, np.array(groups, dtype=int), rotations)


def selected_table(table: TermTable, particles: int) -> TermTable:
    """Each term where the number is right and zero elsewhere, and then a term that is 1 there."""
    readout, terms = Readout(table), [*range(len(table.letters)), None]
    others = {
        row: OtherTerm(_Selected(readout, term, particles, len(table.wires)), table.wires)
        for row, term in enumerate(terms)
    }
    letters = np.full((len(terms), len(table.wires)), Z, dtype=np.int8)
    weights = np.pad(table.weights, ((0, 1), (0, 0)))
    return dataclasses.replace(
        table, letters=letters, weights=weights, others=others, supports=None
    )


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


def _hop_of(letters: np.ndarray) -> set[_Hop]:
    turned = np.flatnonzero((letters == X) | (letters == Y)).tolist()
    return {(turned[0], turned[1], bool(np.ptp(letters[turned]) == 0))} if turned else set()


def _in_z(letters: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """The Z strings that a term becomes after its rotation, with their factors."""
    for a, b, equal in _hop_of(letters):
        rotation = cirq.unitary(_ROTATIONS[equal])
        rotated = rotation @ np.kron(PAULIS[letters[a]], PAULIS[letters[b]]) @ rotation.conj().T
        factor = round(rotated[1, 1].real) / 2  # Z - Z is 2 on |01⟩.
        first, second = letters.copy(), letters.copy()
        first[[a, b]], second[[a, b]] = (Z, 0), (0, Z)
        return [(first, factor), (second, -factor)]
    return [(letters, 1.0)]


@functools.lru_cache(maxsize=4096)
def _rotation(a: cirq.Qid, b: cirq.Qid, equal: bool) -> cirq.Operation:
    """One object for all the entries of a batch, so that they share a template."""
    return _ROTATIONS[equal].on(a, b)

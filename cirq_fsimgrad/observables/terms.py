"""The table of terms, in which every kind of observable ends up."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.circuits.placement import WorkingPlacement
from cirq_fsimgrad.observables.bit_terms import BitTerm

LETTERS = "IXYZ"
X, Y, Z = 1, 2, 3


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixTerm:
    """A dense or sparse Hermitian matrix. Only exact mode has such terms."""

    matrix: Any


@dataclasses.dataclass(frozen=True)
class OtherTerm:
    """A term that is not a Pauli string, and the wires on which it acts, in its own order."""

    form: BitTerm | MatrixTerm
    wires: tuple[cirq.Qid, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Rotation:
    """Two-qubit gates that come between the circuit and a measurement, each with its layer."""

    gates: tuple[tuple[int, cirq.Operation], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class TermTable:
    """Weighted sums of terms: sum k is constants[k] + Σ_t weights[t, k]·(term t).

    The first sums are the user's observables. Each later one is the derivative of an observable by
    a symbol in its coefficients.

    Attributes:
        wires: The qubits and records that any term acts on.
        letters: One row a term, one column a wire: an index into `LETTERS`.
        weights: One row a term, one column a sum.
        constants: The multiple of the identity in each sum.
        others: The terms that are not Pauli strings, by row. Their letters are Z on their wires.
        derivatives: For each of the later sums, the symbol and the index of the observable.
        ancilla: Whether the last wire is an ancilla, whose Z multiplies every term.
        supports: For terms that are read after rotations of several wires: one row a term, and
            whether it depends on each wire's state before those rotations.
        rotations: Those rotations, if any. A term's letters are read after its rotation.
        rotation_of: Each term's index into them.
        unrotated: The same sums as the user wrote them.
        placement: If the wires are device qubits that were chosen for the user's, that choice.
    """

    wires: tuple[cirq.Qid, ...]
    letters: np.ndarray
    weights: np.ndarray
    constants: np.ndarray
    others: dict[int, OtherTerm]
    derivatives: tuple[tuple[str, int], ...] = ()
    ancilla: bool = False
    supports: np.ndarray | None = None
    rotations: tuple[Rotation, ...] = ()
    rotation_of: np.ndarray | None = None
    unrotated: TermTable | None = None
    placement: WorkingPlacement | None = None

    @property
    def observable_count(self) -> int:
        """The number of the user's observables."""
        return len(self.constants) - len(self.derivatives)

    @property
    def has_matrix(self) -> bool:
        """Whether some term is a matrix."""
        return any(isinstance(other.form, MatrixTerm) for other in self.others.values())

    @functools.cached_property
    def bit_terms(self) -> dict[int, BitTerm]:
        """The other terms that are functions of bits, by row."""
        return {t: o.form for t, o in self.others.items() if isinstance(o.form, BitTerm)}

    @functools.cached_property
    def columns(self) -> dict[int, list[int]]:
        """For each of the other terms, the places of its wires among all."""
        column = {wire: i for i, wire in enumerate(self.wires)}
        return {t: [column[wire] for wire in other.wires] for t, other in self.others.items()}

    @functools.cached_property
    def turned(self) -> frozenset[cirq.Qid]:
        """The wires on which some term is not diagonal."""
        if self.unrotated is not None:
            gates = (gate for rotation in self.rotations for _, gate in rotation.gates)
            return self.unrotated.turned.union(*(gate.qubits for gate in gates))
        columns = np.flatnonzero(((self.letters == X) | (self.letters == Y)).any(axis=0))
        of_matrices = (o.wires for o in self.others.values() if isinstance(o.form, MatrixTerm))
        return frozenset(self.wires[i] for i in columns).union(*of_matrices)

    @functools.cached_property
    def term_variances(self) -> np.ndarray:
        """A guess, before any shot, at what each term adds to each sum's variance."""
        variances = self.weights**2
        for term, form in self.bit_terms.items():
            # Times the ancilla's Z, even a constant varies.
            variances[term] *= form.variance() or (self.ancilla * form.bounds()[0] ** 2)
        return variances

    @property
    def support(self) -> np.ndarray:
        """One row a term: nonzero on the wires whose state, before any rotation, it depends on."""
        return self.letters if self.supports is None else self.supports

    def terms_in(self, cone: int) -> np.ndarray:
        """The rows of the terms that depend on some wire in a mask."""
        columns = [i for i in range(len(self.wires)) if cone >> i & 1]
        return np.flatnonzero(self.support[:, columns].any(axis=1))

    def placed(self, placement: WorkingPlacement) -> TermTable:
        """On the device qubits where the user's end. Wires and terms keep their order."""

        def moved(wires: tuple[cirq.Qid, ...]) -> tuple[cirq.Qid, ...]:
            return tuple(placement.final[wire] for wire in wires)

        others = {row: OtherTerm(each.form, moved(each.wires)) for row, each in self.others.items()}
        return dataclasses.replace(
            self, wires=moved(self.wires), others=others, placement=placement
        )

    def name_of(self, wire: cirq.Qid) -> str:
        """A wire in a message: the user's own qubit, and where it is read if that was chosen."""
        own = self.placement.read_on(wire) if self.placement else None
        return str(wire) if own is None else f"{own} on {wire}"

    def with_ancilla(self, ancilla: cirq.Qid) -> TermTable:
        """The same sums, with every term multiplied by Z on `ancilla`."""
        letters = np.pad(self.letters, ((0, 0), (0, 1)), constant_values=Z)
        return dataclasses.replace(
            self, wires=(*self.wires, ancilla), letters=letters, ancilla=True
        )


NO_TERMS = TermTable((), np.zeros((0, 0), np.int8), np.zeros((0, 0)), np.zeros(0), {})
"""The table of a call that has no observable."""

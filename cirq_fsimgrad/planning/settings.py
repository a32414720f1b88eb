"""The pairs of a circuit and a basis that are worth shots, and what each is read for."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from cirq_fsimgrad.planning.expansion import Expansion
from cirq_fsimgrad.planning.experiment import BASE, Requests


class Settings:
    """One setting for each variant and each basis that holds a term in the variant's light cone.

    A term outside the cone has the same value in all of a gate's shifted circuits, whose
    coefficients sum to zero. Leaving it out removes its variance and changes no mean.

    Attributes:
        variants: Each setting's variant, ascending.
        bases: Each setting's basis.
        terms: The terms that each setting is read for.
        prior: One row a setting: a guess at the variance of one shot, for each observable.
        coefficients: One row a symbol: the weight of each setting in its derivative.
        is_base: Which settings give the value itself.
    """

    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        observables, replacements = expansion.observables, expansion.experiment.replacements
        by_cone: dict[int, list[tuple[int, np.ndarray, np.ndarray]]] = {}
        rows = []
        for variant in range(BASE, len(replacements)):
            cone = -1 if variant == BASE else expansion.cones[replacements[variant].step]
            if cone not in by_cone:
                by_cone[cone] = self._within(cone)
            rows += [(variant, *row) for row in by_cone[cone]]
        self.variants = np.array([row[0] for row in rows], dtype=int)
        self.bases = np.array([row[1] for row in rows], dtype=int)
        self.terms = [row[2] for row in rows]
        self.prior = np.reshape([row[3] for row in rows], (len(rows), len(observables)))
        self.is_base = self.variants == BASE
        shifted = np.flatnonzero(~self.is_base)
        spread = scipy.sparse.csr_array(
            (np.ones(len(shifted)), (self.variants[shifted], shifted)),
            (len(replacements), len(rows)),
        )
        self.coefficients = expansion.coefficients @ spread

    def __len__(self) -> int:
        return len(self.variants)

    def requests(self, shots: np.ndarray, round: int = 0) -> Requests:
        """A request for each setting that is given shots."""
        chosen = shots > 0
        return Requests(self.variants[chosen], self.bases[chosen], shots[chosen], round)

    def indices(self, requests: Requests) -> np.ndarray:
        """The setting of each request."""
        stride = len(self.expansion.experiment.bases)
        keys = self.variants * stride + self.bases
        return np.searchsorted(keys, requests.variants * stride + requests.bases)

    def _within(self, cone: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each basis with a term in the cone: those terms, and their variance."""
        observables, groups = self.expansion.observables, self.expansion.groups
        columns = [i for i in range(len(observables.qubits)) if cone >> i & 1]
        inside = np.flatnonzero(observables.letters[:, columns].any(axis=1))
        inside = inside[np.argsort(groups[inside], kind="stable")]
        bases, starts = np.unique(groups[inside], return_index=True)
        return [
            (basis, terms, observables.term_variances[terms].sum(axis=0))
            for basis, terms in zip(bases.tolist(), np.split(inside, starts[1:]), strict=False)
        ]

"""Groups terms that one measurement basis can read together."""

from __future__ import annotations

import numpy as np

from cirq_fsimgrad.planning.observables import LETTERS, Observables, X, Y, Z


def group_terms(observables: Observables) -> tuple[tuple[str, ...], np.ndarray]:
    """The bases, as a letter a qubit, and the index of each term's basis.

    Two greedy orders are tried. Heaviest first suits molecules; by kind of letter finds the
    three bases of a Heisenberg model on any lattice. The one that needs fewer shots wins.
    """
    letters = observables.letters
    variances = observables.term_variances.sum(axis=1)
    kinds = sum((letters == letter).any(axis=1) << letter for letter in (X, Y, Z))
    orders = np.argsort(-variances, kind="stable"), np.lexsort((-variances, kinds))
    bases, groups = min(
        (_greedy(letters, order) for order in orders),
        key=lambda found: np.sqrt(np.bincount(found[1], variances)).sum(),
    )
    return tuple("".join(LETTERS[letter or Z] for letter in basis) for basis in bases), groups


def _greedy(letters: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bases = np.zeros_like(letters)
    groups = np.zeros(len(letters), dtype=int)
    count = 0
    for term in order:
        support = np.flatnonzero(letters[term])
        wanted, held = letters[term, support], bases[: count + 1, support]
        groups[term] = group = ((held == 0) | (held == wanted)).all(axis=1).argmax()
        bases[group, support] = wanted
        count = max(count, group + 1)
    return bases[:count], groups

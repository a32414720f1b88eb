"""The `csa` method: the generator as a sum of commuting terms that square to the identity."""

import numpy as np

from cirq_fsimgrad.rules import ordering
from cirq_fsimgrad.rules.pairs import Pair, involution
from cirq_fsimgrad.rules.paulis import walsh
from cirq_fsimgrad.rules.spectrum import Spectrum, cluster


def pairs(spectrum: Spectrum) -> list[Pair]:
    """One pair of shifts for each term."""
    weights, signs = terms(spectrum)
    if spectrum.conjugates is not None:
        weights, signs = _halved(weights, signs, spectrum.values, spectrum.conjugates)
    return [involution(w, s, spectrum.basis) for w, s in zip(weights, signs, strict=True)]


def terms(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Weights (K,) and signs (K, d) that give the eigenvalues, up to a constant.

    Two levels make one term whatever their multiplicities. Otherwise each term is a Z string.
    """
    if len(spectrum.levels) == 2:
        return np.ones(1), spectrum.levels[spectrum.level_index][None]
    order, masks, weights = ordering.z_strings(spectrum.values)
    return weights, walsh(len(order))[masks][:, np.argsort(order)]


def _halved(
    weights: np.ndarray, signs: np.ndarray, values: np.ndarray, conjugates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fewer terms with the same imaginary part, which is all that real wave functions feel.

    On the plane of an eigenvector and its conjugate, a term is ±Y, or the identity, which is real.
    So one term can take the values -1, 0 and 1 there, and stand for two terms of equal weight.
    """
    upper = np.flatnonzero(values > values[conjugates])
    signs = np.sign(weights)[:, None] * signs[:, upper]
    sizes, index = cluster(np.abs(weights))
    merged: dict[tuple[int, ...], float] = {}
    for k, size in enumerate(sizes):
        # Of n terms of this size, a surplus of s are positive on each plane. Deal it out in twos.
        surplus = signs[index == k].sum(axis=0).astype(int)
        while (largest := np.abs(surplus).max()) > 0:
            share = 2 - largest % 2
            pattern = np.sign(surplus)
            surplus -= share * pattern
            lead = pattern[np.flatnonzero(pattern)[0]]
            key = tuple((lead * pattern).tolist())
            merged[key] = merged.get(key, 0.0) + lead * share * size
    merged = {key: weight for key, weight in merged.items() if abs(weight) > ordering.NEGLIGIBLE}
    patterns = np.array(list(merged))
    halved = np.ones((len(patterns), len(values)))
    halved[:, upper] = np.where(patterns, patterns, 1)
    halved[:, conjugates[upper]] = np.where(patterns, -patterns, 1)
    return np.array(list(merged.values())), halved

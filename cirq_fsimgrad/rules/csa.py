"""The `csa` method: the generator as a sum of commuting terms that square to the identity."""

import numpy as np

from cirq_fsimgrad.rules import ordering
from cirq_fsimgrad.rules.pairs import ShiftPair, involution
from cirq_fsimgrad.rules.paulis import walsh
from cirq_fsimgrad.rules.spectrum import Spectrum, cluster


def pairs(spectrum: Spectrum) -> list[ShiftPair]:
    """Returns one shift pair for each commuting term."""
    weights, signs = terms(spectrum)
    if spectrum.conjugates is not None:
        weights, signs = _halved(weights, signs, spectrum.values, spectrum.conjugates)
    return [involution(w, s, spectrum.basis) for w, s in zip(weights, signs, strict=True)]


def terms(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Returns weights (K,) and signs (K, d) whose product is the eigenvalues, up to a constant.

    A spectrum with two levels is a single term, whatever their multiplicities. Otherwise each row
    of signs is the diagonal of a Z string, in the order of the eigenvectors.
    """
    if len(spectrum.levels) == 2:
        return np.ones(1), spectrum.levels[spectrum.level_index][None]
    order, masks, weights = ordering.z_strings(spectrum.values)
    return weights, walsh(len(order))[masks][:, np.argsort(order)]


def _halved(
    weights: np.ndarray, signs: np.ndarray, values: np.ndarray, conjugates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merges terms, keeping only the imaginary part of their sum unchanged.

    That part alone contributes to the derivative for real wave functions. On the plane of an
    eigenvector and its conjugate, a term is either ±Y or ±I, and I is real. So the imaginary part
    of one term can be -Y, 0 or Y there, and it can replace two terms of equal weight.
    """
    upper = np.flatnonzero(values > values[conjugates])
    signs = np.sign(weights)[:, None] * signs[:, upper]
    sizes, index = cluster(np.abs(weights))
    merged: dict[tuple[int, ...], float] = {}
    for k, size in enumerate(sizes):
        # On each plane, count the positive terms of this size minus the negative ones. Each merged
        # term then accounts for two of that surplus, or for one if the largest surplus is odd.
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
    kernel = np.flatnonzero(conjugates == np.arange(len(values)))
    if len(values) == 4 and kernel.tolist() in ([0, 3], [1, 2]):
        # Opposite signs make a Givens rotation's shifts differ from it by one-qubit gates only.
        # Equal signs would add a ZZ interaction, and so a native gate.
        halved[:, kernel[1]] = -1
    return np.array(list(merged.values())), halved

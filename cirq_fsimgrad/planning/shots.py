"""The split of one gradient's shots among its readings."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from cirq_fsimgrad.planning.expansion import Expansion
from cirq_fsimgrad.planning.experiment import MIN_SHOTS

_VALUE_SHARE = 0.1
"""The value gets the shots of an average shifted circuit, but no more of the total than this."""

_PILOT_SHARE = 0.1
_PILOT_SHOTS = 20


def split_budget(expansion: Expansion, total: int) -> np.ndarray:
    """Spends `total` in proportion to the rules' and the observables' coefficients.

    That minimises the summed variance of the gradient if every term has unit variance.
    """
    readings = expansion.readings
    load = readings.total(_squared_slopes(expansion).sum(axis=0) * readings.prior)
    return apportion(_with_value_share(expansion, np.sqrt(load)), total)


def shots_for_precision(
    expansion: Expansion, variances: np.ndarray, precision: float
) -> np.ndarray:
    """The fewest shots, not rounded, that bring every derivative's standard error to `precision`.

    At the optimum, a reading's shots go as the root of its variance summed over the derivatives
    with some multipliers. Those are found by raising the ones whose error is too large. With no
    symbol to differentiate, the precision is that of the values.

    Args:
        expansion: The gradient.
        variances: For each mean, the variance of one shot.
        precision: The standard error.
    """
    readings, squares = expansion.readings, _squared_slopes(expansion)
    if len(readings) and not squares.shape[0]:
        roots = np.sqrt(np.maximum.reduceat(variances, readings.starts[:-1]))
        return roots * roots.sum() / precision**2
    if not (squares @ variances).any():
        return np.zeros(len(readings))
    multipliers = np.ones(squares.shape[0])
    transposed = squares.T.tocsr()
    for _ in range(40):
        shots = np.sqrt(readings.total(variances * (transposed @ multipliers)))
        reached = squares @ (variances / np.where(shots > 0, shots, 1)[readings.owners])
        multipliers *= reached / reached.max()
        multipliers = np.maximum(multipliers / multipliers.max(), 1e-30)
    return _with_value_share(expansion, shots * reached.max() / precision**2)


def pilot_shots(expected: np.ndarray, budget: int | None) -> np.ndarray:
    """The first round under `precision=`: enough to learn each variance."""
    shots = np.maximum(np.ceil(_PILOT_SHARE * expected), _PILOT_SHOTS).astype(int)
    return shots if budget is None or shots.sum() <= budget else apportion(shots, budget)


def apportion(weights: np.ndarray, total: int) -> np.ndarray:
    """Whole shots that sum to `total` and follow `weights`, with at least `MIN_SHOTS` each."""
    weights = np.maximum(weights, 1e-300)  # Squares of tiny coefficients underflow.
    exact = np.full(len(weights), float(MIN_SHOTS))
    free = np.ones(len(weights), dtype=bool)
    while free.any():
        spare = total - MIN_SHOTS * np.count_nonzero(~free)
        exact[free] = spare * (weights[free] / weights[free].sum())
        if not (starved := exact < MIN_SHOTS).any():
            break
        exact[starved], free[starved] = MIN_SHOTS, False
    shots = exact.astype(int)
    if len(shots):
        shots[np.argsort(shots - exact, kind="stable")[: max(total - shots.sum(), 0)]] += 1
    return shots


def _squared_slopes(expansion: Expansion) -> scipy.sparse.csr_array:
    """One row a derivative: the square of each mean's weight in it."""
    return expansion.estimator.matrix[expansion.table.observable_count :].power(2)


def _with_value_share(expansion: Expansion, weights: np.ndarray) -> np.ndarray:
    readings, circuits = expansion.readings, len(expansion.variants) - 1
    share = min(1 / max(circuits, 1), _VALUE_SHARE / (1 - _VALUE_SHARE)) * weights.sum() or 1
    is_base = readings.variants == 0
    of_values = readings.sums < expansion.table.observable_count
    roots = np.sqrt(readings.total(readings.prior * of_values)[is_base])
    if roots.any():
        weights[is_base] = np.maximum(weights[is_base], share * roots / roots.sum())
    return weights

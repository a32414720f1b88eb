"""The split of shots among settings."""

from __future__ import annotations

import numpy as np

from cirq_fsimgrad.planning.experiment import MIN_SHOTS
from cirq_fsimgrad.planning.settings import Settings

_VALUE_SHARE = 0.1
"""The value gets the shots of an average shifted circuit, but no more of the total than this."""

_PILOT_SHARE = 0.1
_PILOT_SHOTS = 20


def split_budget(settings: Settings, total: int) -> np.ndarray:
    """Spends `total` in proportion to the rules' and the observables' coefficients.

    That minimises the summed variance of the gradient if every term has unit variance.
    """
    if total < MIN_SHOTS * len(settings):
        raise ValueError(
            f"shots={total} is too small a budget: this gradient has {len(settings)} circuits, "
            f"counting measurement bases, and needs {MIN_SHOTS} shots of each for its error bars. "
            f"Raise shots to at least {MIN_SHOTS * len(settings)}, or narrow wrt."
        )
    load = settings.coefficients.power(2).sum(axis=0) * settings.prior.sum(axis=1)
    return apportion(_with_value_share(settings, np.sqrt(load)), total)


def shots_for_precision(settings: Settings, variances: np.ndarray, precision: float) -> np.ndarray:
    """The fewest shots, not rounded, that bring every component's standard error to `precision`.

    At the optimum, a setting's shots go as the root of its variance summed over the components
    with some multipliers. Those are found by raising the ones whose error is too large.
    """
    squares = settings.coefficients.power(2)
    if not squares.nnz:
        roots = np.sqrt(variances.max(axis=1))
        return roots * roots.sum() / precision**2
    multipliers = np.ones((squares.shape[0], variances.shape[1]))
    for _ in range(40):
        shots = np.sqrt((variances * (squares.T @ multipliers)).sum(axis=1))
        reached = squares @ (variances / np.where(shots > 0, shots, 1)[:, None])
        multipliers *= reached / reached.max()
        multipliers = np.maximum(multipliers / multipliers.max(), 1e-30)
    return _with_value_share(settings, shots * reached.max() / precision**2)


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


def _with_value_share(settings: Settings, weights: np.ndarray) -> np.ndarray:
    circuits = len(settings.expansion.experiment.replacements)
    share = min(1 / circuits, _VALUE_SHARE / (1 - _VALUE_SHARE)) * weights.sum() if circuits else 1
    roots = np.sqrt(settings.prior[settings.is_base].sum(axis=1))
    weights[settings.is_base] = share * roots / roots.sum()
    return weights

"""The two optimisers behind `minimize`. Each calls `evaluate` and says why it stopped."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.optimize

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]


def lbfgs(evaluate: Evaluate, start: np.ndarray, bounds: np.ndarray) -> tuple[bool, str]:
    """SciPy's L-BFGS-B, with tolerances fit for gradients that are exact to rounding."""
    options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 10**9, "maxfun": 10**9}
    found = scipy.optimize.minimize(
        evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    if found.success:
        return True, "converged"
    return (
        False,
        "the line search could go no lower, which on a single-precision simulator is normal",
    )


def adam(
    evaluate: Evaluate, start: np.ndarray, bounds: np.ndarray, steps: int, learning_rate: float
) -> tuple[bool, str]:
    """Adam, projected on the bounds.

    It never compares values, so shot noise cannot stall it. Its rate falls along a cosine, so the
    last steps average the noise out instead of following it.
    """
    x, mean, square = start, np.zeros_like(start), np.zeros_like(start)
    for step in range(1, steps + 1):
        _, gradient = evaluate(x)
        mean += 0.3 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        size = np.sqrt(square / (1 - 0.99**step))
        direction = mean / (1 - 0.7**step) / np.where(size > 0, size, 1)
        rate = learning_rate * (1 + np.cos(np.pi * (step - 1) / steps)) / 2
        x = np.clip(x - rate * direction, *bounds.T)
    return False, "spent the shot budget"

"""Averages the copies of each mean."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.sparse

from cirq_fsimgrad.estimation.estimator import Estimator


def averaged(inner: Estimator, copies: np.ndarray) -> Estimator:
    """Gives `inner` the averages. `copies` holds the means' indices by group, member and mean."""
    flat = copies.reshape(-1, copies.shape[-1])
    places = np.tile(np.arange(flat.shape[1]), len(flat)), flat.ravel()
    weights = np.full(flat.size, 1 / len(flat))
    mean = scipy.sparse.csr_array((weights, places), (flat.shape[1], flat.size))
    guess = inner.planning_slopes @ mean
    return dataclasses.replace(inner, matrix=inner.matrix @ mean, guessed_slopes=guess)

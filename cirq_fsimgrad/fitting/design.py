"""Chooses the circuits that will teach the most about each pair, given what is known so far."""

import itertools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_fsimgrad.calibration.angles import angles_of
from cirq_fsimgrad.fitting import model
from cirq_fsimgrad.fitting.estimate import PairFit


class Round(NamedTuple):
    """One sweep: its greatest depth, its number of points and its share of the shots in percent."""

    max_depth: int
    points: int
    percent: int


ROUNDS = (Round(1, 24, 8), Round(3, 12, 8), Round(9, 12, 14), Round(25, 12, 35), Round(30, 12, 35))

# PhasedXZ exponents (x, z, axis phase): nothing, a flip, and a quarter turn about X or Y.
_NOTHING, _FLIP, _ABOUT_X, _ABOUT_Y = (0, 0, 0), (1, 0, 0), (0.5, 0, 0), (0.5, 0, 0.5)
_ENDS = np.array(list(itertools.product((_NOTHING, _FLIP, _ABOUT_X, _ABOUT_Y), repeat=2)))


def choose_settings(
    fits: Sequence[PairFit], stage: Round, repetitions: int
) -> list[model.Settings]:
    """Each pair's settings for one round. They share a depth, so as to fit in one circuit."""
    if stage is ROUNDS[0]:
        return [_first_settings()] * len(fits)
    depth = _next_depth(fits, stage)
    return [_next_settings(fit, depth, stage.points, repetitions) for fit in fits]


def _first_settings() -> model.Settings:
    """Single gates, in enough bases to find any of the five angles and the readout errors."""
    classical = [(a, b) for a in (_NOTHING, _FLIP) for b in (_NOTHING, _FLIP)]
    idle = (_NOTHING, _NOTHING)
    state: Sequence[Sequence[float]]
    ends: list[tuple[Sequence[Sequence[float]], ...]] = [(state, idle) for state in classical]
    # One qubit in superposition, and the phase sought on each qubit in turn.
    for other, basis in itertools.product((_NOTHING, _FLIP), (_ABOUT_X, _ABOUT_Y)):
        for state in ((_ABOUT_Y, other), (other, _ABOUT_Y)):
            ends += [(state, (basis, _NOTHING)), (state, (_NOTHING, basis))]
    for state in ((_ABOUT_Y, _ABOUT_Y), (_ABOUT_X, _ABOUT_Y)):
        ends += [(state, idle), (state, (_ABOUT_X, _ABOUT_X))]
    prepare, measure = np.swapaxes(np.array(ends), 0, 1)
    return model.Settings(1, prepare, np.zeros_like(prepare), measure)


def _next_depth(fits: Sequence[PairFit], stage: Round) -> int:
    """How often to repeat the gate on pairs that run together.

    The signal grows with depth until noise takes over, and the present uncertainty must stay
    within one fringe. The last round serves the pair that is known worst; the others, the median.
    """
    errors = [float(np.sqrt(np.linalg.norm(fit.gate_covariance(), 2))) for fit in fits]
    depths = [
        min(stage.max_depth, 1 / max(model.decay_rate(fit.params), 1e-9), 0.5 / error)
        for fit, error in zip(fits, errors, strict=True)
    ]
    last = stage is ROUNDS[-1]
    return max(1, round(depths[int(np.argmax(errors))] if last else statistics.median(depths)))


def _layers(fit: PairFit) -> np.ndarray:
    """Candidate layers to put between the gates.

    Z rotations steer which mix of θ, ζ, γ and φ adds up from cycle to cycle. Flipping both qubits
    as well cancels ζ and γ, and makes χ add up. The angles start from the one that undoes ζ.
    """
    angles = angles_of(model.gate_unitary(fit.params, fit.ideal_unitary), fit.ideal)
    undo = -2 * angles.zeta / np.pi * np.cos(angles.theta) ** 2
    return np.array(
        [
            [(flip, common + difference + undo * (1 - flip), 0), (flip, common, 0)]
            for flip, common in ((0, 0), (0, 0.382), (1, 0))
            for difference in np.arange(-1, 1, 0.25)
        ]
    )


def _next_settings(fit: PairFit, depth: int, points: int, repetitions: int) -> model.Settings:
    """Picks settings one at a time, each the one that most lowers the gate's variance."""
    layers = _layers(fit)
    pool = model.Settings(depth, _ENDS[:, None, None], layers[None, :, None], _ENDS[None, None, :])
    chances, slopes = model.with_derivatives(
        lambda params: model.probabilities(params, fit.ideal_unitary, pool), fit.params
    )
    # The floor keeps the choice off dark fringes, which hide the sign of an error.
    scores = slopes * np.sqrt(repetitions / (chances[..., None] + 0.02))
    scores = scores.reshape(-1, model.SIZE)
    information, chosen = fit.information.copy(), []
    for _ in range(points):
        moves = scores @ np.linalg.inv(information)
        gains = np.sum(moves[:, model.GATE] ** 2, axis=1) / (
            1 + np.einsum("ij,ij->i", moves, scores)
        )
        best = int(np.argmax(gains.reshape(-1, 4).sum(axis=1)))
        rows = scores[4 * best : 4 * best + 4]
        information += rows.T @ rows
        chosen.append(best)
    prepare, between, measure = np.unravel_index(chosen, chances.shape[:-1])
    return model.Settings(depth, _ENDS[prepare], layers[between], _ENDS[measure])

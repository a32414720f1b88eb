"""Solving the sine equations of `cartan` numerically, however unequal the gaps are.

Least squares from a random start stalls once two levels are close. So the equations are solved for
gaps of similar size, and that solution is followed as the gaps shrink to the real ones.
"""

import numpy as np

_ACCURACY = 2e-12
_ROUNDING = 2e-14


def solve(gaps: np.ndarray, count: int, starts: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Weights (count,) and phases (count, levels) for gaps that sum to 1, or None. Seeded."""
    rng = np.random.default_rng(0)
    equations = _Equations(len(gaps), int(gaps.argmax()))
    for _ in range(starts):
        if (point := _follow(equations, gaps, count, rng)) is not None:
            return np.exp(point[-1]), equations.phases(point).T
    return None


class _Equations:
    """The equations and unknowns taken gap by gap, so that each can be scaled to its gap.

    A point has a column for each pair. Its last row is the logarithm of the weight, and the others
    are the phase's rise across each gap but the widest, which takes what is left of π/2.
    """

    def __init__(self, gaps: int, widest: int) -> None:
        level = np.arange(gaps + 1)[:, None]
        self.free = np.delete(np.arange(gaps), widest)
        self._climb = 1.0 * (level > self.free) - (level > widest)
        self._rest = (level > widest) * np.pi / 2
        self._i, self._j = np.triu_indices(gaps + 1, 1)

    def phases(self, point: np.ndarray) -> np.ndarray:
        return self._rest + self._climb @ point[:-1]

    def _residual(self, point: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        z = _differences(np.exp(1j * self.phases(point)))
        residual = ((z.conj() * np.exp(point[-1])) @ z.T).imag
        residual[0, 1:] -= gaps
        # Scaled up to a tiny gap, mere rounding would drown the errors that are left elsewhere.
        residual -= np.clip(residual, -_ROUNDING, _ROUNDING)
        return residual[self._i, self._j]

    def _linearised(
        self, point: np.ndarray, gaps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scaled Jacobian, and the scales of its rows and of its columns."""
        i, j, weights = self._i, self._j, np.exp(point[-1])
        turns = np.exp(1j * self.phases(point))
        z = _differences(turns)
        sizes = np.maximum(np.abs(z) @ weights, np.append(1, gaps))
        rows = 1 / np.minimum(sizes[i], sizes[j])
        columns = np.ones_like(point)
        columns[:-1] = np.sqrt(np.minimum(1, sizes[1 + self.free, None] / weights))
        dz = _differences(1j * turns[:, None] * self._climb[:, :, None])
        by_rise = (dz[i].conj() * z[j, None] + z[i, None].conj() * dz[j]).imag
        by_weight = (z[i].conj() * z[j]).imag[:, None]
        jacobian = np.concatenate([by_rise, by_weight], axis=1) * (weights * columns)
        return jacobian.reshape(len(i), -1) * rows[:, None], rows, columns

    def refine(self, point: np.ndarray, gaps: np.ndarray, final: bool) -> np.ndarray | None:
        """Levenberg-Marquardt, rescaled at every step. Rough unless `final`; None if it stalls."""
        residual = self._residual(point, gaps)
        damping, history = 0.1, []
        for _ in range(100 if final else 50):
            jacobian, rows, columns = self._linearised(point, gaps)
            error = np.linalg.norm(rows * residual)
            if np.abs(residual).max() <= _ACCURACY or (not final and error < 1e-4):
                return point
            history.append(error)
            if len(history) > 16 and error > 0.8 * history[-12]:
                return None
            # The normal equations would square a condition number that is already large.
            left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
            pull = singular * ((rows * residual) @ left)
            for _ in range(10):
                step = (pull / (singular**2 + damping * error**2)) @ right
                trial = point - np.clip(step.reshape(point.shape) * columns, -2, 2)
                trial_residual = self._residual(trial, gaps)
                if np.linalg.norm(rows * trial_residual) < error:
                    point, residual, damping = trial, trial_residual, damping / 4
                    break
                damping *= 5
            else:
                return None
        return None


def _differences(rows: np.ndarray) -> np.ndarray:
    """The first row, and then each row less the one before."""
    result = rows.copy()
    result[1:] -= rows[:-1]
    return result


def _follow(
    equations: _Equations, gaps: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray | None:
    """One attempt: from random gaps of similar size (progress 0) to the real ones (progress 1)."""
    even = rng.uniform(0.3, 1, len(gaps))
    narrowest = gaps.min()
    together = rng.random() < 0.3

    def gaps_at(progress: float) -> np.ndarray:
        if together:
            widths = gaps**progress * even ** (1 - progress)
        else:  # Each gap stops shrinking when it reaches its real size.
            widths = np.maximum(gaps, even * narrowest**progress)
        return widths / widths.sum()

    start = gaps_at(0)
    weights = rng.dirichlet(np.full(count, 4.0))
    widths = start[equations.free, None]
    noise = rng.normal(size=(len(widths), count)) * np.minimum(1, widths / weights)
    point = equations.refine(np.vstack([widths * np.pi / 2 + noise, np.log(weights)]), start, False)
    progress, stride, setbacks = 0.0, 1 / (1 - np.log(narrowest)), 0
    while point is not None and progress < 1:
        goal = min(1.0, progress + stride)
        if (moved := equations.refine(point, gaps_at(goal), goal == 1)) is not None:
            point, progress = moved, goal
        elif setbacks:
            return None
        else:
            stride, setbacks = stride / 3, 1
    return point

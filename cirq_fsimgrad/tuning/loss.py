"""The number that is minimised, from the results of the sampler."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.linalg

from cirq_fsimgrad.execution.result import GradientResult

LossFunction = Callable[[np.ndarray], tuple[float, npt.ArrayLike]]
"""From the observables' values to the loss, and its derivative by each of them."""


class LossEstimate(NamedTuple):
    """The loss at one point and its derivative by some symbols, with their standard errors."""

    value: float
    value_stderr: float
    gradient: np.ndarray = np.zeros(0)
    stderr: np.ndarray = np.zeros(0)


class Loss:
    """The value of a single observable, and the base of functions of several."""

    def at(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, and its derivative by each observable's value."""
        return float(values[0]), np.ones(1)

    def at_or_none(self, values: np.ndarray) -> tuple[float, np.ndarray] | None:
        """Like `at`, but None outside the loss's domain, where made-up or fitted values may lie."""
        return self.at(values)

    def of_result(self, result: GradientResult) -> LossEstimate:
        """The loss and its gradient, from the sampler's result at one point."""
        gradient, stderr = (np.array([*each.values()]) for each in (result.gradient, result.stderr))
        return LossEstimate(result.value, result.value_stderr, gradient, stderr)

    def of_exact_table(self, table: np.ndarray) -> LossEstimate:
        """Like `of_table`, for entries that have no errors."""
        value, slopes = self.at(table[0])
        return LossEstimate(value, 0.0, table[1:] @ slopes, np.zeros(len(table) - 1))

    def of_table(self, table: np.ndarray, covariances: np.ndarray) -> LossEstimate:
        """The loss and its gradient, from those of the observables by the chain rule.

        Args:
            table: A column for each observable of each circuit: its value, then any derivatives.
            covariances: For each circuit, the covariance of its columns' entries, row by row.
        """
        if not covariances.any():
            return self.of_exact_table(table)
        values, jacobian, count = table[0], table[1:], table.shape[1] // len(covariances)
        of_values = scipy.linalg.block_diag(*covariances[:, :count, :count])
        value, slopes = self.at(values)
        curvature = self._curvature(values, np.sqrt(of_values.diagonal()))
        variances = np.zeros(len(table))
        for circuit, covariance in enumerate(covariances):
            columns = slice(circuit * count, (circuit + 1) * count)
            # Noise in the values also moves the loss's slopes. Where those vanish, that is all.
            rows = np.kron(np.eye(len(table)), slopes[columns])
            rows[1:, :count] = jacobian @ curvature[:, columns]
            variances += np.sum(rows @ covariance * rows, axis=1)
        variances[0] += np.trace(curvature @ of_values @ curvature @ of_values) / 2
        errors = np.sqrt(np.maximum(variances, 0))
        return LossEstimate(value, float(errors[0]), jacobian @ slopes, errors[1:])

    def _curvature(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The second derivatives, by differences. Only error bars rest on them."""
        curvature = np.zeros((len(values), len(values)))
        for i in np.flatnonzero(errors):
            step = np.eye(len(values))[i] * errors[i] / 10
            curvature[:, i] = (self.at(values + step)[1] - self.at(values - step)[1]) / step[i] / 2
        return curvature


@dataclasses.dataclass(frozen=True)
class UserLoss(Loss):
    """A user's function of values, with an axis for a list of circuits and one for observables."""

    function: LossFunction
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        """Tries the function on made-up values, so that a mistake in it costs no shots."""
        if not callable(self.function):
            raise TypeError(
                f"loss must be a function, but is {self.function!r}. {self._expected_form}"
            )
        values = np.random.default_rng(0).uniform(0.2, 0.8, math.prod(self.shape))
        if (here := self.at_or_none(values)) is None:
            return
        value, slopes = here
        for i, unit in enumerate(np.eye(len(values))):
            ends = [self.at_or_none(values + step * unit) for step in (1e-2, -1e-2, 1e-3, -1e-3)]
            if len(found := [end[0] for end in ends if end is not None]) < len(ends):
                continue
            coarse, fine = (found[0] - found[1]) / 2e-2, (found[2] - found[3]) / 2e-3
            rounding = 1e-3 * abs(value)  # In single precision, as PyTorch and JAX may work.
            if abs(fine - slopes[i]) > 10 * abs(coarse - fine) + 0.01 * abs(fine) + rounding:
                raise ValueError(
                    f"loss gives {slopes[i]:.4g} as its derivative by value {i} at {values}, but "
                    f"its own values give {fine:.4g}. Correct its gradient."
                )

    def at(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = self._read(self.function(values.reshape(self.shape).copy()))
        if not np.isfinite([value, *slopes]).all():
            raise ValueError(
                f"loss is not finite at the values {values}: it gives {value} and {slopes}. Make "
                "it finite wherever the values can fall, with their shot noise."
            )
        return value, slopes

    def of_result(self, result: GradientResult) -> LossEstimate:
        rows = [result.value, *result.gradient.values()]
        table = np.reshape(rows, (len(rows), -1))
        if np.any(result.value_stderr) or np.any([*result.stderr.values()]):
            return self.of_table(table, np.array(result.covariance, ndmin=3))
        return self.of_exact_table(table)

    def at_or_none(self, values: np.ndarray) -> tuple[float, np.ndarray] | None:
        try:
            with np.errstate(all="ignore"):
                answer = self.function(values.reshape(self.shape).copy())
        except (IndexError, TypeError) as error:
            error.add_note(self._expected_form)
            raise
        except Exception:  # The user's code may refuse values in any way.
            return None
        value, slopes = self._read(answer, real=False)
        return (value, slopes) if np.isfinite([value, *slopes]).all() else None

    def _read(self, answer: object, *, real: bool = True) -> tuple[float, np.ndarray]:
        try:
            value, slopes = (np.asarray(each, dtype=complex) for each in answer)  # type: ignore[attr-defined]
            if value.shape or slopes.shape != self.shape:
                raise ValueError
        except (TypeError, ValueError):
            raise TypeError(f"loss returned {answer!r}. {self._expected_form}") from None
        if value.imag or slopes.imag.any():
            if real:
                raise TypeError(
                    f"loss returned {answer!r}, which is not real. {self._expected_form}"
                )
            return np.nan, slopes.real.ravel()
        return float(value.real), slopes.real.ravel()

    @property
    def _expected_form(self) -> str:
        return (
            f"loss takes an array of the {math.prod(self.shape)} observables' values, with shape "
            f"{self.shape}, and returns a pair: a number, and its derivative by each value."
        )

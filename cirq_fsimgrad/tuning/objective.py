"""An expectation value as a plain function of an array."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import cirq
import numpy as np
import numpy.typing as npt
import sympy

from cirq_fsimgrad.models.values import Params, listed_names, read_params
from cirq_fsimgrad.observables.parsing import Observable
from cirq_fsimgrad.sampler import GradientSampler


def value_and_gradient(
    sampler: cirq.Sampler,
    circuit: cirq.AbstractCircuit,
    observable: Observable | Iterable[Observable],
    symbols: Iterable[str | sympy.Symbol],
    *,
    fixed: Params = None,
    shots: int | None = None,
    precision: float | None = None,
    assume_real: bool = False,
) -> Callable[[npt.ArrayLike], tuple[Any, np.ndarray]]:
    """A function x -> (value, gradient), as `scipy.optimize.minimize(..., jac=True)` takes.

    For a list of observables it gives their values, and a Jacobian with a row for each.

    Args:
        sampler: A `GradientSampler`, or a sampler to wrap in one.
        circuit: As for `GradientSampler.gradient`, like `observable` and `assume_real`.
        symbols: The symbol that each entry of x stands for.
        fixed: The values of the circuit's other symbols.
        shots: The budget of each call.
        precision: The standard error wanted of each call.
    """
    gradients = as_gradient_sampler(sampler)
    names = listed_names(symbols)
    if len(set(names)) < len(names):
        raise ValueError(f"symbols names a symbol twice: {names}. Give each once.")
    values, formulas = read_params(fixed)
    others = {name: v for name, v in (values | formulas).items() if name not in names}

    def evaluate(x: npt.ArrayLike) -> tuple[Any, np.ndarray]:
        point = np.asarray(x)
        if point.shape != (len(names),):
            raise ValueError(
                f"x must have one entry for each of {names}, but has shape {point.shape}."
            )
        params = dict(zip(names, point.tolist(), strict=True)) | others
        result = gradients.gradient(
            circuit,
            observable,
            params,
            shots=shots,
            precision=precision,
            wrt=names,
            assume_real=assume_real,
        )
        return result.value, np.array(list(result.gradient.values())).T

    return evaluate


def as_gradient_sampler(sampler: cirq.Sampler) -> GradientSampler:
    """`sampler`, wrapped if it is not a `GradientSampler` yet."""
    return sampler if isinstance(sampler, GradientSampler) else GradientSampler(sampler)

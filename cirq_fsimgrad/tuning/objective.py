"""An expectation value as a plain function of an array."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cirq
import numpy as np
import numpy.typing as npt
import sympy

from cirq_fsimgrad.models.values import Params, listed_names, read_params
from cirq_fsimgrad.observables.parsing import Observable, is_single
from cirq_fsimgrad.pickling import PicklesAnything
from cirq_fsimgrad.planning.entries import points_of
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

    For a list of observables it gives their values, and a Jacobian with a row for each. The
    function can be pickled.

    Args:
        sampler: A `GradientSampler`, or a sampler to wrap in one.
        circuit: One circuit, not a batch.
        observable: As for `GradientSampler.gradient`, like `assume_real`.
        symbols: The symbol that each entry of x stands for.
        fixed: One value or formula for each of the circuit's other symbols.
        shots: The budget of each call.
        precision: The standard error wanted of each call.
    """
    gradient_sampler = as_gradient_sampler(sampler)
    refuse_batch("value_and_gradient", circuit, "fixed", fixed)
    names = listed_names(symbols)
    if len(set(names)) < len(names):
        raise ValueError(f"symbols names a symbol twice: {names}. Give each once.")
    values, formulas = read_params(fixed)
    others = {name: v for name, v in (values | formulas).items() if name not in names}
    if isinstance(observable, Iterator) and not is_single(observable):
        observable = list(observable)  # It would last for only one call.
    return ValueAndGradient(
        gradient_sampler, circuit, observable, names, others, shots, precision, assume_real
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ValueAndGradient(PicklesAnything):
    """The function that `value_and_gradient` returns."""

    sampler: GradientSampler
    circuit: cirq.AbstractCircuit
    observable: Observable | Iterable[Observable]
    names: list[str]
    fixed: dict[str, Any]
    shots: int | None
    precision: float | None
    assume_real: bool

    def __call__(self, x: npt.ArrayLike) -> tuple[Any, np.ndarray]:
        point = np.asarray(x)
        if point.shape != (len(self.names),):
            raise ValueError(
                f"x must have one entry for each of {self.names}, but has shape {point.shape}."
            )
        params = dict(zip(self.names, point.tolist(), strict=True)) | self.fixed
        refuse_batch("value_and_gradient", self.circuit, "x", params)
        result = self.sampler.gradient(
            self.circuit,
            self.observable,
            params,
            shots=self.shots,
            precision=self.precision,
            wrt=self.names,
            assume_real=self.assume_real,
        )
        return result.value, np.array([result.gradient[name] for name in self.names]).T


def as_gradient_sampler(sampler: cirq.Sampler) -> GradientSampler:
    """`sampler`, wrapped if it is not a `GradientSampler` yet."""
    return sampler if isinstance(sampler, GradientSampler) else GradientSampler(sampler)


def refuse_batch(function: str, circuit: object, argument: str, params: object) -> None:
    """Refuses several circuits, or several points in the argument of that name."""
    cure = f"For a batch, call {function} once for each."
    if not isinstance(circuit, cirq.AbstractCircuit):
        kind = type(circuit).__name__
        raise TypeError(f"{function} takes one cirq.Circuit, not a {kind}. {cure}")
    if points_of(params) is not None:
        raise TypeError(
            f"{function} takes one point, so {argument} must give each symbol one real number, and"
            f" not be a list or a sweep or hold an array. {cure}"
        )

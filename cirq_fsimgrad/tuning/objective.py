"""An expectation value as a plain function of an array."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cirq
import numpy as np
import numpy.typing as npt
import sympy

from cirq_fsimgrad.execution.compiled_function import CompiledFunction
from cirq_fsimgrad.execution.entries import points_of
from cirq_fsimgrad.execution.memo import Memo
from cirq_fsimgrad.execution.result import GradientResult
from cirq_fsimgrad.models.values import Params, listed_names, read_params
from cirq_fsimgrad.observables.parsing import Observable, is_single
from cirq_fsimgrad.pickling import PicklesAnything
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
    function can be pickled. On the built-in simulator, it compiles the circuit once.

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

    def __post_init__(self) -> None:
        exact = self.shots is None and self.precision is None and not self.assume_real
        plain = type(self.sampler).gradient is GradientSampler.gradient
        # Its own compiler, so that several functions can share a sampler and stay compiled.
        compiler = self.sampler._pipeline.new_compiler(Memo()) if exact and plain else None
        numbers, formulas = read_params(self.fixed)
        vars(self).update(
            _compiled=compiler and CompiledFunction(compiler, self.names, numbers, formulas)
        )

    def __call__(self, x: npt.ArrayLike) -> tuple[Any, np.ndarray]:
        """The values, of shape (B, K), and the derivatives, of shape (B, K, P).

        There are B points, K observables and P symbols. One point has no axis B, and one observable
        that is not in a list has no axis K.
        """
        if found := self._by_compiled(x):
            return found
        result = self._result(x, self.names)
        return result.value, _slopes(result)

    def values(self, x: npt.ArrayLike) -> Any:
        """The values alone, which takes no shifted circuit and no backward pass."""
        found = self._by_compiled(x, np.zeros(len(self.names), bool))
        return found[0] if found else self._result(x, []).value

    def weighted_gradient(
        self, x: npt.ArrayLike, weights: npt.ArrayLike, wanted: npt.ArrayLike | None = None
    ) -> np.ndarray:
        """The gradient of Σ weights·values: a vector-Jacobian product, with the shape of x.

        Args:
            x: One point, or a row for each.
            weights: Has the shape of `values(x)`.
            wanted: For each symbol, whether its derivative is needed. The others may be left 0.
        """
        chosen = np.ones(len(self.names), bool) if wanted is None else np.asarray(wanted, bool)
        if found := self._by_compiled(x, chosen, weights):
            return found[1]
        gradient = np.zeros(np.shape(x))
        products = np.expand_dims(weights, -1) * self.jacobian(x, chosen)
        gradient[..., chosen] = products.sum(
            axis=tuple(range(gradient.ndim - 1, products.ndim - 1))
        )
        return gradient

    def jacobian(self, x: npt.ArrayLike, wanted: np.ndarray) -> np.ndarray:
        """The derivatives of `values(x)` by the `wanted` symbols, along a last axis."""
        if wanted.any() and (found := self._by_compiled(x, wanted)):
            return found[1][..., wanted]
        return _slopes(self._result(x, np.array(self.names)[wanted].tolist()))

    def _by_compiled(
        self, x: npt.ArrayLike, wanted: np.ndarray | None = None, weights: Any = None
    ) -> tuple[Any, np.ndarray] | None:
        compiled: CompiledFunction | None = vars(self).get("_compiled")
        if compiled is None:
            return None
        progress = self.sampler._progress("gradient")
        return compiled(self.circuit, self.observable, np.asarray(x), wanted, weights, progress)

    def _result(self, x: npt.ArrayLike, wrt: list[str]) -> GradientResult:
        points = np.asarray(x)
        if points.ndim not in (1, 2) or points.shape[-1] != len(self.names):
            raise ValueError(
                f"x must have one entry for each of {self.names}, or a row of them for each point, "
                f"but has shape {points.shape}."
            )
        params = dict(zip(self.names, points.T.tolist(), strict=True)) | self.fixed
        return self.sampler.gradient(
            self.circuit,
            self.observable,
            params,
            shots=self.shots,
            precision=self.precision,
            wrt=wrt,
            assume_real=self.assume_real,
        )


def _slopes(result: GradientResult) -> np.ndarray:
    """The derivatives, along a last axis."""
    shape = len(result.gradient), *np.shape(result.value)
    return np.moveaxis(np.reshape(list(result.gradient.values()), shape), 0, -1)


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

"""Sympy expressions and their derivatives, compiled once and then evaluated quickly."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container, Iterable, Mapping

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.checks import real_number

_KINKED = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Min, sympy.Max, sympy.Piecewise)
_STEPPED = (sympy.floor, sympy.ceiling, sympy.Mod)


class DomainError(ValueError):
    """A gate or an expression does not exist at these values, or has no derivative there.

    Attributes:
        names: The symbols whose values may be to blame.
    """

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = frozenset(names)


class Expression:
    """A real number as a function of named parameters. `noun` is what errors call it."""

    def __init__(self, expression: cirq.TParamVal, noun: str = "angle") -> None:
        self._expression, self._noun = expression, noun
        self.names: tuple[str, ...] = ()
        self._factor = 1.0
        self._shape: sympy.Expr | None = None
        if isinstance(expression, sympy.Symbol):
            self.names = (expression.name,)
        elif not (isinstance(expression, sympy.Expr) and expression.free_symbols):
            self._factor = real_number(expression, f"The {noun}")
        else:
            symbols = expression.free_symbols
            self.names = tuple(sorted({symbol.name for symbol in symbols}))
            if expression.is_Mul and len(symbols) == 1:
                factor, rest = expression.as_coeff_Mul()
                if rest.is_Symbol and factor.is_finite:  # The usual case, and much the quickest.
                    self._factor = float(factor)
                    return
                factor, rest = expression.as_independent(*symbols)
                if rest.is_Symbol:
                    self._factor = real_number(factor, f"The factor in the {noun} {expression}")
                    return
            # Expressions that differ only in their symbols' names share one compiled shape.
            self._shape = expression.xreplace({s: _slot(self.names.index(s.name)) for s in symbols})

    def value(self, values: Mapping[str, float]) -> float:
        """The number, at `values`."""
        if self._shape is not None:
            return self._evaluate(None, values)
        return self._factor * values[self.names[0]] if self.names else self._factor

    def partials(self, values: Mapping[str, float], wrt: Container[str]) -> dict[str, float]:
        """The derivative by each of its parameters that is in `wrt`."""
        if self._shape is None:
            return {name: self._factor for name in self.names if name in wrt}
        wanted = [(i, name) for i, name in enumerate(self.names) if name in wrt]
        if _is_kinked(self._shape):
            for slot, name in wanted:
                self._refuse_kink(slot, name, values)
        return {name: self._evaluate(slot, values) for slot, name in wanted}

    def _evaluate(self, slot: int | None, values: Mapping[str, float]) -> float:
        point = {name: values[name] for name in self.names}
        try:
            function = _compile(self._shape, len(point), slot)
            with np.errstate(all="ignore"):
                return real_number(function(*map(np.float64, point.values())), "it")
        except (ValueError, TypeError, NameError, NotImplementedError, ArithmeticError) as error:
            what = "value" if slot is None else f"derivative by {self.names[slot]!r}"
            raise DomainError(
                f"The {self._noun} {self._expression} has no real, finite {what} at {point} "
                f"({error}). Use a differentiable expression, and values inside its domain.",
                self.names,
            ) from None

    def _refuse_kink(self, slot: int, name: str, values: Mapping[str, float]) -> None:
        step = 1e-12 * max(1.0, abs(values[name]))
        for part in (None, slot):
            left, right = (
                self._evaluate(part, {**values, name: values[name] + side})
                for side in (-step, step)
            )
            if abs(left - right) > 1e-6 * max(1.0, abs(left)):
                raise DomainError(
                    f"The {self._noun} {self._expression} is not differentiable at {name} = "
                    f"{values[name]}. Move off that point, or leave {name!r} out of wrt.",
                    self.names,
                )


@functools.cache
def _slot(index: int) -> sympy.Symbol:
    return sympy.Symbol(f"x{index}", real=True)


@functools.lru_cache(maxsize=4096)
def _is_kinked(shape: sympy.Expr) -> bool:
    return shape.has(*_KINKED, *_STEPPED)


@functools.lru_cache(maxsize=16384)
def _compile(shape: sympy.Expr, slots: int, by: int | None) -> Callable[..., complex]:
    if by is not None:
        # Kinks and jumps are refused. Away from them a step is constant, and a delta is zero.
        shape = shape.replace(sympy.Mod, lambda a, b: a - b * sympy.floor(a / b))
        steps = {step: sympy.Dummy(real=True) for step in shape.atoms(*_STEPPED)}
        shape = shape.xreplace(steps).diff(_slot(by)).xreplace({v: k for k, v in steps.items()})
        shape = shape.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
        if shape.has(sympy.Derivative):
            raise NotImplementedError("sympy cannot differentiate it")
    return sympy.lambdify([_slot(i) for i in range(slots)], shape, ["scipy", "numpy"])

"""Sympy expressions and their derivatives, compiled once and then evaluated quickly."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Container, Iterable, Mapping

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.checks import real_number

_KINKED = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Min, sympy.Max, sympy.Piecewise)
_STEPPED = (sympy.floor, sympy.ceiling, sympy.Mod)
_FAILURES = (ValueError, TypeError, NameError, NotImplementedError, ArithmeticError)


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

    def __eq__(self, other: object) -> bool:
        """Whether the two are written alike."""
        return isinstance(other, Expression) and bool(self._expression == other._expression)

    def __hash__(self) -> int:
        return hash(self.names)

    def value(self, values: Mapping[str, float]) -> float:
        """The number, at `values`."""
        if self._shape is not None:
            return self._evaluate((), values)
        return self._factor * values[self.names[0]] if self.names else self._factor

    def partials(self, values: Mapping[str, float], wrt: Container[str]) -> dict[str, float]:
        """The derivative by each of its parameters that is in `wrt`."""
        if self._shape is None:
            return {name: self._factor for name in self.names if name in wrt}
        wanted = [(i, name) for i, name in enumerate(self.names) if name in wrt]
        if _is_kinked(self._shape):
            for slot, name in wanted:
                self._refuse_kink(slot, name, values)
        return {name: self._evaluate((slot,), values) for slot, name in wanted}

    @property
    def factor(self) -> float | None:
        """c, if the expression is c or c times one parameter; otherwise None."""
        return self._factor if self._shape is None else None

    def at_points(self, columns: np.ndarray, wrt: Container[str]) -> np.ndarray:
        """A row of values, and then a row of derivatives by each of its parameters in `wrt`.

        `columns` has a row for each of `names`, and a column for each point.
        """
        parts = [(), *((i,) for i, name in enumerate(self.names) if name in wrt)]
        found = np.empty((len(parts), columns.shape[1]))
        if self._shape is not None and not _is_kinked(self._shape):
            with contextlib.suppress(*_FAILURES), np.errstate(all="ignore"):
                for row, by in zip(found, parts, strict=True):
                    np.copyto(row, _compile(self._shape, len(self.names), by)(*columns))
                if np.isfinite(found).all():
                    return found
        for i, point in enumerate(columns.T.tolist()):  # One by one, with every check.
            values = dict(zip(self.names, point, strict=True))
            found[:, i] = self.value(values), *self.partials(values, wrt).values()
        return found

    def second_partials(
        self, values: Mapping[str, float], wrt: Container[str]
    ) -> dict[tuple[str, str], float]:
        """The second derivatives that are not zero, by each sorted pair of parameters in `wrt`."""
        if self._shape is None:
            return {}
        slots = [i for i, name in enumerate(self.names) if name in wrt]
        pairs = list(itertools.combinations_with_replacement(slots, 2))
        if _is_kinked(self._shape):
            self._refuse_second_order_kink(slots, values)
        found = {(self.names[i], self.names[j]): self._evaluate((i, j), values) for i, j in pairs}
        return {pair: number for pair, number in found.items() if number}

    def _evaluate(self, by: tuple[int, ...], values: Mapping[str, float]) -> float:
        point = {name: values[name] for name in self.names}
        try:
            function = _compile(self._shape, len(point), by)
            with np.errstate(all="ignore"):
                return real_number(function(*map(np.float64, point.values())), "it")
        except _FAILURES as error:
            names = " and ".join(repr(self.names[slot]) for slot in by)
            what = f"derivative by {names}" if by else "value"
            raise DomainError(
                f"The {self._noun} {self._expression} has no real, finite {what} at {point} "
                f"({error}). Use a differentiable expression, and values inside its domain.",
                self.names,
            ) from None

    def _refuse_kink(self, slot: int, name: str, values: Mapping[str, float]) -> None:
        if self._jumps([(), (slot,)], [_nudged(values, {name: side}) for side in (-1, 1)]):
            raise DomainError(
                f"The {self._noun} {self._expression} is not differentiable at {name} = "
                f"{values[name]}. Move off that point, or leave {name!r} out of wrt.",
                self.names,
            )

    def _refuse_second_order_kink(self, slots: list[int], values: Mapping[str, float]) -> None:
        """Symbols move in pairs too, since |s·t| is smooth along each axis."""
        for i, j in itertools.combinations_with_replacement(slots, 2):
            first, second = self.names[i], self.names[j]
            sides = itertools.product((-1, 0, 1), (-0.7, 0, 0.7))
            nearby = [_nudged(values, {first: a, second: b}) for a, b in sides]
            if self._jumps([(), (i,), (j,), (i, j)], nearby):
                raise DomainError(
                    f"The {self._noun} {self._expression} is not twice differentiable at {first} = "
                    f"{values[first]}. Move off that point, or leave {first!r} out of wrt.",
                    self.names,
                )

    def _jumps(self, parts: list[tuple[int, ...]], points: list[dict[str, float]]) -> bool:
        """Whether any of these derivatives differs among points that are next to each other."""
        found = ([self._evaluate(by, point) for point in points] for by in parts)
        return any(max(each) - min(each) > 1e-6 * max(1.0, abs(each[0])) for each in found)


def _nudged(values: Mapping[str, float], sides: Mapping[str, float]) -> dict[str, float]:
    moved = {n: values[n] + side * 1e-12 * max(1.0, abs(values[n])) for n, side in sides.items()}
    return {**values, **moved}


@functools.cache
def _slot(index: int) -> sympy.Symbol:
    return sympy.Symbol(f"x{index}", real=True)


@functools.lru_cache(maxsize=4096)
def _is_kinked(shape: sympy.Expr) -> bool:
    return shape.has(*_KINKED, *_STEPPED)


@functools.lru_cache(maxsize=16384)
def _compile(shape: sympy.Expr, slots: int, by: tuple[int, ...]) -> Callable[..., complex]:
    for slot in by:
        # Kinks and jumps are refused. Away from them a step is constant, and a delta is zero.
        shape = shape.replace(sympy.Mod, lambda a, b: a - b * sympy.floor(a / b))
        steps = {step: sympy.Dummy(real=True) for step in shape.atoms(*_STEPPED)}
        shape = shape.xreplace(steps).diff(_slot(slot)).xreplace({v: k for k, v in steps.items()})
        shape = shape.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
        if shape.has(sympy.Derivative):
            raise NotImplementedError("sympy cannot differentiate it")
    return sympy.lambdify([_slot(i) for i in range(slots)], shape, ["scipy", "numpy"])

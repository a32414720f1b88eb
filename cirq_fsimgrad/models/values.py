"""Reading the numbers that users give for angles and parameters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cirq
import sympy

from cirq_fsimgrad.checks import real_number

Params = Mapping[Any, Any] | cirq.ParamResolver | None
"""Values keyed by name or symbol."""


def angle(value: object, what: str) -> cirq.TParamVal:
    """`value` as a sympy expression if it has symbols, and otherwise as a finite float."""
    if isinstance(value, sympy.Expr) and value.free_symbols:
        return value
    if isinstance(value, str):
        raise TypeError(f"{what} is the string {value!r}. Use sympy.Symbol({value!r}).")
    return real_number(value, what)


def symbol_name(key: object) -> str:
    """The name of a parameter that is given by name or symbol."""
    if isinstance(key, sympy.Symbol):
        return key.name
    if isinstance(key, str):
        return key
    raise TypeError(f"A parameter is named by a string or a sympy.Symbol, not by {key!r}.")


def listed_names(keys: str | sympy.Symbol | Iterable[str | sympy.Symbol]) -> list[str]:
    """The names of one parameter or of several, each given by name or symbol."""
    return [symbol_name(key) for key in ([keys] if isinstance(keys, str | sympy.Basic) else keys)]


def symbol_names(target: cirq.Gate | cirq.Operation) -> frozenset[str]:
    """The names of the symbols in a gate or operation.

    `cirq.parameter_names` finds none in `cirq.PhasedFSimGate`, or in any other gate that can be
    resolved but does not list its symbols. So this also watches what resolving asks for.
    """
    if not cirq.is_parameterized(target):
        return frozenset()
    watcher = _Watcher({"": 0})  # Cirq skips an empty resolver.
    cirq.resolve_parameters(target, watcher)
    return frozenset(cirq.parameter_names(target)) | watcher.names


class _Watcher(cirq.ParamResolver):
    names: frozenset[str] = frozenset()

    def value_of(self, value: Any, recursive: bool = True) -> Any:
        self.names |= cirq.parameter_names(value)
        # 1 is a valid angle, probability, phase factor and count.
        return 1 if isinstance(value, sympy.Basic) else value


def read_params(params: Params) -> tuple[dict[str, float], dict[str, sympy.Expr]]:
    """Splits `params` into numbers, and formulas that define one symbol by others."""
    if isinstance(params, cirq.ParamResolver):
        params = params.param_dict
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(
            "params must be a dict keyed by name or symbol, or a cirq.ParamResolver, "
            f"but is a {type(params).__name__}. For a sweep, take one point at a time."
        )
    values: dict[str, float] = {}
    formulas: dict[str, sympy.Expr] = {}
    for key, value in (params or {}).items():
        name = symbol_name(key)
        if name in values or name in formulas:
            raise ValueError(f"params gives {name!r} twice, by name and by symbol. Keep one.")
        read = angle(
            sympy.Symbol(value) if isinstance(value, str) else value, f"Parameter {name!r}"
        )
        if isinstance(read, float):
            values[name] = read
        else:
            formulas[name] = read
    return values, formulas


def substitute(target: Any, formulas: Mapping[str, sympy.Expr]) -> Any:
    """A gate or circuit with the formulas in place of their symbols."""
    try:
        return cirq.resolve_parameters(target, dict(formulas)) if formulas else target
    except RecursionError:
        raise ValueError(
            f"The formulas in params refer to each other in a loop: {dict(formulas)}. "
            "Give one of them a number."
        ) from None


def require_values(names: frozenset[str], values: Mapping[str, float]) -> None:
    """Refuses symbols that have no value."""
    if missing := sorted(names - values.keys()):
        raise ValueError(
            f"No value for {', '.join(map(repr, missing))}. Add each missing symbol to params; "
            "wrt= chooses which of them are differentiated."
        )

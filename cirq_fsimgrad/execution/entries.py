"""Reads a call's circuits, parameters and start states. Any of the three may be a batch."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.circuits.flat_circuit import require_circuit
from cirq_fsimgrad.circuits.start_states import is_batch_of_states
from cirq_fsimgrad.limits import MAX_POINTS
from cirq_fsimgrad.models.values import listed_names, read_params, substitute

Symbols: TypeAlias = str | sympy.Symbol | Iterable[str | sympy.Symbol]


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """One circuit of a batch, at one point.

    Attributes:
        circuit: The user's circuit, with `formulas` in place of their symbols.
        values: The symbols that have numbers.
        formulas: The symbols that are defined by others.
        initial_state: As the user gave it, or None.
    """

    circuit: cirq.AbstractCircuit
    values: dict[str, float]
    formulas: dict[str, sympy.Expr]
    initial_state: Any


def read_entries(
    circuit: Any,
    params: Any,
    initial_state: Any,
    substitute: Callable[[Any, Any], Any] = substitute,
) -> tuple[list[Entry], bool]:
    """The entries, and whether the user asked for a batch rather than for one gradient."""
    given = {
        "circuits": circuits_of(circuit),
        "points in params": points_of(params),
        "start states": None,
    }
    circuits = given["circuits"] or [require_circuit(circuit)]
    others = given["circuits"] or given["points in params"]
    if initial_state is not None and is_batch_of_states(
        initial_state, len(circuits[0].all_qubits()), len(others) if others else None
    ):
        require_few_points(len(initial_state))
        given["start states"] = list(initial_state)
    sizes = {what: len(items) for what, items in given.items() if items is not None}
    if empty := [what for what, size in sizes.items() if not size]:
        raise ValueError(f"The batch has no {empty[0]}. Give at least one.")
    if len(set(sizes.values())) > 1:
        counts = " and ".join(f"{size} {what}" for what, size in sizes.items())
        raise ValueError(
            f"A batch pairs its entries in order, but this one has {counts}. Give equally many of "
            "each, or a single one that is not in a list."
        )
    size = max(sizes.values(), default=1)
    points = [read_params(point) for point in given["points in params"] or [params]]
    for values, _ in points:
        if differing := sorted(values.keys() ^ points[0][0].keys()):
            raise ValueError(
                f"Only some points of the batch give {differing[0]!r} a number. Give every point "
                "the same symbols."
            )
    states = given["start states"] or [initial_state]
    entries: list[Entry] = []
    for i in range(size):
        values, formulas = points[i % len(points)]
        if entries and len(circuits) == 1 and formulas == entries[-1].formulas:
            resolved = entries[-1].circuit
        else:
            resolved = substitute(circuits[i % len(circuits)], formulas)
        entries.append(Entry(resolved, values, formulas, states[i % len(states)]))
    return entries, bool(sizes)


def plain_points(params: Any) -> tuple[tuple[str, ...], np.ndarray, bool] | None:
    """The names, a row for each point, and whether it is a batch, if `params` holds only floats.

    It is a quick way for the usual case. Anything else, right or wrong, is for `read_entries`.
    """
    if isinstance(params, cirq.ParamResolver):
        params = params.param_dict
    if not isinstance(params, dict) or not params:
        return None
    names, values = tuple(params), list(params.values())
    if set(map(type, names)) != {str}:
        if not all(isinstance(key, str | sympy.Symbol) for key in names):
            return None
        names = tuple([key if isinstance(key, str) else key.name for key in names])
    if batched := not set(map(type, values)) <= {float, np.float64}:
        arrays = [value for value in values if not isinstance(value, float)]
        if not all(type(each) is np.ndarray and each.dtype.kind == "f" for each in arrays):
            return None
        if len({each.shape for each in arrays}) != 1 or arrays[0].ndim != 1:
            return None
        require_few_points(len(arrays[0]))
        points = np.empty((len(arrays[0]), len(names)))
        for column, value in zip(points.T, values, strict=True):
            column[:] = value
    else:
        points = np.array([values])
    valid = len(points) and len(set(names)) == len(names) and np.isfinite(points).all()
    return (names, points, batched) if valid else None


def chosen_names(values: Mapping[str, float], wrt: Symbols | None) -> tuple[str, ...]:
    """The names to differentiate, in the order of `params`."""
    if wrt is None:
        return tuple(values)
    names = set(listed_names(wrt))
    if unknown := sorted(names - values.keys()):
        raise ValueError(
            f"wrt names {unknown}, which params gives no number. Choose among {list(values)}."
        )
    return tuple(name for name in values if name in names)


def circuits_of(circuit: Any) -> list[Any] | None:
    """The circuits of a batch, or None if this is not a list."""
    if not isinstance(circuit, list | tuple):
        return None
    if not circuit:
        raise ValueError("The batch has no circuits. Give at least one.")
    require_few_points(len(circuit))
    return list(map(require_circuit, circuit))


def points_of(params: Any) -> list[Any] | None:
    """The points of a batch, or None if `params` is one point."""
    if isinstance(params, cirq.Sweep):
        require_few_points(params.__len__())  # Unlike `len`, this may pass 2**63.
        return list(params)
    if isinstance(params, list | tuple):
        require_few_points(len(params))
        if not all(isinstance(each, Mapping | cirq.ParamResolver | cirq.Sweep) for each in params):
            raise TypeError(
                "params must be a dict keyed by name or symbol, or for a batch a cirq.Sweep or a "
                f"list of dicts, but is {params!r}."
            )
        require_few_points(sum(p.__len__() if isinstance(p, cirq.Sweep) else 1 for p in params))
        return [point for each in params for point in points_of(each) or [each]]
    if isinstance(params, cirq.ParamResolver):
        params = params.param_dict
    if not isinstance(params, Mapping):
        return None
    require_few_points(max((len(v) for v in params.values() if _is_array(v)), default=0))
    arrays = {key: list(value) for key, value in params.items() if _is_array(value)}
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = {str(key): len(array) for key, array in arrays.items()}
        raise ValueError(
            f"The arrays in params are paired in order, but their lengths are {lengths}. Give them "
            "one length, or use cirq.Product for every combination."
        )
    rows = zip(*arrays.values(), strict=True)
    return [{**params, **dict(zip(arrays, row, strict=True))} for row in rows] if arrays else None


def require_few_points(count: int) -> None:
    """Refuses a batch that is past the limit, before its entries are listed."""
    if count > MAX_POINTS:
        raise ValueError(
            f"The batch has {count:,} entries, and the limit is {MAX_POINTS:,}. Split it among "
            "several calls."
        )


def _is_array(value: object) -> bool:
    if isinstance(value, float | int | str | sympy.Basic):
        return False
    return isinstance(value, Sequence) or np.ndim(value) > 0  # type: ignore[arg-type]

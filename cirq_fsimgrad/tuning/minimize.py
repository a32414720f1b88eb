"""Minimises an expectation value, and keeps the record of how."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.checks import positive_number, whole_number
from cirq_fsimgrad.models.values import Params, read_params, symbol_name
from cirq_fsimgrad.observables.parsing import Observable, is_single
from cirq_fsimgrad.planning.entries import Symbols, chosen_names
from cirq_fsimgrad.progress import progress_bar
from cirq_fsimgrad.tuning import optimizers
from cirq_fsimgrad.tuning.objective import as_gradient_sampler

_EXACT_STEPS, _SAMPLED_STEPS = 1000, 50


@dataclasses.dataclass(frozen=True)
class MinimizeStep:
    """One gradient on the way. The fields are `GradientResult`'s, and:

    Attributes:
        params: The point, with the symbols that are held fixed.
        shots: The shots spent so far, this step's included.
    """

    params: dict[str, float]
    value: float
    value_stderr: float
    gradient: dict[str, float]
    stderr: dict[str, float]
    shots: int


@dataclasses.dataclass(frozen=True)
class MinimizeResult:
    """Where a minimisation ended.

    Attributes:
        params: The lowest point in exact mode. In sampled mode it is the last, since the lowest
            of many noisy values is mostly luck.
        value: The value there; NaN if no step finished.
        value_stderr: Its standard error.
        shots: The shots of all finished steps.
        converged: Whether L-BFGS met its tolerance.
        message: Why it stopped.
        history: Every gradient taken, in order.
    """

    params: dict[str, float]
    value: float
    value_stderr: float
    shots: int
    converged: bool
    message: str
    history: tuple[MinimizeStep, ...] = dataclasses.field(repr=False)


class _Stop(Exception):
    """Ends the optimiser from inside an evaluation."""


def minimize(
    sampler: cirq.Sampler,
    circuit: cirq.AbstractCircuit,
    observable: Observable,
    initial: Params,
    *,
    shots: int | None = None,
    steps: int | None = None,
    learning_rate: float = 0.1,
    bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    callback: Callable[[MinimizeStep], object] | None = None,
    wrt: Symbols | None = None,
    assume_real: bool = False,
    progress: bool = True,
) -> MinimizeResult:
    """Minimises an expectation value: by L-BFGS on exact gradients, by Adam on sampled ones.

    Ctrl-C returns the result so far. Any other error carries it as `error.partial_result`.

    Args:
        sampler: A `GradientSampler`, or a sampler to wrap in one.
        circuit: As for `GradientSampler.gradient`, like `observable`, `wrt` and `assume_real`.
        initial: The starting value of every symbol.
        shots: The budget of the whole run, split evenly among the steps; None for exact gradients.
        steps: The most gradients to take: by default 50 sampled, or 1,000 exact.
        learning_rate: Adam's first step in each symbol.
        bounds: (lowest, highest) by name or symbol, with None for no bound.
        callback: Called with each step. It ends the run by returning True or raising StopIteration.
        progress: Whether a run that lasts over two seconds shows a bar.
    """
    if not is_single(observable):
        raise TypeError("minimize takes one observable, not a list. Add them up into one.")
    gradients = as_gradient_sampler(sampler)
    values, formulas = read_params(initial)
    if not (names := chosen_names(values, wrt)):
        raise ValueError("There is no symbol to vary. Give starting values in initial.")
    start = np.array([values[name] for name in names])
    box = _box(names, start, bounds or {})
    default_steps = _EXACT_STEPS if shots is None else _SAMPLED_STEPS
    limit = default_steps if steps is None else whole_number(steps, "steps")
    rate = positive_number(learning_rate, "learning_rate")
    each = None if shots is None else max(1, whole_number(shots, "shots") // limit)
    history: list[MinimizeStep] = []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(history) == limit:
            raise _Stop(f"reached the limit of {limit} steps")
        params = values | dict(zip(names, x.tolist(), strict=True))
        found = gradients.gradient(
            circuit, observable, params | formulas, shots=each, wrt=names, assume_real=assume_real
        )
        spent = found.cost.shots + (history[-1].shots if history else 0)
        history.append(
            MinimizeStep(
                params, found.value, found.value_stderr, found.gradient, found.stderr, spent
            )
        )
        bar.set_postfix(value=found.value, refresh=False)
        bar.update()
        if callback is not None and _asks_to_stop(callback, history[-1]):
            raise _Stop("stopped by the callback")
        return found.value, np.array(list(found.gradient.values()))

    try:
        with progress_bar(
            "minimize", "step", None if shots is None else limit, shown=progress
        ) as bar:
            if shots is None:
                converged, message = optimizers.lbfgs(evaluate, start, box)
            else:
                converged, message = optimizers.adam(evaluate, start, box, limit, rate)
    except _Stop as stop:
        converged, message = False, str(stop)
    except KeyboardInterrupt as interrupt:
        converged, message = False, f"interrupted. {interrupt}".rstrip(". ")
    except Exception as error:
        error.partial_result = _result(values, history, False, f"failed: {error}")  # type: ignore[attr-defined]
        if history:
            error.add_note(f"The {len(history)} finished steps are in this error's partial_result.")
        elif shots is not None:
            error.add_note(f"minimize gives each of its {limit} steps {each} of the {shots} shots.")
        raise
    return _result(values, history, converged, message)


def _result(
    initial: dict[str, float], history: Sequence[MinimizeStep], converged: bool, message: str
) -> MinimizeResult:
    if not history:
        return MinimizeResult(initial, np.nan, np.nan, 0, converged, message, ())
    shots = history[-1].shots
    best = history[-1] if shots else min(history, key=lambda step: step.value)
    return MinimizeResult(
        dict(best.params), best.value, best.value_stderr, shots, converged, message, tuple(history)
    )


def _asks_to_stop(callback: Callable[[MinimizeStep], object], step: MinimizeStep) -> bool:
    try:
        answer = callback(step)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _box(
    names: Sequence[str], start: np.ndarray, bounds: Mapping[Any, tuple[float | None, float | None]]
) -> np.ndarray:
    """One row a symbol: its lowest and highest value."""
    if not isinstance(bounds, Mapping):
        raise TypeError(
            "bounds must be a dict such as {'theta': (0, None)}, keyed by name or symbol."
        )
    box = np.tile([-np.inf, np.inf], (len(names), 1))
    for key, (low, high) in bounds.items():
        if (name := symbol_name(key)) not in names:
            raise ValueError(
                f"bounds names {name!r}, which is not varied. Choose among {list(names)}."
            )
        row = names.index(name)
        box[row] = -np.inf if low is None else low, np.inf if high is None else high
        if not box[row, 0] <= start[row] <= box[row, 1]:
            raise ValueError(
                f"{name!r} starts at {start[row]}, outside its bounds ({low}, {high}). "
                "Move the start, or widen the bounds."
            )
    return box

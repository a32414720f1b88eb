"""Minimises an expectation value, and keeps the record of how."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.by_name import ByName
from cirq_fsimgrad.checks import positive_number, whole_number
from cirq_fsimgrad.models.expressions import DomainError
from cirq_fsimgrad.models.values import Params, read_params, symbol_name
from cirq_fsimgrad.observables.parsing import Observable, is_single
from cirq_fsimgrad.planning.entries import Symbols, chosen_names
from cirq_fsimgrad.progress import progress_bar
from cirq_fsimgrad.tuning.convergence import find_minimum
from cirq_fsimgrad.tuning.objective import as_gradient_sampler, refuse_batch
from cirq_fsimgrad.tuning.optimizers import Outcome, OutsideDomain, adam

_EXACT_STEPS, _SAMPLED_STEPS = 1000, 50


class _IndexedBySymbol:
    """Makes each dict of a frozen dataclass a `ByName`, even if a pickle held a plain one."""

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({k: ByName(v) if isinstance(v, dict) else v for k, v in state.items()})


@dataclasses.dataclass(frozen=True)
class MinimizeStep(_IndexedBySymbol):
    """One gradient that `minimize` took. Its dicts take names or symbols as keys.

    The fields are those of `GradientResult`, and:

    Attributes:
        params: The point: a float for each symbol, fixed or varied, and then any formulas.
        shots: The shots spent so far, this step's included.
    """

    params: dict[str, Any]
    value: float
    value_stderr: float
    gradient: dict[str, float]
    stderr: dict[str, float]
    shots: int


@dataclasses.dataclass(frozen=True)
class MinimizeResult(_IndexedBySymbol):
    """Where a minimisation ended.

    Attributes:
        params: In exact mode the lowest point, to within rounding. In sampled mode the last, since
            the lowest of many noisy values is mostly luck. Names or symbols index it. It keeps
            the formulas of `initial`, so it can start another run.
        value: The value there; NaN if no step finished.
        value_stderr: Its standard error.
        shots: The shots of all finished steps.
        converged: Whether the gradient vanishes there, and descents from points around it found
            nothing lower. Never true in sampled mode, or where the value is flat.
        message: Why it stopped.
        history: Every gradient taken, in order.
    """

    params: dict[str, Any]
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
        circuit: One circuit, not a batch.
        observable: One observable, in any units. As for `GradientSampler.gradient`, like `wrt`
            and `assume_real`.
        initial: One starting value for every symbol, or a formula in other symbols.
        shots: The budget of the whole run, split evenly among the steps; None for exact gradients.
        steps: The most gradients to take, those that test for a minimum included: by default 50
            sampled, or 1,000 exact.
        learning_rate: Adam's first step in each symbol.
        bounds: (lowest, highest) by name or symbol, with None for no bound.
        callback: Called with each step. It ends the run by returning True or raising StopIteration.
        progress: Whether a run that lasts over two seconds shows a bar.
    """
    if not is_single(observable):
        raise TypeError("minimize takes one observable, not a list. Add them up into one.")
    gradient_sampler = as_gradient_sampler(sampler)
    refuse_batch("minimize", circuit, "initial", initial)
    values, formulas = read_params(initial)
    if not (names := chosen_names(values, wrt)):
        raise ValueError("There is no symbol to vary. Give starting values in initial.")
    start = np.array([values[name] for name in names])
    bound_rows = _read_bounds(names, start, bounds or {})
    default_steps = _EXACT_STEPS if shots is None else _SAMPLED_STEPS
    limit = default_steps if steps is None else whole_number(steps, "steps")
    rate = positive_number(learning_rate, "learning_rate")
    step_shots = None if shots is None else max(1, whole_number(shots, "shots") // limit)
    start_params = values | formulas
    history: list[MinimizeStep] = []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(history) == limit:
            raise _Stop(f"reached the limit of {limit} steps")
        params = start_params | dict(zip(names, x.tolist(), strict=True))
        try:
            found = gradient_sampler.gradient(
                circuit, observable, params, shots=step_shots, wrt=names, assume_real=assume_real
            )
        except DomainError as error:
            if shots is not None or not history:  # Only an exact search has a point to go back to.
                raise
            raise OutsideDomain(np.array([name in error.names for name in names])) from error
        spent = found.cost.shots + (history[-1].shots if history else 0)
        step = MinimizeStep(
            params, found.value, found.value_stderr, found.gradient, found.stderr, spent
        )
        history.append(step)
        bar.set_postfix(value=step.value, refresh=False)
        bar.update()
        if callback is not None and _asks_to_stop(callback, step):
            raise _Stop("stopped by the callback")
        return found.value, np.array([found.gradient[name] for name in names])

    try:
        with progress_bar(
            "minimize", "step", None if shots is None else limit, shown=progress
        ) as bar:
            if shots is None:
                outcome = find_minimum(evaluate, start, bound_rows)
            else:
                outcome = adam(evaluate, start, bound_rows, limit, rate)
    except _Stop as stop:
        outcome = Outcome(False, str(stop))
    except KeyboardInterrupt as interrupt:
        outcome = Outcome(False, f"interrupted. {interrupt}".rstrip(". "))
    except Exception as error:
        outcome = Outcome(False, f"failed: {error}")
        error.partial_result = _result(start_params, history, outcome)  # type: ignore[attr-defined]
        if finished := len(history):
            error.add_note(f"The {finished} finished steps are in this error's partial_result.")
        elif shots is not None:
            error.add_note(
                f"minimize gives each of its {limit} steps {step_shots} of the {shots} shots."
            )
        raise
    return _result(start_params, history, outcome)


def _result(
    initial: dict[str, Any], history: Sequence[MinimizeStep], outcome: Outcome
) -> MinimizeResult:
    converged, message, chosen = outcome
    if not history:
        return MinimizeResult(initial, np.nan, np.nan, 0, converged, message, ())
    shots = history[-1].shots
    if chosen is not None:
        best = history[chosen]
    else:
        best = history[-1] if shots else min(history, key=lambda step: step.value)
    return MinimizeResult(
        best.params, best.value, best.value_stderr, shots, converged, message, tuple(history)
    )


def _asks_to_stop(callback: Callable[[MinimizeStep], object], step: MinimizeStep) -> bool:
    try:
        answer = callback(step)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _read_bounds(
    names: Sequence[str], start: np.ndarray, bounds: Mapping[Any, tuple[float | None, float | None]]
) -> np.ndarray:
    """One row a symbol: its lowest and highest value."""
    if not isinstance(bounds, Mapping):
        raise TypeError(
            "bounds must be a dict such as {'theta': (0, None)}, keyed by name or symbol."
        )
    rows = np.tile([-np.inf, np.inf], (len(names), 1))
    for key, (low, high) in bounds.items():
        if (name := symbol_name(key)) not in names:
            raise ValueError(
                f"bounds names {name!r}, which is not varied. Choose among {list(names)}."
            )
        row = names.index(name)
        rows[row] = -np.inf if low is None else low, np.inf if high is None else high
        if not rows[row, 0] <= start[row] <= rows[row, 1]:
            raise ValueError(
                f"{name!r} starts at {start[row]}, outside its bounds ({low}, {high}). "
                "Move the start, or widen the bounds."
            )
    return rows

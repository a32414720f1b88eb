"""`GradientSampler`, which joins a plan to a back end."""

from __future__ import annotations

import concurrent.futures
import functools
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.cirq_sampler import SamplerBackend
from cirq_fsimgrad.backends.engine import EngineBackend
from cirq_fsimgrad.backends.simulator.backend import SimulatorBackend
from cirq_fsimgrad.calibration import FSimCalibration
from cirq_fsimgrad.checks import positive_number, whole_number
from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit
from cirq_fsimgrad.models.values import (
    Params,
    listed_names,
    read_params,
    require_values,
    substitute,
)
from cirq_fsimgrad.planning.expansion import ADJOINT, LCU, expand, rule_options
from cirq_fsimgrad.planning.limits import Caps
from cirq_fsimgrad.planning.memo import Memo
from cirq_fsimgrad.planning.observables import Observable
from cirq_fsimgrad.planning.plan import ExactPlan, GradientPlan, SampledPlan
from cirq_fsimgrad.planning.result import Cost, GradientResult
from cirq_fsimgrad.planning.rounds import Rounds
from cirq_fsimgrad.progress import progress_bar

if TYPE_CHECKING:
    import cirq_google

Symbols: TypeAlias = str | sympy.Symbol | Iterable[str | sympy.Symbol]


class GradientSampler(cirq.Sampler):
    """Computes gradients on any sampler, and passes ordinary runs on to it.

    Args:
        sampler: What runs the shifted circuits; by default the built-in simulator. An Engine's
            sampler gets circuits compiled for its processor, as under `from_engine`.
        method: A method of `shift_rules`, "lcu" or "adjoint". "auto" is "adjoint" for an exact,
            noiseless gradient on the built-in simulator, and otherwise the cheapest shift rule.
        terms: For "noncommuting", the number of terms.
        seed: Makes the shots of any simulator, a virtual Engine's included, reproducible.
        progress: Whether a run that lasts over two seconds shows a bar.
        executor: Runs chunks of each plan on its workers. A Dask `Client` will do.
        correct_readout: Undo readout errors, using the processor's calibration.
        journal: A file that records Engine jobs and their results, so that a rerun pays nothing.
        max_shots: Refuse a gradient that would take more shots.
        max_jobs: Refuse one that would take more jobs.
        max_seconds: Refuse one that would take more processor time.
    """

    def __init__(
        self,
        sampler: cirq.Sampler | None = None,
        *,
        method: str = "auto",
        terms: int | None = None,
        seed: int | np.random.Generator | None = None,
        progress: bool = True,
        executor: concurrent.futures.Executor | None = None,
        correct_readout: bool = False,
        journal: str | os.PathLike[str] | None = None,
        max_shots: int | None = None,
        max_jobs: int | None = None,
        max_seconds: float | None = None,
    ) -> None:
        rule_options(method, terms)
        self._method, self._terms = method, terms
        self._progress = functools.partial(progress_bar, "gradient", "circuit", shown=progress)
        self._correct_readout = correct_readout
        self._caps = Caps(max_shots, max_jobs, max_seconds)
        self._backend = _backend_for(sampler, seed, executor, journal)
        self._memo = Memo()
        _require_method_fits(method, self._backend)

    @classmethod
    def from_engine(
        cls,
        engine: cirq_google.engine.AbstractEngine,
        processor_id: str,
        *,
        gate: str | None = None,
        calibration: FSimCalibration | None = None,
        compensate: bool | None = None,
        journal: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Self:
        """A sampler that compiles for a Google processor, real or virtual.

        Args:
            engine: The Engine.
            processor_id: Such as "weber".
            gate: "sycamore", "sqrt_iswap" or "cz"; or "fsim" on a device with tunable fSim. By
                default, one for which there is calibration data.
            calibration: Each pair's measured gate.
            compensate: Whether to compile for the measured gates rather than the ideal one.
            journal: As for the constructor.
            **options: The constructor's other options, and the Engine's in docs/engine.md.
        """
        own = {
            name: options.pop(name)
            for name in GradientSampler.__init__.__kwdefaults__ or ()
            if name in options
        }
        backend = EngineBackend.from_engine(
            engine,
            processor_id,
            gate=gate,
            calibration=calibration,
            compensate=compensate,
            journal=journal,
            **options,
        )
        return cls(backend, **own)  # type: ignore[arg-type]

    def gradient(
        self,
        circuit: cirq.AbstractCircuit,
        observable: Observable | Iterable[Observable],
        params: Params,
        *,
        shots: int | None = None,
        precision: float | None = None,
        wrt: Symbols | None = None,
        assume_real: bool = False,
    ) -> GradientResult:
        """The expectation value of `observable` after `circuit`, and its gradient.

        With neither `shots` nor `precision` the result is exact, which needs a simulator.

        Args:
            circuit: Starts from |0…0⟩. The observable takes the place of terminal measurements.
            observable: A Pauli string or sum; or a function of one bitstring, whose bits are the
                qubits that the circuit measures, in order, or else all its qubits, sorted. A list
                of these gives a Jacobian from the same circuits.
            params: A value for every symbol, by name or symbol.
            shots: The total budget.
            precision: The standard error wanted of each component. With `shots` too, sampling
                stops at whichever comes first.
            wrt: The symbols to differentiate; by default all in `params`.
            assume_real: Halve the circuits of real rotations. Refused unless all is real.
        """
        rounds = self._rounds(shots, precision)
        plan = self._plan(circuit, observable, params, wrt, assume_real, rounds)
        if isinstance(plan, ExactPlan):
            return plan.run(self._progress)
        assert rounds is not None
        result = rounds.run(plan, self._progress)
        if result.cost.shots:  # Otherwise, what the back end holds is an earlier gradient's.
            self._backend.finish()
        return result

    def plan(
        self,
        circuit: cirq.AbstractCircuit,
        observable: Observable | Iterable[Observable],
        params: Params,
        *,
        shots: int | None = None,
        precision: float | None = None,
        wrt: Symbols | None = None,
        assume_real: bool = False,
    ) -> GradientPlan:
        """What `gradient` would run and cost. It checks the same input, and runs nothing."""
        return self._plan(
            circuit, observable, params, wrt, assume_real, self._rounds(shots, precision)
        )

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        return self._backend.sampler.run_sweep(program, params, repetitions)

    async def run_batch_async(
        self,
        programs: Sequence[cirq.AbstractCircuit],
        params_list: Sequence[cirq.Sweepable] | None = None,
        repetitions: int | Sequence[int] = 1,
    ) -> Sequence[Sequence[cirq.Result]]:
        return await self._backend.sampler.run_batch_async(programs, params_list, repetitions)

    def _rounds(self, shots: int | None, precision: float | None) -> Rounds | None:
        if shots is None and precision is None:
            return None
        budget = None if shots is None else whole_number(shots, "shots")
        error = None if precision is None else positive_number(precision, "precision")
        errors = self._backend.readout_errors if self._correct_readout else None
        return Rounds(self._backend.schedule, errors, budget, error, self._caps)

    def _plan(
        self,
        circuit: cirq.AbstractCircuit,
        observable: Observable | Iterable[Observable],
        params: Params,
        wrt: Symbols | None,
        assume_real: bool,
        rounds: Rounds | None,
    ) -> ExactPlan | SampledPlan:
        values, formulas = read_params(params)
        layout = self._memo.layout(substitute(circuit, formulas))
        require_values(layout.names, values)
        expansion = expand(
            layout,
            self._memo.observables(observable, layout),
            values,
            chosen_names(values, wrt),
            method=self._method_for(layout, values, sampled=rounds is not None),
            terms=self._terms,
            assume_real=assume_real,
            sampled=rounds is not None,
            noise=self._backend.noise,
        )
        if rounds is not None:
            return rounds.plan(expansion)
        experiment, observables = expansion.experiment, expansion.observables
        schedule = self._backend.schedule_exact(experiment, observables)
        cost = Cost(len(experiment.replacements), jobs=schedule.jobs)
        self._caps.require(cost)
        return ExactPlan(cost, expansion, schedule)

    def _method_for(self, layout: FlatCircuit, values: dict[str, float], *, sampled: bool) -> str:
        if self._method not in ("auto", ADJOINT) or not isinstance(self._backend, SimulatorBackend):
            return self._method
        if not sampled and (channel := layout.first_channel(values)) is None:
            return ADJOINT
        if self._method == ADJOINT:
            obstacle = "shots" if sampled else f"noise, such as {channel}"
            raise ValueError(f"method='adjoint' cannot work with {obstacle}. Use method='auto'.")
        return self._method


def _backend_for(
    sampler: cirq.Sampler | EngineBackend | None,
    seed: int | np.random.Generator | None,
    executor: Any,
    journal: str | os.PathLike[str] | None,
) -> Backend:
    if not isinstance(sampler, cirq.Sampler | EngineBackend | None):
        raise TypeError(
            f"Expected a cirq.Sampler, but got {sampler!r}. For an Engine, use "
            "GradientSampler.from_engine(engine, processor_id)."
        )
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, concurrent.futures.Executor | None):
        raise TypeError(f"executor must be a concurrent.futures.Executor, but is {executor!r}.")
    rng = np.random.default_rng(seed)
    engine = (
        EngineBackend.from_sampler(sampler, journal=journal)
        if isinstance(sampler, cirq.Sampler)
        else sampler
    )
    if engine is not None:
        if executor is not None:
            raise ValueError("An Engine runs its own jobs. Leave out executor=.")
        engine.rng = None if seed is None else rng
        return engine
    if journal is not None:
        raise ValueError(
            "journal= records Engine jobs. Use GradientSampler.from_engine, or leave it out."
        )
    if isinstance(sampler, cirq.Sampler):
        return SamplerBackend(sampler, None if seed is None else rng, executor)
    return SimulatorBackend(rng, executor)


def _require_method_fits(method: str, backend: Backend) -> None:
    if method == ADJOINT and not isinstance(backend, SimulatorBackend):
        raise ValueError(
            "method='adjoint' needs the built-in simulator. Leave out the sampler or the method."
        )
    if method == LCU and (isinstance(backend, EngineBackend) or backend.noise is not None):
        raise ValueError(
            "method='lcu' adds an ancilla, which has no place on a processor, and whose noise "
            "under a noise model would bias the gradient. Use method='auto'."
        )


def chosen_names(values: dict[str, float], wrt: Symbols | None) -> tuple[str, ...]:
    """The names to differentiate, in the order of `params`."""
    if wrt is None:
        return tuple(values)
    names = set(listed_names(wrt))
    if unknown := sorted(names - values.keys()):
        raise ValueError(
            f"wrt names {unknown}, which params gives no number. Choose among {list(values)}."
        )
    return tuple(name for name in values if name in names)

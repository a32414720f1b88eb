"""A gradient that is ready to run."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import cirq
import numpy as np
import numpy.typing as npt

from cirq_fsimgrad.planning.expansion import ADJOINT, Expansion
from cirq_fsimgrad.planning.experiment import BASE, MIN_SHOTS, Samples, measured_bits
from cirq_fsimgrad.planning.readout import Readout
from cirq_fsimgrad.planning.result import Cost, GradientResult
from cirq_fsimgrad.planning.schedule import ExactSchedule, Schedule
from cirq_fsimgrad.planning.settings import Settings
from cirq_fsimgrad.planning.tally import Tally
from cirq_fsimgrad.progress import Progress


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GradientPlan(abc.ABC):
    """What `GradientSampler.gradient` would run. Making one spends nothing.

    To run it elsewhere, run `circuits()` with `repetitions` and give the results to `estimate`.
    Under `precision=`, those are the pilot round's, and `cost` is a forecast for all rounds.

    Attributes:
        cost: Its circuits, shots, jobs and processor time.
    """

    cost: Cost
    _expansion: Expansion

    @property
    def method(self) -> str:
        """Either "adjoint", "lcu", or the methods that built the shift rules."""
        return self._expansion.method

    @property
    def repetitions(self) -> list[int]:
        """The shots for each of `circuits()`; none in exact mode."""
        return []

    @abc.abstractmethod
    def circuits(self) -> list[cirq.Circuit]:
        """The resolved circuits, the unshifted ones first.

        In sampled mode there is one for each basis of each, measured, and compiled if it is for
        a processor. In exact mode they have no measurements.
        """

    @abc.abstractmethod
    def estimate(self, results: Any) -> GradientResult:
        """Combines one result for each of `circuits()`.

        That is a `cirq.Result` in sampled mode, and the expectation value in exact mode.
        """

    def __repr__(self) -> str:
        return f"<GradientPlan by {self.method}: {self.cost}>"

    def _result(self, means: np.ndarray, errors: np.ndarray, cost: Cost) -> GradientResult:
        expansion = self._expansion
        value, *gradient = means[:, 0].tolist() if expansion.observables.single else means
        value_stderr, *stderr = errors[:, 0].tolist() if expansion.observables.single else errors
        by_name = [dict(zip(expansion.names, each, strict=True)) for each in (gradient, stderr)]
        return GradientResult(
            value, value_stderr, by_name[0], by_name[1], cost, expansion.method, expansion.notes
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExactPlan(GradientPlan):
    """A plan for exact values."""

    schedule: ExactSchedule

    def circuits(self) -> list[cirq.Circuit]:
        experiment = self._expansion.experiment
        return [experiment.circuit(v) for v in range(BASE, len(experiment.replacements))]

    def estimate(self, results: npt.ArrayLike) -> GradientResult:
        if self.method == ADJOINT or self._expansion.observables.ancilla:
            raise ValueError(
                f"Expectation values from elsewhere cannot finish an exact {self.method} plan. "
                "Name a shift method, such as method='csa'."
            )
        values = np.real_if_close(results, tol=1e-6)
        if values.size != np.prod(self.shape) or len(values) != self.shape[0]:
            raise ValueError(
                f"Expected {self.shape[1]} expectation value(s) for each of the plan's "
                f"{self.shape[0]} circuits, but got an array of shape {values.shape}."
            )
        return self.combine(values.reshape(self.shape) - self._expansion.observables.constants)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the values: a row for the base circuit, then one a variant; a column an observable."""
        return 1 + self._expansion.coefficients.shape[1], len(self._expansion.observables)

    def run(self, progress: Progress) -> GradientResult:
        """Computes the values, and combines them."""
        values = np.full(self.shape, np.nan)
        lines, first = (values.T, 0) if self.schedule.by_observable else (values, BASE)
        with progress(len(lines)) as bar:
            for number, line in self.schedule.run():
                lines[number - first] = line
                bar.update()
        return self.combine(values)

    def combine(self, values: np.ndarray) -> GradientResult:
        """The result, from values that leave out the observables' constants."""
        value = values[0] + self._expansion.observables.constants
        means = np.vstack([value, self._expansion.coefficients @ values[1:]])
        return self._result(means, np.zeros_like(means), self.cost)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SampledPlan(GradientPlan):
    """A plan for estimates from shots. `schedule` is its first round."""

    schedule: Schedule
    settings: Settings
    readout: Readout

    @property
    def repetitions(self) -> list[int]:
        return self.schedule.requests.shots.tolist()

    def circuits(self) -> list[cirq.Circuit]:
        requests = self.schedule.requests
        return list(map(self.schedule.circuit, requests.variants.tolist(), requests.bases.tolist()))

    def estimate(self, results: Sequence[cirq.Result | Sequence[cirq.Result]]) -> GradientResult:
        if len(results) != len(self.settings):
            raise ValueError(
                f"Expected a result for each of the plan's {len(self.settings)} circuits, in "
                f"order, but got {len(results)}."
            )
        tally = Tally(self.settings, self.readout)
        width = len(self._expansion.experiment.measured)
        for index, result in enumerate(results):
            for part in [result] if isinstance(result, cirq.Result) else result:
                bits = measured_bits(part, width)
                if bits is None or len(bits) < MIN_SHOTS or bits.shape[1] != width:
                    raise ValueError(
                        f"Result {index} must hold at least {MIN_SHOTS} shots of {width} qubits. "
                        "Run the plan's own circuits."
                    )
                tally.add(index, Samples(index, bits))
        return self.combine(tally, dataclasses.replace(self.cost, shots=int(tally.shots.sum())))

    def combine(self, tally: Tally, cost: Cost) -> GradientResult:
        """The result, from all the shots so far."""
        return self._result(*tally.estimates(), cost)

"""An expansion: the circuits that one derivative needs run, and how their results combine."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from cirq_fsimgrad.circuits.variants import Edit, Variant
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.derivatives.queries import ExactQuery
from cirq_fsimgrad.derivatives.rows import Weights
from cirq_fsimgrad.derivatives.sharing_summary import Sharing
from cirq_fsimgrad.diagnostics import Diagnostic
from cirq_fsimgrad.estimation.estimator import Estimator
from cirq_fsimgrad.estimation.readings import Readings
from cirq_fsimgrad.estimation.tally import Tally
from cirq_fsimgrad.models.model import EvaluatedGate
from cirq_fsimgrad.models.shifts import Shifts
from cirq_fsimgrad.observables.measurements import Measurement
from cirq_fsimgrad.observables.readout import Readout
from cirq_fsimgrad.observables.terms import TermTable


class Outputs(NamedTuple):
    """The order of an estimator's outputs. Each quantity is given for every observable in turn.

    Attributes:
        names: The symbols that are differentiated.
        observables: The number of observables; 1 for a metric.
        is_matrix: If so, the quantities are the entries of a `Triangle` over the symbols. If not,
            they are the value, and then the derivative by each symbol.
    """

    names: tuple[str, ...]
    observables: int
    is_matrix: bool = False

    @property
    def values(self) -> int:
        """The number of expectation values that come before the derivatives."""
        return 0 if self.is_matrix else self.observables


class ShiftedStep(NamedTuple):
    """A step that a gradient shifts by the gate's own rules.

    Attributes:
        step: Its index in the base circuit.
        gate: Its matrix and directions.
        rules: A rule for each direction.
        edits: Each distinct shifted gate, with its weight in each symbol's derivative.
    """

    step: int
    gate: EvaluatedGate
    rules: Sequence[Shifts]
    edits: Sequence[tuple[Edit, Weights]]


def _plain_tally(expansion: Expansion, readout_errors: np.ndarray | None) -> Tally:
    readout = functools.cache(functools.partial(Readout, expansion.table, readout_errors))
    return Tally(expansion.readings, [readout(each.flips) for each in expansion.measurements])


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """Everything that one gradient, Hessian or metric needs run, and how the results combine.

    Attributes:
        outputs: What the estimator's outputs are.
        variants: The circuits. If the user's own is among them, it is the first.
        table: The terms that are read.
        estimator: From the means to the outputs. The means are those of `readings`, or in exact
            mode the answers to `queries`, flattened and joined.
        shifted_circuits: The number of distinct circuits besides the user's, not counting bases.
        methods: The methods that built the rules.
        diagnostics: What the user is to be told.
        queries: In exact mode, what the back end is asked.
        measurements: In sampled mode, the bases.
        readings: In sampled mode, the pairs of a variant and a measurement that take shots.
        shifted_steps: The gates of a gradient, while each has circuits of its own.
        sharing: How several gates are shifted in one circuit, if any are.
        unmitigated: The expansion before any mitigation. Its readings are the first of these.
        new_tally: Makes what pools the shots, given stored readout errors for the table's wires.
    """

    outputs: Outputs
    variants: tuple[Variant, ...]
    table: TermTable
    estimator: Estimator
    shifted_circuits: int
    methods: frozenset[str]
    diagnostics: tuple[Diagnostic, ...] = ()
    queries: tuple[ExactQuery, ...] = ()
    measurements: tuple[Measurement, ...] = ()
    readings: Readings = Readings(())
    shifted_steps: Sequence[ShiftedStep] = ()
    sharing: Sharing | None = None
    unmitigated: Expansion | None = None
    new_tally: Callable[[Expansion, np.ndarray | None], Tally] = _plain_tally


class Derivative(abc.ABC):
    """A function from a problem to an expansion: the gradient, the Hessian or the metric."""

    name: ClassVar[str]
    """What messages call it."""

    has_observable: ClassVar[bool] = True

    def prepare(self, problem: Problem) -> Problem:
        """Checks the problem, and adds any sums that it needs to the table of terms."""
        return problem

    @abc.abstractmethod
    def expand(self, problem: Problem) -> Expansion:
        """Finds the circuits, and the estimator that combines their results."""


def rule_notes(rules: Iterable[Shifts]) -> tuple[Diagnostic, ...]:
    """Says where these rules were not built as the user asked, and why."""
    return tuple(map(Diagnostic, sorted({rule.note for rule in rules if rule.note})))

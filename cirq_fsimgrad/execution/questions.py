"""From the arguments of `hessian` or `metric` to the expansion of each matrix."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from cirq_fsimgrad.circuits.deferral import defer_measurements
from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit
from cirq_fsimgrad.circuits.placement import WorkingPlacement
from cirq_fsimgrad.circuits.start_states import StartState, StateKind
from cirq_fsimgrad.compiler.routing.orbital_swaps import with_orbitals_together
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.derivatives.expansion import LCU, Method
from cirq_fsimgrad.derivatives.hessian.hessian import expand_hessian
from cirq_fsimgrad.derivatives.hessian.product_rule import ProductRule
from cirq_fsimgrad.derivatives.metric.metric import expand_metric
from cirq_fsimgrad.derivatives.moving_circuit import MovingCircuit, evaluate
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.execution.call import Question, on_chip, opened, placed
from cirq_fsimgrad.execution.cautions import check_for_mistakes
from cirq_fsimgrad.execution.entries import Entry, chosen_names, read_entries
from cirq_fsimgrad.execution.memo import Memo
from cirq_fsimgrad.execution.second_order_batch import SecondOrderBatch
from cirq_fsimgrad.observables.parsing import is_single
from cirq_fsimgrad.transforms.mitigation import Mitigation

_NOISY_METRIC = (
    "Noise is not undone. Within a layer, the entries are the generators' covariances in the noisy "
    "state. Between layers, they come from running the circuit forward and back, and noise shrinks "
    "them. So this estimates the ideal state's metric with a bias that the error bars leave out."
)


@dataclasses.dataclass(frozen=True, eq=False)
class HessianQuestion(Question):
    """The arguments of `GradientSampler.hessian`, apart from its budget."""

    takes_other_bases = False

    def expand(
        self,
        method: Method,
        abilities: Abilities,
        memo: Memo,
        *,
        sampled: bool,
        mitigation: Mitigation | None = None,
    ) -> SecondOrderBatch:
        method = dataclasses.replace(method, sampled=sampled)
        _require_fit("Hessian", method, abilities, mitigation)
        options = dataclasses.replace(method.rule_options(), second_order=True)
        entries, names, batched = _read(self)
        single = is_single(self.observable)
        expansions, notes, placements, previous = [], [], list[WorkingPlacement](), None
        for entry, flat, start in opened(entries, memo, abilities):
            if flat is not previous:
                observables = memo.observables(self.observable, flat, sampled=sampled)
                notes += check_for_mistakes(observables, flat, abilities, sampled=sampled)
                previous = flat
            rule = ProductRule(observables, entry, names)
            problem = Problem(
                entry.circuit, flat, start, rule.table, entry.values, names, method, abilities
            )
            problem = placed(problem)
            rule.table = table = problem.table
            placements += filter(None, [table.placement])
            circuit = evaluate(
                problem.as_run(), problem.start, table.wires, entry.values, names, options
            )
            expansions.append(
                expand_hessian(circuit, rule, method, can_take_adjoint=abilities.adjoint)
            )
        arguments = tuple(expansions), names, batched, single, tuple(notes)
        return SecondOrderBatch(*arguments, placements=tuple(placements))


@dataclasses.dataclass(frozen=True, eq=False)
class MetricQuestion(Question):
    """The arguments of `GradientSampler.metric`, apart from its budget. It has no observable."""

    takes_other_bases = False

    block_diagonal: bool = False

    def expand(
        self,
        method: Method,
        abilities: Abilities,
        memo: Memo,
        *,
        sampled: bool,
        mitigation: Mitigation | None = None,
    ) -> SecondOrderBatch:
        if not isinstance(self.block_diagonal, bool | np.bool_):
            raise TypeError(f"block_diagonal must be True or False, not {self.block_diagonal!r}.")
        method = dataclasses.replace(method, sampled=sampled)
        _require_fit("metric", method, abilities, mitigation)
        if abilities.noise is not None:
            raise _no_pure_state(f"{abilities.name} has a noise model", "Use GradientSampler()")
        entries, names, batched = _read(self)
        expansions, placements = [], list[WorkingPlacement]()
        for entry, flat, start in opened(entries, memo, abilities):
            _require_pure(flat, start)
            unrouted = circuit = _evaluated(flat, start, entry, names, method)
            routed, start, placement = on_chip(flat, start, abilities)
            placements += filter(None, [placement])
            if (routed := with_orbitals_together(routed, abilities.chip)) is not flat:
                circuit = _evaluated(routed, start, entry, names, method)
            expansions.append(
                expand_metric(
                    circuit,
                    names,
                    method,
                    abilities,
                    block_diagonal=self.block_diagonal,
                    unrouted=unrouted,
                )
            )
        notes = ["Block-diagonal: pairs of gates in different layers are left out."]
        notes = notes if self.block_diagonal else []
        notes += [_NOISY_METRIC] * (abilities.hidden_noise or not abilities.exact)
        arguments = tuple(expansions), names, batched, True, tuple(notes)
        return SecondOrderBatch(*arguments, placements=tuple(placements))


def _require_fit(
    what: str, method: Method, abilities: Abilities, mitigation: Mitigation | None
) -> None:
    """Refuses the sampler's options and back end where they cannot give `what`."""
    if mitigation is not None:
        raise ValueError(
            f"A {what} cannot be mitigated, but this sampler has mitigation= set. Make a second "
            "sampler without it, which may still use correct_readout= and compensate=; or take "
            f"the noiseless {what} from GradientSampler()."
        )
    if method.name == LCU:
        raise ValueError(f"method='lcu' gives no {what}. Use method='auto'.")
    if not method.sampled:
        abilities.require_exact(what)


def _read(question: Question) -> tuple[list[Entry], tuple[str, ...], bool]:
    """The entries, the symbols that are differentiated, and whether it is a batch."""
    entries, batched = read_entries(question.circuit, question.params, question.initial_state)
    if not (names := chosen_names(entries[0].values, question.wrt)):
        raise ValueError(
            "There is no symbol to differentiate. Give at least one in params and wrt."
        )
    return entries, names, batched


def _evaluated(
    flat: FlatCircuit, start: StartState | None, entry: Entry, names: Sequence[str], method: Method
) -> MovingCircuit:
    """The circuit whose metric is wanted, which must be unitary."""
    deferred = defer_measurements(flat, flat.qubits, starts_at_zero=start is None, max_pure_wires=0)
    circuit = evaluate(deferred, start, flat.qubits, entry.values, names, method.rule_options())
    if step := next((step for step in circuit.base.steps if step.is_channel), None):
        raise _no_pure_state(f"{step.origin} is not unitary", "Leave it out")
    return circuit


def _require_pure(flat: FlatCircuit, start: StartState | None) -> None:
    if start is not None and start.kind == StateKind.DENSITY_MATRIX:
        raise _no_pure_state("initial_state is a density matrix", "Give a state vector")
    for each in flat.measurements:
        if not each.terminal:
            raise _no_pure_state(
                f"{each.leaf.operation} is a mid-circuit measurement",
                "Move it to the end and use a quantum control",
            )


def _no_pure_state(cause: str, cure: str) -> ValueError:
    return ValueError(f"The metric is that of a pure state, but {cause}. {cure}.")

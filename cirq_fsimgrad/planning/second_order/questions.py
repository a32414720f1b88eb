"""From the arguments of `hessian` or `metric` to the expansion of each matrix."""

from __future__ import annotations

import dataclasses

from cirq_fsimgrad.circuits.deferral import defer_measurements
from cirq_fsimgrad.circuits.start_states import read_state
from cirq_fsimgrad.models.values import require_values
from cirq_fsimgrad.planning.abilities import Abilities
from cirq_fsimgrad.planning.entries import chosen_names, read_entries
from cirq_fsimgrad.planning.expansion import Method
from cirq_fsimgrad.planning.memo import Memo
from cirq_fsimgrad.planning.mitigation.options import Mitigation
from cirq_fsimgrad.planning.question import Question
from cirq_fsimgrad.planning.second_order.batch import SecondOrderBatch
from cirq_fsimgrad.planning.second_order.metric import metric_by_adjoint
from cirq_fsimgrad.planning.second_order.moving_circuit import evaluate
from cirq_fsimgrad.planning.second_order.triangle import Triangle


@dataclasses.dataclass(frozen=True, eq=False)
class MetricQuestion(Question):
    """The arguments of `GradientSampler.metric`, apart from its budget. It has no observable."""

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
        if sampled or mitigation or not abilities.adjoint:
            raise ValueError("The metric needs GradientSampler() with no shots and no mitigation.")
        entries, batched = read_entries(self.circuit, self.params, self.initial_state)
        names = chosen_names(entries[0].values, self.wrt)
        triangle, expansions = Triangle(names), []
        for entry in entries:
            flat = memo.flat_circuit(entry.circuit)
            require_values(flat.names, entry.values)
            start = None
            if entry.initial_state is not None:
                start = read_state(entry.initial_state, flat.qubits)
            flat.require_terminal_measurements("the metric")
            deferred = defer_measurements(
                flat, flat.qubits, starts_at_zero=start is None, max_pure_wires=0
            )
            options = method.rule_options()
            circuit = evaluate(deferred, start, flat.qubits, entry.values, names, options)
            mixed = start is not None and start.array is not None and start.array.ndim == 2
            if mixed or any(step.unitary is None for step in circuit.base.steps):
                raise ValueError("The metric needs a pure state. Leave out the noise.")
            expansions.append(
                metric_by_adjoint(circuit, triangle, block_diagonal=self.block_diagonal)
            )
        return SecondOrderBatch(tuple(expansions), names, batched, single=True)

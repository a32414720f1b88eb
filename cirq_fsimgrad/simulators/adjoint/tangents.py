"""Answers a query for derivatives along tangents, whose steps already have their matrices."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import numpy as np

from cirq_fsimgrad.circuits.factored_gates import (
    Factor,
    FactoredGate,
    forms_of,
    on_all_wires,
    without_rounding,
)
from cirq_fsimgrad.derivatives.queries import ExactQuery, Values
from cirq_fsimgrad.simulators.adjoint.points import Points
from cirq_fsimgrad.simulators.adjoint.simulation import Simulation
from cirq_fsimgrad.tasks import Workers


class TangentQuery:
    """An `ExactQuery` with no shifted variant, on a circuit of unitaries. Making one checks it."""

    PARTS = 2
    """It yields the values, and then the derivatives."""

    def __init__(self, number: int, query: ExactQuery) -> None:
        base, table = query.variants[0].base, query.table
        wire = {each: i for i, each in enumerate(base.wires)}
        by_step = collections.defaultdict(list)
        for angle, tangent in enumerate(query.tangents):
            by_step[tangent.step].append((angle, tangent.generator))
        gates, handed, length = [], [np.zeros(0, complex)], 0
        fixed: dict[object, FactoredGate] = {}  # Opened gates repeat a few CNOTs many times.
        for index, step in enumerate(base.steps):
            assert step.unitary is not None
            wires = [wire[each] for each in step.wires]
            if index not in by_step and step.condition is None and not step.family():
                key = *wires, step.unitary.dtype, step.unitary.tobytes()
                if key not in fixed:
                    fixed[key] = FactoredGate(wires, [Factor(without_rounding(step.unitary))])
                gates.append(fixed[key])
                continue
            factors, forms = [], forms_of(step)
            for angle, generator in by_step[index]:
                factors.append(Factor(None, angle, length))
                forms.append(on_all_wires(step.condition, generator, 0))
                handed.append(forms[-1].ravel())
                length += forms[-1].size
            factors.append(Factor(without_rounding(on_all_wires(step.condition, step.unitary))))
            gates.append(FactoredGate(wires, factors, forms))
        start_wires = [wire[qubit] for qubit in base.start.qubits] if base.start else []
        self.simulation = Simulation(
            gates, table, [wire[each] for each in table.wires], start_wires
        )
        self.simulation.require_memory()
        count, self._number = len(query.tangents), number
        pass_weights = np.eye(table.observable_count, query.shape[1])[None]
        numbers = (
            np.zeros((1, count)),
            np.ones(count, bool),
            pass_weights,
            np.concatenate(handed)[None],
        )
        self._points = Points(*numbers, base.start)

    def __call__(self) -> Iterator[Values]:
        """The whole answer."""
        (values,), (slopes,) = self.simulation.run(self._points, Workers())
        self.simulation.forget_tables()
        yield Values(self._number, 0, slice(None), values)
        yield Values(self._number, slice(1, None), slice(len(slopes)), slopes.T)

"""A symbolic circuit and its observables, compiled once for use at any number of points."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from cirq_fsimgrad.circuits.factored_gates import Factor, FactoredGate, without_rounding
from cirq_fsimgrad.circuits.flat_circuit import Instruction
from cirq_fsimgrad.circuits.start_states import StartState
from cirq_fsimgrad.models.expressions import Expression
from cirq_fsimgrad.models.values import require_values, substitute_in_expression
from cirq_fsimgrad.observables.parsing import Observables
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.simulators.choice import cheapest_simulation
from cirq_fsimgrad.simulators.circuit import NumberedCircuit
from cirq_fsimgrad.simulators.memory import TooLargeError
from cirq_fsimgrad.simulators.protocol import Gradients, Points
from cirq_fsimgrad.simulators.symbolic.angles import Angles, AngleValues

_WORK_OF_PLANNING = 2**18
"""Planning one gate anew at a point takes about as long as working on this many amplitudes."""


class NotWorthCompilingError(Exception):
    """The circuit is better planned at each point, where its matrices may show more symmetry."""


class CompiledCircuit:
    """Values and derivatives as functions of an array. Several threads may use one at once.

    The terms that share a symbolic coefficient in an observable are simulated as one further sum.

    Args:
        instructions: Gates, each with a matrix or a model.
        observables: The observables.
        formulas: The symbols in their coefficients that are defined by others.
        names: The symbol that each column of a point stands for.
        start: The start state. A vector may be replaced by another at each call.

    Raises:
        NotWorthCompilingError: For a large circuit with gates that are known only at a point.
        TooLargeError: For any other that does not fit in memory.
    """

    def __init__(
        self,
        instructions: Sequence[Instruction],
        observables: Observables,
        formulas: Mapping[str, sympy.Expr],
        names: Sequence[str],
        start: StartState | None,
    ) -> None:
        self.angles, self._symbols = Angles(names), len(names)
        self._count = len(observables.table.constants)
        self._coefficients: list[tuple[int, int]] = []  # Each further sum's observable and angle.
        table = self._with_symbolic_sums(observables, formulas, names)
        self._constants, self._identity = table.constants, np.eye(self._count)[None]
        acted_on = (wire for each in instructions for wire in each.wires)
        wires = sorted({*acted_on, *table.wires, *(start.qubits if start else ())})
        number = {wire: i for i, wire in enumerate(wires)}
        gates = [
            FactoredGate([number[step.qubits[0]]], [Factor(without_rounding(step.unitary))])
            for step in (start.steps() if start else ())
            if step.unitary is not None
        ]
        gates += [self.angles.add_gate(i, [number[w] for w in i.wires]) for i in instructions]
        circuit = NumberedCircuit(gates, number, table.wires, start)
        try:
            self.simulation = cheapest_simulation(Gradients(circuit, table))
        except TooLargeError:
            if self.angles.has_handed_gates:
                raise NotWorthCompilingError from None
            raise
        large = self.simulation.work > _WORK_OF_PLANNING * len(instructions)
        if large and self.angles.has_unknown_gates:
            raise NotWorthCompilingError

    def points(
        self, at: AngleValues, weights: np.ndarray | None = None, start: StartState | None = None
    ) -> Points:
        """The input of `Simulation.gradients` for these angles.

        Args:
            at: The angles. The derivative by a symbol that they do not want is zero.
            weights: Shape (points, Q, K), or (1, Q, K). Each of the Q rows is a sum of the K
                observables that takes one pass back. By default the rows are the observables.
            start: The start vector, if it was compiled for one.
        """
        pass_weights = self._identity if weights is None else weights
        if self._coefficients:
            owners, columns = map(list, zip(*self._coefficients, strict=True))
            further = pass_weights[:, :, owners] * at.angles[:, None, columns]
            plain = np.broadcast_to(pass_weights, (*further.shape[:2], self._count))
            pass_weights = np.ascontiguousarray(np.concatenate([plain, further], axis=2))
        return Points(at.angles, at.wanted, pass_weights, at.handed, start)

    def outputs(
        self, at: AngleValues, points: Points, sums: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Applies the chain rule to the output of `Simulation.gradients`.

        It gives the K observables' values, of shape (points, K), and the Q passes' derivatives by
        the P symbols, of shape (points, Q, P).
        """
        values = sums + self._constants
        for k, (observable, angle) in enumerate(self._coefficients, self._count):
            values[:, observable] += at.angles[:, angle] * values[:, k]
            slopes[:, :, angle] += points.pass_weights[:, :, observable] * values[:, k, None]
        if not np.isfinite(values).all():
            raise ValueError(
                "An angle or a coefficient is too large for double precision at these values, so "
                "the expectation value is not finite. Give smaller values."
            )
        for angle, symbol, derivative in at.chain:
            slopes[:, :, symbol] += slopes[:, :, angle] * derivative[:, None]
        return values[:, : self._count], slopes[:, :, : self._symbols]

    def _with_symbolic_sums(
        self, observables: Observables, formulas: Mapping[str, sympy.Expr], names: Sequence[str]
    ) -> TermTable:
        table = observables.table
        sums: dict[tuple[int, sympy.Expr], np.ndarray] = {}  # The constant is the last entry.
        for term, observable, written in observables.symbolic:
            if (observable, written) not in sums:
                formula = Expression(substitute_in_expression(written, formulas), "coefficient")
                require_values(frozenset(formula.names), dict.fromkeys(names, 0.0))
                self._coefficients.append((observable, self.angles.add_formula(formula)))
                sums[observable, written] = np.zeros(len(table.weights) + 1)
            sums[observable, written][-1 if term is None else term] += 1
        every = np.column_stack([np.vstack([table.weights, table.constants]), *sums.values()])
        return dataclasses.replace(table, weights=every[:-1], constants=every[-1])

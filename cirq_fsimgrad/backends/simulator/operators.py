"""Observables as operators on a simulator's states."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from cirq_fsimgrad.backends.simulator.kernels import Kernels, PauliTable, parity_signs
from cirq_fsimgrad.planning.observables import Observables, X, Y, Z


@dataclasses.dataclass(frozen=True, eq=False)
class PauliOperator:
    """A Pauli sum."""

    table: PauliTable

    def apply(self, kernels: Kernels, state: np.ndarray, out: np.ndarray) -> None:
        """Writes the operator times `state` to `out`."""
        kernels.apply_paulis(self.table, state, out)

    def trace(self, rho: np.ndarray) -> float:
        """The expectation value in a density matrix."""
        table, index, total = self.table, np.arange(len(rho)), 0j
        for g, flip in enumerate(table.flips):
            terms = slice(table.starts[g], table.starts[g + 1])
            diagonal = table.coefficients[terms] @ parity_signs(table.signs[terms], index)
            total += table.factors[g] * (diagonal @ rho[index ^ flip, index])
        return total.real


@dataclasses.dataclass(frozen=True, eq=False)
class DiagonalOperator:
    """A function of bits. `values` has an axis for each of the state's, of size 1 if unread."""

    values: np.ndarray

    def apply(self, kernels: Kernels, state: np.ndarray, out: np.ndarray) -> None:
        """Writes the operator times `state` to `out`."""
        shape = (2,) * self.values.ndim
        np.multiply(state.reshape(shape), self.values, out=out.reshape(shape))

    def trace(self, rho: np.ndarray) -> float:
        """The expectation value in a density matrix."""
        return float((rho.diagonal().real.reshape((2,) * self.values.ndim) * self.values).sum())


Operator = PauliOperator | DiagonalOperator


def operators_of(observables: Observables, bits: Sequence[int], width: int) -> list[Operator]:
    """Each observable less its constant, given its qubits' places among a state's `width` bits."""
    masks = 1 << np.array(bits, dtype=np.int64)
    letters = observables.letters
    flips = ((letters == X) | (letters == Y)) @ masks
    signs = ((letters == Z) | (letters == Y)) @ masks
    ys = (letters == Y).sum(axis=1)
    keys = 2 * flips + ys % 2
    operators: list[Operator] = []
    for weights in observables.weights.T:
        terms = np.flatnonzero(weights)
        if len(terms) == 1 and terms[0] in observables.functions:
            operators.append(_diagonal(observables, terms[0], bits, width))
            continue
        terms = terms[np.argsort(keys[terms], kind="stable")]
        groups, starts = np.unique(keys[terms], return_index=True)
        # A string's entry in row i is (-i)^(number of Y) times the sign from i's bits.
        coefficients = weights[terms] * np.array([1.0, -1.0, -1.0, 1.0])[ys[terms] % 4]
        factors = np.where(groups % 2, 1j, 1)
        table = PauliTable(
            groups // 2, factors, np.append(starts, len(terms)), signs[terms], coefficients
        )
        operators.append(PauliOperator(table))
    return operators


def expectations(
    operators: Sequence[Operator], kernels: Kernels, state: np.ndarray, buffer: np.ndarray
) -> np.ndarray:
    """Each operator's expectation value in a state vector."""
    values = []
    for operator in operators:
        operator.apply(kernels, state, buffer)
        values.append(np.vdot(state, buffer).real)
    return np.array(values)


def _diagonal(
    observables: Observables, term: int, bits: Sequence[int], width: int
) -> DiagonalOperator:
    function = observables.functions[term]
    table, columns = function.table, list(function.columns)
    if observables.ancilla:
        table, columns = np.multiply.outer(table, [1, -1]), [*columns, -1]
    padded = table.reshape(table.shape + (1,) * (width - table.ndim))
    axes = [width - 1 - bits[column] for column in columns]
    return DiagonalOperator(np.moveaxis(padded, range(table.ndim), axes))

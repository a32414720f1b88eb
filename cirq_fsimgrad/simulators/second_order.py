"""The adjoint method for Hessians and metrics: one pass forward and one back for each symbol.

The pass forward carries the state |ψ⟩ and its derivative |φ⟩ by one symbol. The pass back gives
that symbol's entry with every other. Since the matrix is symmetric, both passes cover only the
steps from the symbol's first, and give only its entries with the symbols that start no earlier.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from cirq_fsimgrad.derivatives.queries import Values
from cirq_fsimgrad.simulators.matrix_circuit import Branch, Gate, MatrixCircuit
from cirq_fsimgrad.simulators.operators import Operator

METRIC_COPIES, HESSIAN_COPIES = 4, 6
"""The states that are held at once, however many symbols there are."""


def metric_rows(
    query: int,
    circuit: MatrixCircuit,
    branches: Sequence[Branch],
    scales: scipy.sparse.csr_array,
    symbols: Sequence[int],
) -> Iterator[Values]:
    """The rows for `symbols` of the answer to a `MetricQuery`.

    With |φ⟩ made orthogonal to |ψ⟩, the entry for the generator Ω is Im⟨φ|Ω|ψ⟩.
    """
    passes = _Passes(circuit, branches, scales)
    for symbol in symbols:
        psi, phi = passes.forward(symbol)
        phi -= np.multiply(psi, np.vdot(psi, phi), out=passes.buffer)
        by_tangent = np.zeros(scales.shape[1])
        for branch in passes.back(psi, phi):
            by_tangent[list(branch.numbers)] = passes.overlaps(phi, psi, branch)
        yield Values(query, symbol, slice(None), passes.row(symbol, by_tangent))


def hessian_rows(
    query: int,
    circuit: MatrixCircuit,
    branches: Sequence[Branch],
    scales: scipy.sparse.csr_array,
    operators: Sequence[Operator],
    symbols: Sequence[int],
) -> Iterator[Values]:
    """The rows for `symbols` of the answer to a `HessianQuery`.

    The gradient along Ω is 2·Im⟨λ|Ω|ψ⟩, where |λ⟩ is the operator times the final state, taken
    back. With |μ⟩ the derivative of |λ⟩, the entry is 2·Im(⟨μ|Ω|ψ⟩ + ⟨λ|Ω|φ⟩). At a step that both
    symbols move, it is the mean over the two orders in which they could act.
    """
    passes = _Passes(circuit, branches, scales)
    lam, mu = np.empty_like(passes.buffer), np.empty_like(passes.buffer)
    for symbol in symbols:
        for number, operator in enumerate(operators):
            psi, phi = passes.forward(symbol)
            operator.apply(circuit.kernels, psi, lam)
            operator.apply(circuit.kernels, phi, mu)
            by_tangent = np.zeros(scales.shape[1])
            for branch in passes.back(psi, phi, lam, mu):
                after = before = passes.overlaps(mu, psi, branch) + passes.overlaps(
                    lam, phi, branch
                )
                if branch.position in passes.generator_gates:
                    phi -= passes.times_generator(psi, branch.position)
                    mu -= passes.times_generator(lam, branch.position)
                    before = passes.overlaps(mu, psi, branch) + passes.overlaps(lam, phi, branch)
                by_tangent[list(branch.numbers)] = after + before
            row = number * scales.shape[0] + symbol
            yield Values(query, row, slice(None), passes.row(symbol, by_tangent))


class _Passes:
    """Takes states through a circuit, for one symbol after another in rising order.

    Attributes:
        buffer: Working space of a state's size.
        generator_gates: For the present symbol, what applies -iΩ at each step that it moves.
    """

    def __init__(
        self, circuit: MatrixCircuit, branches: Sequence[Branch], scales: scipy.sparse.csr_array
    ) -> None:
        self._circuit, self._scales, self._gates = circuit, scales, circuit.gates()
        self._inverses = [circuit.gate(np.conj(form).T, bits) for form, bits in circuit.actions]  # type: ignore[arg-type]
        self._branches = {branch.position: branch for branch in branches}
        self._tangents = {
            number: (branch.position, generator)
            for branch in branches
            for number, generator in zip(branch.numbers, branch.matrices, strict=True)
        }
        self._prefix, self._first = circuit.initial_state(), 0
        self._psi, self._phi, self.buffer = (np.empty_like(self._prefix) for _ in range(3))
        self.generator_gates: dict[int, Gate] = {}

    def forward(self, symbol: int) -> tuple[np.ndarray, np.ndarray]:
        """The final state, and its derivative by a symbol."""
        summed: dict[int, np.ndarray] = collections.defaultdict(float)  # type: ignore[arg-type]
        own = slice(*self._scales.indptr[symbol : symbol + 2])
        for number, scale in zip(self._scales.indices[own], self._scales.data[own], strict=True):
            position, generator = self._tangents[number]
            summed[position] = summed[position] + scale * generator
        self.generator_gates = {
            position: self._circuit.gate(-1j * generator, self._branches[position].bits)
            for position, generator in summed.items()
        }
        for gate in self._gates[self._first : min(self.generator_gates)]:
            gate(self._prefix)
        self._first, psi, phi = min(self.generator_gates), self._psi, self._phi
        psi[:], phi[:] = self._prefix, 0
        for position, gate in enumerate(self._gates[self._first :], self._first):
            if position in self.generator_gates:
                phi += self.times_generator(psi, position)
            gate(psi)
            gate(phi)
        return psi, phi

    def back(self, *states: np.ndarray) -> Iterator[Branch]:
        """Undoes steps as far as the symbol's first, and yields each that has tangents."""
        for position in range(len(self._gates) - 1, self._first - 1, -1):
            for state in states:
                self._inverses[position](state)
            if position in self._branches:
                yield self._branches[position]

    def times_generator(self, state: np.ndarray, position: int) -> np.ndarray:
        """-iΩ|state⟩, in the buffer."""
        self.buffer[:] = state
        self.generator_gates[position](self.buffer)
        return self.buffer

    def overlaps(self, bra: np.ndarray, ket: np.ndarray, branch: Branch) -> np.ndarray:
        """Im⟨bra|Ω|ket⟩ for each of a step's tangents."""
        return self._circuit.kernels.overlaps(bra, ket, branch.matrices, branch.bits).imag

    def row(self, symbol: int, by_tangent: np.ndarray) -> np.ndarray:
        """A symbol's row of the answer, given its entry with each tangent."""
        row = self._scales @ by_tangent
        row[:symbol] = 0
        row[symbol] /= 2
        return row

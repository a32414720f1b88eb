"""The adjoint method: every derivative from one pass forward and one back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cirq_fsimgrad.backends.simulator.matrix_circuit import Branch, MatrixCircuit
from cirq_fsimgrad.backends.simulator.operators import Operator
from cirq_fsimgrad.planning.experiment import Values


def adjoint_values(
    query: int,
    circuit: MatrixCircuit,
    branches: Sequence[Branch],
    operators: Sequence[Operator],
    first: int,
) -> Iterator[Values]:
    """For each operator, numbered from `first`: its value, and its derivative along each tangent.

    With |ψ⟩ the state before a step, and |λ⟩ the operator times the final state, taken back to
    the same point, the derivative along the generator Ω is 2·Im⟨λ|Ω|ψ⟩.
    """
    kernels, actions = circuit.kernels, circuit.actions
    final = circuit.initial_state()
    for gate in circuit.gates():
        gate(final)
    by_position = {branch.position: branch for branch in branches}
    way_back = range(len(actions) - 1, min(by_position, default=len(actions)) - 1, -1)
    inverses = [kernels.gate(np.conj(actions[p].form).T, actions[p].bits) for p in way_back]  # type: ignore[arg-type]
    bra = np.empty_like(final)
    ket = final if len(operators) == 1 else np.empty_like(final)
    for column, operator in enumerate(operators, first):
        values = np.empty(1 + sum(len(branch.numbers) for branch in branches))
        operator.apply(kernels, final, bra)
        values[0] = np.vdot(final, bra).real
        if ket is not final and inverses:
            ket[:] = final
        for position, inverse in zip(way_back, inverses, strict=True):
            inverse(ket)
            inverse(bra)
            if branch := by_position.get(position):
                rows = slice(branch.numbers[0], branch.numbers[-1] + 1)
                values[rows] = 2 * kernels.overlaps(bra, ket, branch.matrices, branch.bits).imag
        yield Values(query, slice(len(values)), column, values)

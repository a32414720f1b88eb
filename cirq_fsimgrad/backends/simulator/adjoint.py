"""The adjoint method: every derivative from one pass forward and one back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cirq_fsimgrad.backends.simulator.operators import Operator
from cirq_fsimgrad.backends.simulator.program import Program, Site


def adjoint_values(
    program: Program, sites: Sequence[Site], operators: Sequence[Operator], first: int
) -> Iterator[tuple[int, np.ndarray]]:
    """For each operator, numbered from `first`: its value, and then each insertion's derivative.

    With |ψ⟩ the state before a step, and |λ⟩ the operator times the final state, taken back to
    the same point, the derivative along the generator Ω is 2·Im⟨λ|Ω|ψ⟩.
    """
    kernels = program.kernels
    final = program.initial_state()
    for gate in program.gates():
        gate(final)
    by_position = {site.position: site for site in sites}
    way_back = range(len(program.steps) - 1, min(by_position, default=len(program.steps)) - 1, -1)
    inverses = [kernels.gate(program.steps[p][0].conj().T, program.steps[p][1]) for p in way_back]
    bra = np.empty_like(final)
    ket = final if len(operators) == 1 else np.empty_like(final)
    for number, operator in enumerate(operators, first):
        values = np.empty(1 + sum(len(site.variants) for site in sites))
        operator.apply(kernels, final, bra)
        values[0] = np.vdot(final, bra).real
        if ket is not final:
            ket[:] = final
        for position, inverse in zip(way_back, inverses, strict=True):
            inverse(ket)
            inverse(bra)
            if site := by_position.get(position):
                rows = slice(site.variants[0] + 1, site.variants[-1] + 2)
                values[rows] = 2 * kernels.overlaps(bra, ket, site.matrices, site.bits).imag
        yield number, values

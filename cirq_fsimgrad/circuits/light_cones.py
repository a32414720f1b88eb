"""Which measured qubits each operation can affect."""

from __future__ import annotations

from collections.abc import Sequence

import cirq


def light_cones(operands: Sequence[Sequence[cirq.Qid]], measured: Sequence[cirq.Qid]) -> list[int]:
    """For each operation's qubits, a mask whose bit i is set if it reaches measured[i]."""
    reach = {qubit: 1 << i for i, qubit in enumerate(measured)}
    cones = []
    for qubits in reversed(operands):
        cone = 0
        for qubit in qubits:
            cone |= reach.get(qubit, 0)
        for qubit in qubits:
            reach[qubit] = cone
        cones.append(cone)
    return cones[::-1]

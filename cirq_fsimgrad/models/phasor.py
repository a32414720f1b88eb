"""Opens a wide Pauli rotation into fixed gates around a rotation of one qubit."""

from __future__ import annotations

from collections.abc import Sequence

import cirq


def phasor_ladder(
    gate: cirq.PauliStringPhasorGate, qubits: Sequence[cirq.Qid]
) -> list[cirq.Operation]:
    """The gate's operations, with CNOTs between neighbours wherever the qubits are connected.

    Both exponents go in one gate, so a symbol in both costs two circuits rather than four.
    """
    # The basis changes, and which qubits take part, are read from Cirq's own decomposition. It
    # treats an identity in the string as Z, and the gradient must be that of what Cirq simulates.
    parts = cirq.decompose_once_with_qubits(
        cirq.PauliStringPhasorGate(gate.dense_pauli_string), qubits
    )
    first_half = parts[: len(parts) // 2]
    turns = [part for part in first_half if len(part.qubits) == 1]
    involved = {qubit for part in parts for qubit in part.qubits}
    root, *waiting = [qubit for qubit in qubits if qubit in involved]
    tree, gather = [root], []
    while waiting:
        links = ((q, parent) for parent in reversed(tree) for q in waiting if _adjacent(q, parent))
        qubit, parent = next(links, (waiting[0], tree[-1]))
        waiting.remove(qubit)
        tree.append(qubit)
        gather.append(cirq.CNOT(qubit, parent))
    core = cirq.PauliStringPhasorGate(
        cirq.DensePauliString("Z"), exponent_neg=gate.exponent_neg, exponent_pos=gate.exponent_pos
    )
    return [*turns, *reversed(gather), core.on(root), *gather, *map(cirq.inverse, reversed(turns))]


def _adjacent(a: cirq.Qid, b: cirq.Qid) -> bool:
    return isinstance(a, cirq.GridQubit | cirq.LineQubit) and a.is_adjacent(b)

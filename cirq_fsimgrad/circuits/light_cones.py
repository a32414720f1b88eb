"""Which observed wires each operation can affect."""

from __future__ import annotations

from collections.abc import Sequence

import cirq


def light_cones(operands: Sequence[Sequence[cirq.Qid]], observed: Sequence[cirq.Qid]) -> list[int]:
    """For each operation's wires, a mask whose bit i is set if it can affect observed[i]."""
    reach = {wire: 1 << i for i, wire in enumerate(observed)}
    cones = []
    for wires in reversed(operands):
        cone = 0
        for wire in wires:
            cone |= reach.get(wire, 0)
        for wire in wires:
            reach[wire] = cone
        cones.append(cone)
    return cones[::-1]

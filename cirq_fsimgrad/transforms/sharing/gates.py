"""The shift rule of one gate or one layer, as edits of a circuit."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from cirq_fsimgrad.circuits.variants import Edit
from cirq_fsimgrad.derivatives.rows import Weights


@dataclasses.dataclass(frozen=True, eq=False)
class CircuitRule:
    """The shift rule of one gate or one layer, as edits of the circuit.

    Attributes:
        shifts: For each circuit that it needs, the edits and their weight in each derivative.
        cone: A mask of the observed wires that the edits can affect.
        is_layer: Whether it shifts a symbol in several gates at once.
    """

    shifts: Sequence[tuple[tuple[Edit, ...], Weights]]
    cone: int
    is_layer: bool = False

"""The input of a simulation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cirq_fsimgrad.circuits.start_states import StartState


class Points(NamedTuple):
    """The numbers that change from call to call.

    Attributes:
        angles: One row a point.
        wanted: For each angle, whether it is differentiated.
        mixing: For each point, or once for all: a row for each pass back, with the weight of each
            sum in the observable that the pass differentiates.
        handed: For each point, the handed matrices; or None if the circuit takes none.
        start: The start vector, if there is one.
    """

    angles: np.ndarray
    wanted: np.ndarray
    mixing: np.ndarray
    handed: np.ndarray | None = None
    start: StartState | None = None

    def rows(self, rows: slice) -> Points:
        """Some of the points."""
        mixing = self.mixing[rows] if len(self.mixing) > 1 else self.mixing
        handed = None if self.handed is None else self.handed[rows]
        return Points(self.angles[rows], self.wanted, mixing, handed, self.start)

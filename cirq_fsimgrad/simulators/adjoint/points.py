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
        pass_weights: Shape (points, passes, sums), or (1, passes, sums) for all points. Each pass
            back differentiates the weighted total of the sums.
        handed: For each point, the matrices that Python worked out there, if any.
        start: The start vector, if there is one.
    """

    angles: np.ndarray
    wanted: np.ndarray
    pass_weights: np.ndarray
    handed: np.ndarray | None = None
    start: StartState | None = None

    def rows(self, rows: slice) -> Points:
        """Some of the points."""
        pass_weights = self.pass_weights[rows] if len(self.pass_weights) > 1 else self.pass_weights
        handed = None if self.handed is None else self.handed[rows]
        return Points(self.angles[rows], self.wanted, pass_weights, handed, self.start)

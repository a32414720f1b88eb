"""The processor time that has passed on a virtual chip."""

from __future__ import annotations

import threading
from typing import NamedTuple

import cirq
import numpy as np

from cirq_fsimgrad.checks import real_number

_ADVANCING = threading.Lock()  # Outside the class, since a lock cannot be pickled.


class PointTimes(NamedTuple):
    """The middle of each sweep point's time on the clock, and how long each lasts, in seconds."""

    middles: np.ndarray
    duration: float = 0.0


class ChipClock:
    """Counts the seconds of the sweeps that have run, and of the waits between them."""

    def __init__(self) -> None:
        self._seconds = 0.0

    @property
    def seconds(self) -> float:
        """The time since the chip was made."""
        return self._seconds

    def wait(self, seconds: float) -> None:
        """Lets the chip drift for this many seconds, and returns at once."""
        if (time := real_number(seconds, "seconds")) < 0:
            raise ValueError(
                f"seconds must be from 0 up, but is {seconds}. To go back in time, make another "
                "virtual_engine with the same seed."
            )
        self._advance(time)

    def run(self, circuit: cirq.AbstractCircuit, points: int, repetitions: int) -> PointTimes:
        """Advances by cirq-google's estimate for a sweep, of which each point has an equal part."""
        from cirq_google.engine import runtime_estimator

        sweep = cirq.Linspace("point", 0, 1, points)
        seconds = runtime_estimator.estimate_run_sweep_time(circuit, sweep, repetitions)
        duration = seconds / points
        return PointTimes(self._advance(seconds) + duration * (np.arange(points) + 0.5), duration)

    def _advance(self, seconds: float) -> float:
        """Lets time pass, and returns the time before that."""
        with _ADVANCING:
            start = self._seconds
            self._seconds = start + seconds
        return start

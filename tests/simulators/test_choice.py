"""A simulator is added by one line in the list, and wins where it is cheapest and fits."""

import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.simulators import choice
from cirq_fsimgrad.simulators.memory import TooLargeError
from cirq_fsimgrad.simulators.protocol import Simulation

a, t = cirq.LineQubit(0), sympy.Symbol("t")
PROBLEM = cirq.Circuit(cirq.ry(t)(a)), cirq.Z(a), {"t": 0.3}


class Renamed(Simulation):
    """Another simulation's answers, at a price of its own."""

    description = "a newcomer"

    def __init__(self, inner, work, fits):
        self.work, self.fits = work, fits
        self.gradients, self.value_tasks = inner.gradients, inner.value_tasks
        self.shot_tasks = inner.shot_tasks

    def require_memory(self):
        if not self.fits:
            raise TooLargeError("The newcomer is too large.")


@pytest.mark.parametrize(
    ("work", "fits", "wins"), [(1, True, True), (1, False, False), (10**9, True, False)]
)
@pytest.mark.parametrize(("method", "shots"), [("auto", None), ("csa", None), ("auto", 10**6)])
def test_the_cheapest_that_fits_wins(work, fits, wins, method, shots, monkeypatch):
    present = list(choice.SIMULATORS)

    def newcomer(question):
        return Renamed(next(filter(None, (each(question) for each in present))), work, fits)

    monkeypatch.setattr(choice, "SIMULATORS", [*present, newcomer])
    found = fg.GradientSampler(method=method, seed=1).gradient(*PROBLEM, shots=shots)
    assert (found.simulation == "a newcomer") == wins
    assert found.gradient["t"] == pytest.approx(-np.sin(0.3), abs=1e-2 if shots else 1e-12)

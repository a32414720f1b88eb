"""The list of simulators, and the choice among them."""

from __future__ import annotations

from collections.abc import Iterable

from cirq_fsimgrad.simulators.adjoint.simulation import offer_gradients
from cirq_fsimgrad.simulators.memory import TooLargeError
from cirq_fsimgrad.simulators.protocol import Points, Question, Simulation, Simulator
from cirq_fsimgrad.simulators.second_order.simulation import offer_second_derivatives
from cirq_fsimgrad.simulators.shifted.simulation import offer_sector, offer_whole_space

SIMULATORS: list[Simulator] = [
    offer_gradients,
    offer_second_derivatives,
    offer_sector,
    offer_whole_space,
]
"""Between them they take every question. Of two offers with equal work, the earlier wins."""

_DESCRIBED = 3


class Offers:
    """The simulators' offers for one question, which may be asked again at other points."""

    def __init__(self, question: Question) -> None:
        offers = filter(None, (simulator(question) for simulator in SIMULATORS))
        self._offers = sorted(offers, key=lambda offer: offer.work)
        self._fitting: set[Simulation] = set()

    def cheapest(self, points: Points | None = None) -> Simulation:
        """Returns the offer with the least work among those that are exact and fit in memory.

        Args:
            points: Where it must be exact. By default, that is where every angle is zero.

        Raises:
            TooLargeError: That of the cheapest offer, if none fits.
        """
        refusals = []
        for simulation in self._offers:
            if points is not None and not simulation.is_exact_at(points):
                continue
            try:
                if simulation not in self._fitting:
                    simulation.require_memory()
            except TooLargeError as refusal:
                refusals.append(refusal)
            else:
                self._fitting.add(simulation)
                return simulation
        raise refusals[0]


def cheapest_simulation(question: Question) -> Simulation:
    """Chooses the simulation of a question that is asked once, with every angle at zero."""
    return Offers(question).cheapest()


def describe_all(simulations: Iterable[Simulation]) -> str:
    """Says which states one call holds. Of many kinds, it names only the costliest simulation's."""
    work_of = {each.description: each.work for each in simulations}
    if len(work_of) <= _DESCRIBED:
        return "; ".join(work_of)
    return f"{max(work_of, key=work_of.__getitem__)}, and cheaper simulations"

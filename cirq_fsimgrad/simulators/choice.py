"""The list of simulators, and the choice among them."""

from __future__ import annotations

from collections.abc import Iterable

from cirq_fsimgrad.simulators.adjoint.simulation import offer_gradients
from cirq_fsimgrad.simulators.memory import TooLargeError
from cirq_fsimgrad.simulators.protocol import Question, Simulation, Simulator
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


def cheapest_simulation(question: Question) -> Simulation:
    """Returns the offer with the least work among those that fit in memory.

    Raises:
        TooLargeError: That of the cheapest offer, if none fits.
    """
    offers = filter(None, (simulator(question) for simulator in SIMULATORS))
    refusals = []
    for simulation in sorted(offers, key=lambda offer: offer.work):
        try:
            simulation.require_memory()
        except TooLargeError as refusal:
            refusals.append(refusal)
        else:
            return simulation
    raise refusals[0]


def describe_all(simulations: Iterable[Simulation]) -> str:
    """Says which states one call holds. Of many kinds, it names only the costliest simulation's."""
    work_of = {each.description: each.work for each in simulations}
    if len(work_of) <= _DESCRIBED:
        return "; ".join(work_of)
    return f"{max(work_of, key=work_of.__getitem__)}, and cheaper simulations"

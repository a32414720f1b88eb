import pytest

from cirq_fsimgrad.simulators import choice


@pytest.fixture
def without_free_fermions(monkeypatch):
    """Leaves match-gates to the other ways, so that orbitals can check those on wide circuits."""
    others = [each for each in choice.SIMULATORS if each is not choice.offer_free_fermions]
    monkeypatch.setattr(choice, "SIMULATORS", others)

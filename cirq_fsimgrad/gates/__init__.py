"""The public gate classes, one a file."""

from cirq_fsimgrad.gates.cross_resonance import CrossResonanceGate
from cirq_fsimgrad.gates.evolution import EvolutionGate
from cirq_fsimgrad.gates.fsim import FSimGate
from cirq_fsimgrad.gates.match import MatchGate
from cirq_fsimgrad.gates.serialization import json_resolver

__all__ = [
    "CrossResonanceGate",
    "EvolutionGate",
    "FSimGate",
    "MatchGate",
    "json_resolver",
]

"""The gate classes, the `_shift_rules_` protocol, and the generators of Cirq's own gates."""

from cirq_fsimgrad.gates.cross_resonance import CrossResonanceGate
from cirq_fsimgrad.gates.evolution import EvolutionGate
from cirq_fsimgrad.gates.fsim import FSimGate
from cirq_fsimgrad.gates.match import MatchGate
from cirq_fsimgrad.gates.protocol import csa_decomposition, shift_rules
from cirq_fsimgrad.gates.serialization import json_resolver
from cirq_fsimgrad.gates.shift_rule import ShiftRule, ShiftTerm, SupportsShiftRules

__all__ = [
    "CrossResonanceGate",
    "EvolutionGate",
    "FSimGate",
    "MatchGate",
    "ShiftRule",
    "ShiftTerm",
    "SupportsShiftRules",
    "csa_decomposition",
    "json_resolver",
    "shift_rules",
]

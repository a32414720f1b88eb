"""Chooses device qubits for a circuit, and adds the swaps that its gates need. See `placer.py`."""

from cirq_fsimgrad.compiler.placement.chip import Chip, chip_of
from cirq_fsimgrad.compiler.placement.placer import Placer

__all__ = ["Chip", "Placer", "chip_of"]

"""Chooses device qubits for a circuit, and adds the swaps that it needs. Start at `placer.py`."""

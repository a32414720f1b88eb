"""Turns gates on three or more qubits into networks of smaller ones. Start at `wide.py`."""

"""Expectation values and shots of shifted circuits, from a state vector or a density matrix."""

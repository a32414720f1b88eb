"""Finds what a circuit's structure gives: light cones, commutation and conserved numbers."""

"""Contracts the light cone of each term as a tensor network of Pauli transfer matrices.

Start at `simulation`. `contraction` and `paths` know only tensors, and `wiring` lays out a light
cone for them. `operators` and `matrices` turn terms and gates into tensors, and `cone` uses those.
"""

"""Contracts the light cone of each term as a tensor network of Pauli transfer matrices.

`contraction` and `paths` know only tensors, and `wiring` lays out a light cone for them.
"""

"""Synthesises one- and two-qubit matrices from native gates."""

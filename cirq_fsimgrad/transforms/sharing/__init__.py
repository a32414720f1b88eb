"""Fewer circuits for the same gradient, by shifting several gates in one. See `transform.py`."""

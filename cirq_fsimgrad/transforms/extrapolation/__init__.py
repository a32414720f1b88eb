"""Zero-noise extrapolation. Start at `transform.py`."""

"""Expands a Hessian. Start at `hessian.py`."""

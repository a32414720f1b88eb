"""Expands a Fubini-Study metric. Start at `metric.py`."""

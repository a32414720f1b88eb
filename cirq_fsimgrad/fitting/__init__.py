"""Measures the angles of a processor's native gate."""

"""Decides how far each gate is compiled for its pair's measured angles."""

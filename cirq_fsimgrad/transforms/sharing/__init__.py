"""Fewer circuits for the same exact gradient, by shifting several gates in one circuit.

Start at `choice.py`. A journal knows work by its circuits, so a change in what is chosen here makes
its users pay again.
"""

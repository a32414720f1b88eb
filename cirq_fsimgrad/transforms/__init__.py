"""Techniques that take an expansion and return one. `order.py` lists them."""

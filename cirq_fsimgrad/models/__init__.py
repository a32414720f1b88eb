"""The unitary and generators of any symbolic gate, and the `_shift_rules_` protocol."""

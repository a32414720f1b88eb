"""The built-in simulator: state vectors, or density matrices for a circuit with noise."""

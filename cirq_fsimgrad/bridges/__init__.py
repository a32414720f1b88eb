"""Circuits as differentiable functions of PyTorch and JAX. Each is imported only on use."""

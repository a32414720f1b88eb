"""Optimisers and plots, on top of the sampler."""

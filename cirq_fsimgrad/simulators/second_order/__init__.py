"""Hessians and metrics by the adjoint method, with one pass forward and back a symbol."""

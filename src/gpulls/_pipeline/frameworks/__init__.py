"""Calls on the arrays of PyTorch and JAX. Nothing here knows a fit."""

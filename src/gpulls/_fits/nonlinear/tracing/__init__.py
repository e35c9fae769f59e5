"""Turns a model that was written in NumPy into a tape for the kernels."""

"""The fits as operators of PyTorch and JAX, and their derivatives."""

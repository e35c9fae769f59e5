"""Makes any operator differentiable, mappable and compilable, in PyTorch and in JAX."""

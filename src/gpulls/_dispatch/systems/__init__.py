"""The ways that a whole batch of least-squares problems can take through the primitives."""

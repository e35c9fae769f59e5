"""Public linear algebra: docstrings, checks and composition."""

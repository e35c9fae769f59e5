"""Fits of models that are not linear in their parameters."""

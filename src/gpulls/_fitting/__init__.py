"""Fitting and regression, composed of the primitives."""

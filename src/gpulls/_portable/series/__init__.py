"""Polynomials and the sweeps over time."""

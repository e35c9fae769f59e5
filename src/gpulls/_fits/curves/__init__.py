"""Fits of polynomials and of the caller's own functions."""

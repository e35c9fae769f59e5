"""Least squares within bounds and equalities, by one active-set method."""

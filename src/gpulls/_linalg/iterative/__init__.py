"""Least squares from products with the matrix alone."""

"""Sparse approximation."""

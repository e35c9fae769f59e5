"""Fits that outliers cannot sway."""

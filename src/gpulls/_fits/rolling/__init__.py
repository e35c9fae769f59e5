"""Fits of every window of consecutive rows."""

"""Fits that reweight their rows at each step: robust ones, and generalised linear models."""

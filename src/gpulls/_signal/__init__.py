"""Signal models and smoothing."""

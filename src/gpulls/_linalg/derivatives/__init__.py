"""The derivative of least squares, from which those of the fits follow."""

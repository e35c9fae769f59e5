"""The one place that picks between the portable code, a CPU kernel and a CUDA kernel.

Kernels solve the common case: finite or plainly bad data, of a tolerable scale and a certified
rank. Whatever they leave, the portable code takes, so callers never know which ran.
"""

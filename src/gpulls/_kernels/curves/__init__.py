"""The kernels of `curve_fit`, which run a traced model."""

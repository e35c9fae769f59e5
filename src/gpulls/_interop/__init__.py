"""The boundary at which Dask, PyTorch and JAX arrays meet the public functions."""

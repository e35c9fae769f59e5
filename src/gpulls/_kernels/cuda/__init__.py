"""The kernels on CUDA: their entry point, compilation and launch."""

"""The CUDA kernels: their entry point, layout, compilation and launch."""

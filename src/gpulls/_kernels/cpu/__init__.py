"""The kernels on SIMD lanes and threads."""

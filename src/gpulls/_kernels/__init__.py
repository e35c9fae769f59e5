"""Fused kernels: the shared C++ arithmetic, and a folder for each back end."""

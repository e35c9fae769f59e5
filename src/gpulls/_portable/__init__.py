"""The algorithms on the array API. They define the library; kernels are held to them.

Matrices are `(B, rows, columns)`, with one flat batch axis. Nothing here writes to an array.
"""

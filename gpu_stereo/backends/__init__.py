"""Whatever touches every pixel, in NumPy, Numba and CUDA."""

"""Vectorised, threaded stages compiled by Numba."""

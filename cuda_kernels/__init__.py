"""CUDA sources, one file per stage."""

"""Cameras, intersection, epipolar frames, grids and datums."""

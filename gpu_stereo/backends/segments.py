"""The segments of the anisotropic median, as cuda_kernels/anisotropic.cu draws them too."""

import numpy as np

DIRECTIONS, LENGTH = 32, 7
REACH = LENGTH - 1


def _segments() -> np.ndarray:
    angles = np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    steps = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    # A whole pixel along the longer axis, so that none is counted twice.
    steps /= np.abs(steps).max(axis=1, keepdims=True)
    return np.rint(steps[:, None] * np.arange(LENGTH)[:, None]).astype(np.int64)


SEGMENTS = _segments()
"""(direction, pixel, 2): rows and columns from the pixel at which they start."""

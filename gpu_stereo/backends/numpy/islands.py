"""Dropping small patches of a field, which are nearly always false."""

import numpy as np


def drop_islands(field: np.ndarray, size: int) -> np.ndarray:
    from scipy.ndimage import label

    # Pixels at even places, and the links between them at the odd ones.
    views, height, width = field.shape
    joined = np.zeros((2 * views, 2 * height - 1, 2 * width - 1), bool)
    joined[::2, ::2, ::2] = ~np.isnan(field)
    joined[::2, 1::2, ::2] = np.abs(np.diff(field, axis=1)) <= 1
    joined[::2, ::2, 1::2] = np.abs(np.diff(field, axis=2)) <= 1
    patches = label(joined)[0][::2, ::2, ::2]
    return np.where(np.bincount(patches.ravel())[patches] >= size, field, np.float32("nan"))

"""The anisotropic median: the median of the most even of the segments that start at a pixel.

A segment that meets no data or the image's edge does not count; the first of equal ones wins.
"""

import numpy as np

from gpu_stereo.backends.numpy.neighbours import around
from gpu_stereo.backends.segments import REACH, SEGMENTS


def anisotropic_median(images: np.ndarray) -> np.ndarray:
    square = list(around(images, REACH))
    out, least = images.copy(), np.full_like(images, np.inf)
    for segment in SEGMENTS + REACH:
        taps = [square[y * (2 * REACH + 1) + x] for y, x in segment]
        middle = np.sort(taps, axis=0)[len(taps) // 2]
        with np.errstate(invalid="ignore", over="ignore"):
            spread = sum(np.square(tap - middle) for tap in taps)
        np.copyto(out, middle, where=spread < least)
        least = np.fmin(least, spread)
    return out

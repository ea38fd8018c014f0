"""Taking floats from a crop that is in its image's own type."""

import numpy as np

from gpu_stereo.geometry.epipolar import Crop
from gpu_stereo.jit import inlined, kernel


def reduced(crop: Crop, factor: int) -> Crop:
    """Means of `factor` x `factor` pixels, of which half must have data.

    The factor is 2 or 4, and divides the shape.
    """
    means = _means(np.ascontiguousarray(crop.pixels), np.float32(crop.void), factor)
    return Crop(means, crop.box, crop.reduce * factor)


def windows(crop: Crop, corners: np.ndarray, side: int) -> np.ndarray:
    """Squares from the (x, y) `corners`, with NaN for no data and outside the crop."""
    return _windows(np.ascontiguousarray(crop.pixels), np.float32(crop.void), corners, side)


@kernel
def _means(pixels: np.ndarray, void: np.float32, factor: int) -> np.ndarray:
    height, width = pixels.shape
    out = np.empty((height // factor, width // factor), np.float32)
    sums, counts = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(len(out)):
        # The loops vectorise only if the factor is a constant.
        if factor == 4:
            _row_means(pixels[4 * row :], void, 4, sums, counts, out[row])
        else:
            _row_means(pixels[2 * row :], void, 2, sums, counts, out[row])
    return out


@inlined
def _row_means(
    pixels: np.ndarray,
    void: np.float32,
    factor: int,
    sums: np.ndarray,
    counts: np.ndarray,
    out: np.ndarray,
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for x in range(len(sums)):
        total = count = zero
        for y in range(factor):
            value = np.float32(pixels[y, x])
            known = (value == value) & (value != void)
            total += value if known else zero
            count += one if known else zero
        sums[x], counts[x] = total, count
    for column in range(len(out)):
        total = count = zero
        for k in range(factor):
            at = np.uint64(column * factor + k)
            total, count = total + sums[at], count + counts[at]
        out[column] = (
            total / count if count >= np.float32(factor * factor / 2) else np.float32(np.nan)
        )


@kernel
def _windows(pixels: np.ndarray, void: np.float32, corners: np.ndarray, side: int) -> np.ndarray:
    out = np.empty((len(corners), side, side), np.float32)
    for k in range(len(corners)):
        left, top = corners[k, 0], corners[k, 1]
        first, end = max(-left, 0), min(pixels.shape[1] - left, side)
        for j in range(side):
            line = out[k, j]
            for i in range(side):
                line[i] = np.nan
            if 0 <= top + j < pixels.shape[0] and first < end:
                source, line = pixels[top + j][left + first :], line[first:end]
                for i in range(len(line)):
                    value = np.float32(source[i])
                    line[i] = np.float32(np.nan) if value == void else value
    return out

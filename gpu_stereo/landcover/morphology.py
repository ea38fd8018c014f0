"""Morphology of masks and images. SciPy's filters take many times as long."""

from collections.abc import Callable

import numpy as np

from gpu_stereo.jit import kernel


def dilated(values: np.ndarray, side: int = 3) -> np.ndarray:
    """As `ndimage.maximum_filter`, for an odd `side`."""
    return over_squares(np.pad(values, side // 2, "edge"), side, np.maximum)


def eroded(values: np.ndarray, side: int = 3) -> np.ndarray:
    """As `ndimage.minimum_filter`, for an odd `side`."""
    return over_squares(np.pad(values, side // 2, "edge"), side, np.minimum)


def opened(mask: np.ndarray) -> np.ndarray:
    """The cells that lie in some 3 x 3 square of the mask."""
    return dilated(over_squares(np.pad(mask, 1), 3, np.minimum))


def propagated(seeds: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """As `ndimage.binary_propagation`: the seeds, and all of the mask that adjoins them."""
    return _flooded(np.ascontiguousarray(seeds), np.ascontiguousarray(mask))


@kernel
def _flooded(seeds: np.ndarray, mask: np.ndarray) -> np.ndarray:
    height, width = seeds.shape
    out, stack, count = seeds.copy(), np.empty((seeds.size, 2), np.int32), 0
    for y in range(height):
        for x in range(width):
            if seeds[y, x]:
                stack[0, 0], stack[0, 1], count = y, x, 1
            while count:
                count -= 1
                row, column = stack[count, 0], stack[count, 1]
                for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
                    j, i = row + down, column + across
                    if 0 <= j < height and 0 <= i < width and mask[j, i] and not out[j, i]:
                        out[j, i], stack[count, 0], stack[count, 1] = True, j, i
                        count += 1
    return out


def window_around(mask: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    """The window that holds all of a mask that is not empty, with a margin."""
    marked = (np.flatnonzero(mask.any(axis=axis))[[0, -1]].tolist() for axis in (1, 0))
    return tuple(slice(max(first - margin, 0), last + 1 + margin) for first, last in marked)


def over_squares(values: np.ndarray, side: int, combine: Callable[..., np.ndarray]) -> np.ndarray:
    """Reduce every whole square with `combine`, nearly doubling its side at each step."""
    done = 1
    while done < side:
        step = min(done, side - done)
        values = combine(values[step:], values[:-step])
        values = combine(values[:, step:], values[:, :-step])
        done += step
    return values

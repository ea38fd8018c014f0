"""A median that weighs each neighbour by its likeness in the image, and so keeps to its edges.

The local slope is taken out first, so that hillsides keep their place and shape.
"""

import numpy as np

from gpu_stereo.backends.layout import FULL_WEIGHT
from gpu_stereo.backends.numpy.neighbours import around
from gpu_stereo.backends.protocol import Median


def median(
    offset_map: np.ndarray, images: np.ndarray, median: Median, holes: object = None
) -> np.ndarray:
    images, fade = images[: len(offset_map)], np.float32(FULL_WEIGHT / median.contrast)
    values = np.stack(list(around(offset_map, 2, median.step)))
    down, across = (np.indices((5, 5), np.float32) - 2).reshape(2, 25, 1, 1, 1)
    values -= across * _slope(values[10], offset_map, values[14]) + down * _slope(
        values[2], offset_map, values[22]
    )
    contrast = np.abs(np.stack(list(around(images, 2, median.step))) - images)
    # Whole weights add up exactly, in any order.
    weights = np.where(np.isnan(values), 0, np.fmax(FULL_WEIGHT - np.floor(contrast * fade), 1))

    order = np.argsort(values, axis=0)
    below = np.take_along_axis(weights, order, axis=0).cumsum(axis=0)
    share = np.array([median.quantile, 1 - median.quantile], np.float32)[
        : len(offset_map), None, None
    ]
    rank = (below >= below[-1] * share).argmax(axis=0)
    middle = np.take_along_axis(values, np.take_along_axis(order, rank[None], axis=0), axis=0)[0]
    # Values that are all near each other are all blended, so the other backends do not sort them.
    span = np.fmax.reduce(values) - np.fmin.reduce(values)
    middle = np.where(span > np.float32(median.blend), middle, offset_map)

    near = np.abs(values - middle) <= np.float32(median.blend)
    with np.errstate(invalid="ignore"):
        mean = np.where(near, weights * (values - middle), 0).sum(0) / (weights * near).sum(0)
    return np.where(np.isnan(offset_map), offset_map, middle + mean)


def _slope(before: np.ndarray, centre: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Per step: the gentler side's if both agree, and none at a wall, a ridge or a hole."""
    a, b = centre - before, after - centre
    return np.where(a * b > 0, np.where(a > 0, np.minimum(a, b), np.maximum(a, b)), 0) * 0.5

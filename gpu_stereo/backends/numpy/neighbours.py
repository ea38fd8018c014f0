"""Whole arrays, seen from each pixel's neighbours."""

from collections.abc import Iterator

import numpy as np


def around(
    values: np.ndarray, radius: int, step: int = 1, repeat_edge: bool = False
) -> Iterator[np.ndarray]:
    """`values` at each place of a square around every pixel, row by row; NaN beyond the edge."""
    reach, (height, width) = radius * step, values.shape[-2:]
    margins = [(0, 0)] * (values.ndim - 2) + [(reach, reach)] * 2
    if repeat_edge:
        padded = np.pad(values, margins, mode="edge")
    else:
        padded = np.pad(values, margins, constant_values=np.nan)
    for y in range(0, 2 * reach + 1, step):
        for x in range(0, 2 * reach + 1, step):
            yield padded[..., y : y + height, x : x + width]


def at(values: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`values[y, x]`, NaN beyond the edge."""
    height, width = values.shape
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    return np.where(inside, values[y.clip(0, height - 1), x.clip(0, width - 1)], np.float32("nan"))

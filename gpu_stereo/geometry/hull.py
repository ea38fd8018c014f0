"""Convex polygons."""

import math
from typing import Any

import numpy as np
import shapely

from gpu_stereo.geometry.arrays import Floats
from gpu_stereo.jit import kernel


def convex_hull(points: Floats) -> Any:
    """Of the rows (x, y) that have no NaN. A line is far quicker to make than points."""
    points = points[np.isfinite(points).all(axis=1)]
    return (shapely.linestrings if len(points) > 1 else shapely.multipoints)(points).convex_hull


@kernel
def row_spans(ring: Floats, rows: int) -> np.ndarray:
    """For each row, the first column inside a convex ring of (x, y), and the one after the last."""
    ends, spans = np.empty((rows, 2)), np.zeros((rows, 2), np.int32)
    for y in range(rows):
        ends[y, 0], ends[y, 1] = np.inf, -np.inf
    for k in range(len(ring) - 1):
        x0, y0, x1, y1 = ring[k, 0], ring[k, 1], ring[k + 1, 0], ring[k + 1, 1]
        if y0 != y1:
            for y in range(max(math.ceil(min(y0, y1)), 0), min(math.floor(max(y0, y1)) + 1, rows)):
                x = x0 + (y - y0) / (y1 - y0) * (x1 - x0)
                ends[y, 0], ends[y, 1] = min(ends[y, 0], x), max(ends[y, 1], x + 1)
    for y in range(rows):
        if ends[y, 0] < np.inf:
            spans[y, 0], spans[y, 1] = ends[y, 0], ends[y, 1]
    return spans

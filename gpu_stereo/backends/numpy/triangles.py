"""The pixel of largest residual in each triangle of a TIN."""

import numpy as np
from numpy.typing import NDArray

BATCH_PIXELS = 1 << 20


def worst_pixels(heights: NDArray[np.int32], corners: NDArray[np.int32]) -> NDArray[np.int64]:
    """For each triangle, (|residual| times twice its area, the pixel's flat index).

    `corners` is (triangles, 3, xy), each triangle with a positive cross product. Pixels on its
    edges count, but not those of the raster's outer frame. Of equal pixels the first wins, and
    a triangle with no residual gives (0, 0). All in integers, so that backends agree exactly.
    """
    low = np.maximum(corners.min(axis=1), 1)
    high = np.minimum(corners.max(axis=1), np.array(heights.shape[::-1]) - 2)
    size = np.maximum(high - low + 1, 0)
    batch = np.cumsum(size.prod(axis=1)) // BATCH_PIXELS
    found = np.zeros((len(corners), 2), np.int64)
    for members in np.split(np.arange(len(corners)), np.flatnonzero(np.diff(batch)) + 1):
        found[members] = _search(heights, corners[members], low[members], size[members])
    return found


def _search(
    heights: np.ndarray, corners: np.ndarray, low: np.ndarray, size: np.ndarray
) -> np.ndarray:
    count = size.prod(axis=1)
    owner = np.repeat(np.arange(len(corners)), count)
    place = np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
    x, y = low[owner, 0] + place % size[owner, 0], low[owner, 1] + place // size[owner, 0]

    inside, residual = np.ones(len(owner), bool), np.zeros(len(owner), np.int64)
    for k in range(3):
        (ax, ay), (bx, by), (cx, cy) = (corners[owner, (k + i) % 3].T for i in range(3))
        weight = (cx - bx) * (y - by) - (cy - by) * (x - bx)  # of corner a
        inside &= weight >= 0
        residual += weight * (heights[ay, ax].astype(np.int64) - heights[y, x])
    residual = np.abs(residual) * inside

    found = np.zeros((len(corners), 2), np.int64)
    np.maximum.at(found[:, 0], owner, residual)
    winners = np.flatnonzero((residual == found[owner, 0]) & (residual > 0))
    owners, first = np.unique(owner[winners], return_index=True)
    found[owners, 1] = (y * heights.shape[1] + x)[winners[first]]
    return found

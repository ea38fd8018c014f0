"""Forward intersection: the ground point nearest to the rays of two or more views."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpu_stereo.geometry.cameras.base import Camera, Floats
from gpu_stereo.geometry.geodesy import from_ecef, to_ecef
from gpu_stereo.jit import kernel

_CHORD_M = 10.0
_PARALLEL = 1e-10  # the normal matrix's determinant for rays about 0.001 degrees apart


@dataclass(frozen=True)
class Intersection:
    """Ground points, with NaN where a point has under two rays, or only parallel ones.

    `miss` is twice the RMS distance in metres from the point to its rays: for two, their gap.
    """

    lon: Floats
    lat: Floats
    h: Floats
    miss: Floats


def intersect(
    cameras: Sequence[Camera], pixels: ArrayLike, h: ArrayLike | None = None
) -> Intersection:
    """Intersect rays.

    `pixels` is (views, points, 2) as (x, y), NaN where unseen; `h` is a first guess.
    """
    pixels = np.asarray(pixels, float)
    view, point = np.nonzero(np.isfinite(pixels).all(axis=-1))
    return intersect_tracks(cameras, view, point, pixels[view, point], pixels.shape[1], h)


def intersect_tracks(
    cameras: Sequence[Camera],
    view: np.ndarray,
    point: np.ndarray,
    pixels: Floats,
    count: int,
    h: ArrayLike | None = None,
) -> Intersection:
    """Intersect a list of observations: `view[i]` sees `point[i]` at `pixels[i]`."""
    guess = np.mean([camera.height_range for camera in cameras]) if h is None else h
    heights = np.broadcast_to(np.asarray(guess, float), count)
    observations = [np.flatnonzero(view == index) for index in range(len(cameras))]
    ends = np.empty((2, len(view), 3))
    # An RPC's rays bend a little, so they are taken again near the height that was found.
    for _ in range(4):
        for camera, rows in zip(cameras, observations, strict=True):
            levels = heights[point[rows]] + np.array([[0], [_CHORD_M]])
            x, y = pixels[rows].T
            ends[:, rows] = to_ecef(*camera.locate(x, y, levels), levels)
        nearest, miss = _nearest(ends, np.ascontiguousarray(point, np.int64), count)
        previous, (lon, lat, heights) = heights, from_ecef(nearest)
        if not (np.abs(heights - previous) > _CHORD_M).any():
            break
    return Intersection(lon, lat, heights, miss)


@kernel
def _nearest(ends: Floats, point: np.ndarray, count: int) -> tuple[Floats, Floats]:
    """From the rays through `ends`, which is (2, ray, 3). A ray with NaN is left out."""
    origin, rays = np.zeros((count, 3)), np.zeros(count)
    normal, rhs, squares = np.zeros((count, 3, 3)), np.zeros((count, 3)), np.zeros(count)
    start, direction = np.empty(3), np.empty(3)
    for k in range(len(point)):
        p, length = point[k], 0.0
        for i in range(3):
            direction[i] = ends[1, k, i] - ends[0, k, i]
            length += direction[i] ** 2
        if not length < np.inf:
            continue
        for i in range(3):
            origin[p, i] = origin[p, i] if rays[p] else ends[0, k, i]
            start[i] = ends[0, k, i] - origin[p, i]
        rays[p] += 1
        for i in range(3):
            away = 0.0
            for j in range(3):
                across = (i == j) - direction[i] * direction[j] / length
                normal[p, i, j] += across
                away += across * start[j]
            rhs[p, i] += away
            squares[p] += away * away

    nearest, miss, adjugate = np.empty((count, 3)), np.empty(count), np.empty((3, 3))
    for p in range(count):
        n, determinant = normal[p], 0.0
        for i in range(3):
            for j in range(3):
                a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                adjugate[i, j] = n[a, c] * n[b, d] - n[a, d] * n[b, c]
            determinant += n[i, 0] * adjugate[i, 0]
        scale = 1 / determinant if determinant > _PARALLEL else np.nan
        for i in range(3):
            step = 0.0
            for j in range(3):
                step += scale * adjugate[i, j] * rhs[p, j]
            nearest[p, i] = origin[p, i] + step
            squares[p] -= step * rhs[p, i]
        miss[p] = 2 * np.sqrt(abs(squares[p]) / rays[p])
    return nearest, miss


def sum_by(group: np.ndarray, values: Floats, count: int) -> Floats:
    """The sums of the rows of `values` in each of `count` groups."""
    rows = np.ascontiguousarray(values, float).reshape(len(values), math.prod(values.shape[1:]))
    sums = _sum_by(np.ascontiguousarray(group, np.int64), rows, int(count))
    return sums.reshape(count, *values.shape[1:])


@kernel
def _sum_by(group: np.ndarray, rows: Floats, count: int) -> Floats:
    sums = np.zeros((count, rows.shape[1]))
    for k in range(len(rows)):
        for i in range(rows.shape[1]):
            sums[group[k], i] += rows[k, i]
    return sums

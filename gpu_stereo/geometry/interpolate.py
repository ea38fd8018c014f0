"""Interpolation in rasters on the host. The centre of a cell is at whole coordinates.

`bilinear` takes scattered points. `upsample` and `translate` give the same values on a regular
grid of points, where working one axis after the other is much quicker.
"""

import math

import numpy as np

from gpu_stereo.geometry.cameras.base import Floats
from gpu_stereo.geometry.grid import Box

_Positions = tuple[np.ndarray | slice, np.ndarray | float]
"""Positions along one axis: the cell before each, and the fraction of the way to the next."""


def bilinear(values: np.ndarray, x: Floats, y: Floats) -> Floats:
    """`values` between cells, from those that are not NaN; NaN if the nearest is.

    Each point must have its four cells within the array.
    """
    i, j = x.astype(np.intp), y.astype(np.intp)
    u, v = x - i, y - j
    flat, width = values.ravel(), values.shape[1]
    first = j * width + i
    a, b, c, d = (flat[first + step] for step in (0, 1, width, width + 1))
    top = a + u * (b - a)
    result = top + v * (c + u * (d - c) - top)
    if (edge := np.isnan(result)).any():
        u, v = u[edge], v[edge]
        corners = np.stack([corner[edge] for corner in (a, b, c, d)])
        weights = np.stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
        nearest = corners[weights.argmax(axis=0), np.arange(u.size)]
        total = np.where(np.isnan(nearest), np.nan, (weights * np.isfinite(corners)).sum(axis=0))
        result[edge] = np.nansum(weights * corners, axis=0) / total
    return result


def upsample(values: np.ndarray, box: Box, factor: int, offset: float = 0.0) -> np.ndarray:
    """Interpolate `values` bilinearly on `box` of a grid that is `factor` times finer.

    Cell n of the fine grid lies at (n + `offset`) / `factor` in `values`, which must reach one
    cell beyond the last such position.
    """
    (j, v), (i, u) = (np.divmod(np.arange(s.start, s.stop) + offset, factor) for s in box.slices())
    j, i = j.astype(np.intp), i.astype(np.intp)
    dtype = np.promote_types(values.dtype, np.float32)
    window = values[j[0] : j[-1] + 2, i[0] : i[-1] + 2].astype(dtype, copy=False)
    u, v = (u / factor).astype(dtype), (v / factor).astype(dtype)
    return _separable(window, (i - i[0], u), (j - j[0], v[:, None]))


def translate(values: np.ndarray, box: Box, x: float, y: float, stride: int = 1) -> np.ndarray:
    """Interpolate the last two axes bilinearly on `box`, moved `x` cells right and `y` down.

    Every `stride`-th cell is returned. The result is NaN beside a NaN.
    """

    def positions(start: int, count: int, shift: float) -> _Positions:
        whole = math.floor(shift)
        return slice(start + whole, start + whole + count, stride), float(shift - whole)

    return _separable(values, positions(box.x, box.width, x), positions(box.y, box.height, y))


def upsample_nearest(values: np.ndarray, box: Box, factor: int) -> np.ndarray:
    """Repeat `values`, such as a mask, on `box` of a grid that is `factor` times finer."""
    y, x = (np.arange(s.start, s.stop) // factor for s in box.slices())
    return values[y[0] : y[-1] + 1].take(x, axis=1).take(y - y[0], axis=0)


def _separable(values: np.ndarray, columns: _Positions, rows: _Positions) -> np.ndarray:
    (i, u), (j, v) = columns, rows
    lines = values[..., i] + np.diff(values, axis=-1)[..., i] * u
    return lines[..., j, :] + np.diff(lines, axis=-2)[..., j, :] * v

"""Epipolar frames: a metric grid on the ground at one height, with the parallax along its rows.

Frame coordinates (u, v) are in pixels from the frame's centre. Disparity, u in the left view minus
u in the right, is zero at the frame's height and grows upwards.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpu_stereo.geometry.arrays import as_rows
from gpu_stereo.geometry.cameras.base import Camera, Floats
from gpu_stereo.geometry.geodesy import metres_per_degree
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.lattice import SPACING, node_count, on_lattice
from gpu_stereo.geometry.reproject import LONLAT, convert, wrapped
from gpu_stereo.jit import kernel

LATTICE_TOLERANCE = 0.003
"""In pixels, cells or metres."""
UINT16_VOID = 65535
_RISE_M = 20.0
_BEND_REACH_PX = 400.0


@dataclass(frozen=True)
class Crop:
    """Part of an image: means of `reduce` x `reduce` pixels, from the corner of `box`.

    `pixels` are uint8, uint16 or float32. If the crop is `complete`, all of them have data.
    """

    pixels: np.ndarray
    box: Box
    reduce: int = 1
    complete: bool = False

    @property
    def void(self) -> float:
        """The value that marks no data."""
        return float(UINT16_VOID) if self.pixels.dtype == np.uint16 else math.nan

    def as_floats(self, step: int = 1) -> np.ndarray:
        """Every `step`-th pixel as float32, with NaN for no data."""
        values = self.pixels[::step, ::step].astype(np.float32)
        values[values == self.void] = np.nan
        return values


class GroundLattice(NamedTuple):
    """From (view, x, y, offset) in a tile's epipolar images to (column, row, height) on a grid.

    `cubics` is (view, node row, node column, 3, 4), in powers of the offset, once the range of
    disparities `middle` +- `half` is scaled to +-1.
    """

    cubics: np.ndarray
    middle: float
    half: float


@dataclass(frozen=True)
class EpipolarFrame:
    cameras: tuple[Camera, Camera]
    lon: float
    lat: float
    height: float
    gsd: float
    """The ground sample distance, in metres."""
    angle: float = 0.0
    """Of the u axis, anticlockwise from east, in radians."""
    bend: tuple[float, float] = (0.0, 0.0)
    """How the rows' slope changes with u and with v, where the parallax is not parallel."""
    y_parallax: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The right image lies this far down from where its camera says: constant, per u, per v."""

    @classmethod
    def at(
        cls, cameras: tuple[Camera, Camera], lon: float, lat: float, height: float, gsd: float
    ) -> "EpipolarFrame":
        frame = cls(cameras, lon, lat, height, gsd)
        du, dv = frame._parallax(np.zeros(1), np.zeros(1))
        frame = replace(frame, angle=math.atan2(-dv[0], du[0]))
        reach = _BEND_REACH_PX * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
        du, dv = frame._parallax(*reach)
        slope = np.nan_to_num(dv / du) / (2 * _BEND_REACH_PX)
        return replace(frame, bend=(slope[0] - slope[1], slope[2] - slope[3]))

    def _parallax(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """Left minus right position, per metre of height."""
        h = self.height + _RISE_M
        right = self.position(1, *self.ground(0, u, v, h), h)
        return (u - right[0]) / _RISE_M, (v - right[1]) / _RISE_M

    @cached_property
    def parallax(self) -> float:
        """Pixels of disparity per metre of height."""
        return float(self._parallax(np.zeros(1), np.zeros(1))[0][0])

    @cached_property
    def _axes(self) -> Floats:
        east, north = metres_per_degree(self.lat)
        turn = math.cos(self.angle), math.sin(self.angle)
        return np.array([self.lon, self.lat, east / self.gsd, north / self.gsd, *turn, *self.bend])

    def to_lonlat(self, u: ArrayLike, v: ArrayLike) -> tuple[Floats, Floats]:
        points, shape = as_rows(u, v)
        _to_lonlat(self._axes, points)
        return points[0].reshape(shape), points[1].reshape(shape)

    def from_lonlat(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        points, shape = as_rows(lon, lat)
        _from_lonlat(self._axes, points)
        return points[0].reshape(shape), points[1].reshape(shape)

    def source(self, view: int, u: ArrayLike, v: ArrayLike) -> tuple[Floats, Floats]:
        """The image pixel that a view's epipolar image shows at (u, v)."""
        if view and any(self.y_parallax):
            v = (
                np.multiply(v, 1 + self.y_parallax[2])
                + self.y_parallax[0]
                + np.multiply(u, self.y_parallax[1])
            )
        return self.cameras[view].project(*self.to_lonlat(u, v), self.height)

    def ground(self, view: int, u: ArrayLike, v: ArrayLike, h: ArrayLike) -> tuple[Floats, Floats]:
        """The (lon, lat) of the point at height h that a view shows at (u, v)."""
        camera = self.cameras[view]
        return camera.locate(*camera.project(*self.to_lonlat(u, v), self.height), h)

    def position(
        self, view: int, lon: ArrayLike, lat: ArrayLike, h: ArrayLike
    ) -> tuple[Floats, Floats]:
        """The (u, v) at which a view shows a ground point."""
        return self.place(view, *self.cameras[view].project(lon, lat, h))

    def place(self, view: int, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """The (u, v) of an image's pixel, before any y_parallax."""
        return self.from_lonlat(*self.cameras[view].locate(x, y, self.height))

    def disparity(self, u: ArrayLike, v: ArrayLike, h: ArrayLike) -> Floats:
        """Of the point at height h that the left view shows at (u, v)."""
        return np.subtract(u, self.position(1, *self.ground(0, u, v, h), h)[0])

    def disparity_range(self, box: Box, heights: tuple[float, float]) -> tuple[int, int]:
        values = self.disparity(*corners(box), np.array(heights)[:, None]).ravel()
        return math.floor(np.fmin.reduce(values)), math.ceil(np.fmax.reduce(values))

    def sweep(self, view: int, lon: Floats, lat: Floats, heights: tuple[float, float]) -> Floats:
        """Every (u, v) at which a view may show the points, as the two ends of each one's path."""
        return np.array(self.position(view, lon, lat, np.array(heights)[:, None])).reshape(2, -1).T

    def image_lattice(self, view: int, box: Box, crop: Crop) -> np.ndarray:
        """(node row, node column, 2): where in `crop` the pixels of `box` come from."""
        spacing = SPACING >> self.cameras[view].lattice_halvings
        u = box.x + spacing * np.arange(node_count(box.width, spacing))
        v = box.y + spacing * np.arange(node_count(box.height, spacing))
        x, y = self.source(view, u, v[:, None])
        place = np.stack([x - crop.box.x, y - crop.box.y], axis=-1)
        return ((place + 0.5) / crop.reduce - 0.5).astype(np.float32)

    def ground_lattice(self, box: Box, heights: tuple[float, float], grid: Grid) -> GroundLattice:
        """Forward intersection at the nodes of `box`, for four heights that span `heights`."""
        low, high = self.disparity_range(box, heights)
        middle, half = (-(low + high) / 2, (low + high) / 2), (high - low) / 2
        h = np.interp([0.04, 0.31, 0.69, 0.96], (0, 1), heights)

        def cubics(view: int, x: Floats, y: Floats) -> Floats:
            u, v = box.x + x[..., None], box.y + y[..., None]
            lon, lat = self.ground(view, u, v, h)
            t = (self.position(1 - view, lon, lat, h)[0] - u - middle[view]) / half
            t = np.where(np.isfinite(t), t, h)
            x, y = convert(LONLAT, grid.crs, lon, lat)
            values = np.empty((*x.shape, 3))
            (values[..., 0], values[..., 1]), values[..., 2] = grid.to_cell(wrapped(x, grid), y), h
            return _cubics_through(t.reshape(-1, 4), values.reshape(-1, 4, 3)).reshape(
                *t.shape[:-1], 3, 4
            )

        shape = box.height, box.width
        both = [on_lattice(partial(cubics, view), shape, LATTICE_TOLERANCE) for view in (0, 1)]
        return GroundLattice(np.ascontiguousarray(both, np.float32), middle[1], half)


@kernel
def _to_lonlat(axes: Floats, points: Floats) -> None:
    lon, lat, east, north, cos, sin, bend_u, bend_v = axes
    for k in range(points.shape[1]):
        u = points[0, k]
        v = points[1, k] * (1 + bend_v * u) + bend_u * u * u / 2
        points[0, k] = lon + (u * cos + v * sin) / east
        points[1, k] = lat + (u * sin - v * cos) / north


@kernel
def _from_lonlat(axes: Floats, points: Floats) -> None:
    lon, lat, east, north, cos, sin, bend_u, bend_v = axes
    for k in range(points.shape[1]):
        apart = points[0, k] - lon
        x, y = (apart - 360 * np.rint(apart / 360)) * east, (points[1, k] - lat) * north
        u, v = x * cos + y * sin, x * sin - y * cos
        points[0, k], points[1, k] = u, (v - bend_u * u * u / 2) / (1 + bend_v * u)


@kernel
def _cubics_through(t: Floats, values: Floats) -> Floats:
    """From (point, 4) and (point, 4, axis) to (point, axis, power), by divided differences."""
    out = np.empty((len(t), values.shape[2], 4))
    for k in range(len(t)):
        for axis in range(values.shape[2]):
            c = out[k, axis]
            for i in range(4):
                c[i] = values[k, i, axis]
            for order in range(1, 4):
                for i in range(3, order - 1, -1):
                    c[i] = (c[i] - c[i - 1]) / (t[k, i] - t[k, i - order])
            for order in range(2, -1, -1):
                for i in range(order, 3):
                    c[i] -= t[k, order] * c[i + 1]
    return out


def corners(box: Box) -> tuple[Floats, Floats]:
    """The outer corners, clockwise from the top left."""
    left, top = box.x - 0.5, box.y - 0.5
    right, bottom = left + box.width, top + box.height
    return np.array([left, right, right, left]), np.array([top, top, bottom, bottom])


def bounding_box(x: Floats, y: Floats, margin: int = 0, step: int = 1) -> Box:
    """The pixels around the points that are not NaN, with edges at multiples of `step`."""
    bounds = _bounds(np.asarray(x, float).ravel(), np.asarray(y, float).ravel())
    if bounds[0] > bounds[2]:
        return Box(0, 0, 0, 0)
    left, top = (math.floor((low - margin) / step) for low in bounds[:2])
    right, bottom = (math.floor((high + margin) / step) + 1 for high in bounds[2:])
    return Box(left * step, top * step, (right - left) * step, (bottom - top) * step)


@kernel
def _bounds(x: Floats, y: Floats) -> tuple[float, float, float, float]:
    left, top, right, bottom = np.inf, np.inf, -np.inf, -np.inf
    for k in range(len(x)):
        if abs(x[k] + y[k]) < np.inf:
            left, right = min(left, x[k]), max(right, x[k])
            top, bottom = min(top, y[k]), max(bottom, y[k])
    return left, top, right, bottom

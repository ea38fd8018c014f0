"""Projecting the cells of a surface into an image, and finding those that are occluded."""

from dataclasses import dataclass

import numpy as np

from gpu_stereo.backends.cpu.resample import LEAD_PX, bicubic_line, lead
from gpu_stereo.backends.portable.ortho import hidden_cells
from gpu_stereo.backends.select import select_backend
from gpu_stereo.geometry.cameras.base import Camera, Floats
from gpu_stereo.geometry.datum import ELLIPSOID, VerticalDatum
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.grid_projection import height_cubics, ray_slopes
from gpu_stereo.geometry.reproject import LATTICE, cell_size
from gpu_stereo.jit import kernel
from gpu_stereo.surface.occlusion import Occluders


@dataclass(frozen=True)
class Projection:
    """A camera approximated over a grid.

    At each node of the lattice, the image's x and y are cubics in (height - `middle`) /
    `half_range`.
    """

    cubics: Floats
    middle: float
    half_range: float
    cell_m: float

    @classmethod
    def of(
        cls, camera: Camera, grid: Grid, heights: np.ndarray, datum: VerticalDatum = ELLIPSOID
    ) -> "Projection":
        """Fit the cubics over the range of `heights`, of which at least one is not NaN."""
        low, high = float(np.nanmin(heights)), float(np.nanmax(heights))
        middle, half_range = (low + high) / 2, (high - low) / 2 + 1
        cubics = height_cubics(camera, grid, middle, half_range, LATTICE, datum)
        return cls(cubics, middle, half_range, min(cell_size(grid)))

    @property
    def reduction(self) -> int:
        """How many pixels to average, so that cells much larger than them do not alias."""
        steps = np.hypot(*np.diff(self.cubics[..., 0], axis=1).T) / LATTICE
        return max(int(np.median(np.nan_to_num(steps)) + 0.25), 1)

    @property
    def slopes(self) -> np.ndarray:
        """The cells across and down that each node's ray passes per metre of height."""
        return ray_slopes(self.cubics, self.half_range, LATTICE)

    def pixels(self, heights: np.ndarray, box: Box) -> Floats:
        """Return the image's x and y for the cells of `box`, as (2, rows, columns)."""
        heights = np.ascontiguousarray(heights[box.slices()], np.float32)
        return _project(self.cubics, heights, box.x, box.y, self.middle, self.half_range)

    def hidden(self, heights: np.ndarray, box: Box, noise: float = 0.0) -> np.ndarray:
        """Return which cells of `box` are occluded by something more than `noise` metres high."""
        backend, out = select_backend("cpu", threads=1), np.empty((box.height, box.width), np.uint8)
        surface = np.ascontiguousarray(heights[None], np.float32)
        occluders = Occluders(backend, surface, float(max(self.cell_m, noise)))
        rays = occluders.rays(self.slopes, LATTICE)
        backend.run(hidden_cells, (1, *out.shape), *rays, box.x, box.y, out)
        return out.view(bool)


@kernel
def _project(
    cubics: Floats, heights: np.ndarray, x0: int, y0: int, middle: float, half_range: float
) -> Floats:
    rows, columns = heights.shape
    out, line = np.empty((2, rows, columns)), np.empty((cubics.shape[1], 4))
    for axis in range(2):
        for y in range(rows):
            j, v = (y + y0) // LATTICE, (y + y0) % LATTICE / LATTICE
            for i in range(len(line)):
                for k in range(4):
                    line[i, k] = (1 - v) * cubics[j, i, axis, k] + v * cubics[j + 1, i, axis, k]
            for i in range(x0 // LATTICE, (x0 + columns - 1) // LATTICE + 1):
                a, b, c, d = line[i, 0], line[i, 1], line[i, 2], line[i, 3]
                da, db = line[i + 1, 0] - a, line[i + 1, 1] - b
                dc, dd = line[i + 1, 2] - c, line[i + 1, 3] - d
                node = i * LATTICE - x0
                for x in range(max(node, 0), min(node + LATTICE, columns)):
                    t, u = (
                        (heights[y, np.uint64(x)] - middle) * (1 / half_range),
                        (x - node) / LATTICE,
                    )
                    value = ((d + u * dd) * t + (c + u * dc)) * t + (b + u * db)
                    out[axis, y, np.uint64(x)] = value * t + (a + u * da)
    return out


def sample(bands: np.ndarray, x: Floats, y: Floats, box: Box, reduce: int) -> np.ndarray:
    """(bands, rows, columns) at an image's pixels (x, y): bicubic, or the nearest beside no data.

    `bands` are that image's `box`, reduced.
    """
    positions = (np.ascontiguousarray(values, np.float64) for values in (x, y))
    return _sample(np.ascontiguousarray(bands, np.float32), *positions, box.x, box.y, 1 / reduce)


@kernel
def _sample(
    bands: np.ndarray, xs: Floats, ys: Floats, x0: int, y0: int, scale: float
) -> np.ndarray:
    out = np.empty((len(bands), xs.shape[0], xs.shape[1]), np.float32)
    positions = np.zeros((3, xs.shape[1] + 8), np.float32)
    middle = xs.shape[1] // 2
    ahead = lead(
        bands[0].shape[1], xs[-1, middle] - xs[0, middle], ys[-1, middle] - ys[0, middle], LEAD_PX
    )
    for j in range(xs.shape[0]):
        for i in range(xs.shape[1]):
            positions[0, i] = (xs[j, i] + (0.5 - x0)) * scale - 0.5
            positions[1, i] = (ys[j, i] + (0.5 - y0)) * scale - 0.5
        for band in range(len(bands)):
            image = bands[band]
            bicubic_line(image, positions, xs.shape[1], ahead, j)
            for i in range(xs.shape[1]):
                value = positions[2, i]
                if value != value:
                    x, y = positions[0, i] + 0.5, positions[1, i] + 0.5
                    if 0 <= x < image.shape[1] and 0 <= y < image.shape[0]:
                        value = image[int(y), int(x)]
                out[band, j, i] = value
    return out

"""A true orthoimage from several views, computed one chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpu_stereo.backends.portable.ortho_fill import CRACK_REACH, fill_hidden
from gpu_stereo.backends.select import select_backend
from gpu_stereo.geometry.datum import VerticalDatum
from gpu_stereo.geometry.epipolar import bounding_box
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.reproject import LONLAT, cell_size, convert
from gpu_stereo.geometry.view_angles import view_direction
from gpu_stereo.io.raster.bands import color_bands
from gpu_stereo.io.raster.image import View
from gpu_stereo.percentiles import percentiles
from gpu_stereo.pipeline.common.imagery import Imagery, Pansharpened, RawImage, read_at
from gpu_stereo.surface.projection import Projection
from gpu_stereo.threads import in_order

CHUNK_CELLS = 1024
OCCLUSION_MARGIN = 256
"""Occluding objects are sought within this many cells of a chunk."""
FILL_REACH = 256
"""A wide gap is filled from the ground within this many cells."""
SAMPLE_CELLS = 128
MAX_VIEWS = 6


class Ground(Protocol):
    def resample(self, grid: Grid, box: Box) -> np.ndarray: ...


class LevelGround(NamedTuple):
    height: float

    def resample(self, grid: Grid, box: Box) -> np.ndarray:
        return np.full((box.height, box.width), self.height, np.float32)


def ranked_images(views: Sequence[View], color: Pansharpened | None, grid: Grid) -> list[Imagery]:
    """Put colour images first, and then those nearest to nadir, which have fewer occlusions."""
    middle = grid.to_map(grid.width / 2, grid.height / 2)
    lon, lat = map(float, convert(grid.crs, LONLAT, *middle))
    images: list[Imagery] = [
        replace(color, view=view)
        if color and view.path == color.view.path
        else RawImage(view, color_bands(view.path))
        for view in views
    ]

    def rank(image: Imagery) -> tuple[int, float]:
        camera = image.view.camera
        return -image.count, -view_direction(camera, lon, lat, sum(camera.height_range) / 2)[2]

    return sorted(images, key=rank)[:MAX_VIEWS]


@dataclass
class Mosaic:
    """An orthomosaic in which each cell comes from the first image that sees it.

    A grey image fills the gaps of a colour one in grey. Relief below `noise` metres occludes
    nothing. Thin cracks of hidden ground are closed, and with `fill` the wider gaps too.
    """

    images: Sequence[Imagery]
    dem: Ground
    datum: VerticalDatum
    grid: Grid
    noise: float = 0.0
    fill: bool = False

    @property
    def count(self) -> int:
        return self.images[0].count

    def block(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights of `box` and its (bands, rows, columns), NaN where it is unseen."""
        padded = box.grown(CRACK_REACH).clipped(self.grid.box)
        heights, out, gaps = self._filled(padded, 0)
        if self.fill and gaps[box.slices(padded)].any():
            y, x = np.argwhere(gaps[box.slices(padded)]).T.astype(float)
            part = bounding_box(box.x + x, box.y + y, 1).clipped(box)
            wide = part.grown(FILL_REACH).clipped(self.grid.box)
            out[:, *part.slices(padded)] = self._filled(wide, FILL_REACH)[1][:, *part.slices(wide)]
        return heights[box.slices(padded)], out[:, *box.slices(padded)]

    def _filled(self, box: Box, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_seen`, with the gaps filled from within the box, and the cells that stay hidden."""
        heights, seen, hidden = self._seen(box)
        if not hidden.any():
            return heights, seen, hidden
        surface, out = np.ascontiguousarray(heights[None], np.float32), np.empty_like(seen)
        clearance = float(max(min(cell_size(self.grid)), self.noise))
        select_backend("cpu", threads=1).run(
            fill_hidden, out.shape, surface, seen, hidden.view(np.uint8), clearance, reach, out
        )
        return heights, out, hidden & np.isnan(out[0])

    def _seen(self, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the heights, what the images see, and the cells that are hidden in them."""
        around = box.grown(OCCLUSION_MARGIN).clipped(self.grid.box)
        heights = self.dem.resample(self.grid, around)
        out = np.full((self.count, box.height, box.width), np.nan, np.float32)
        wanted = np.isfinite(heights[box.slices(around)])
        hidden = np.zeros(wanted.shape, bool)
        for image, (gain, offset) in zip(self.images, self.radiometry, strict=True):
            if not wanted.any():
                break
            values, occluded = self._visible_pixels(image, heights, around, box, wanted)
            hidden |= occluded
            if len(values) != self.count:
                values = values[:3].max(axis=0, keepdims=True)
            found = wanted & np.isfinite(values[0])
            np.copyto(out, values * gain + offset, where=found)
            wanted &= ~found
        return heights[box.slices(around)], out, hidden & wanted

    def _visible_pixels(
        self, image: Imagery, heights: np.ndarray, around: Box, box: Box, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return an image's bands, and the cells in whose place it shows an occluder."""
        inner = box._replace(x=box.x - around.x, y=box.y - around.y)
        projection = Projection.of(image.view.camera, self.grid.window(around), heights, self.datum)
        x, y = projection.pixels(heights, inner)
        x[~wanted] = np.nan
        values = read_at(image, x, y, projection.reduction)
        occluded = projection.hidden(heights, inner, self.noise) & np.isfinite(values[0])
        np.copyto(values, np.nan, where=occluded)
        return values, occluded

    @cached_property
    def radiometry(self) -> tuple[tuple[float, float], ...]:
        """Fit a gain and an offset for each image, which match it to the images before it."""
        corrections = [(1.0, 0.0)]
        if len(self.images) == 1:
            return tuple(corrections)
        boxes = list(self.grid.box.blocks(SAMPLE_CELLS))
        chosen = np.random.default_rng(0).permutation(len(boxes))[: 12 + len(boxes) // 400]
        samples = in_order(self._brightness, [boxes[k] for k in chosen])
        reference, *others = np.hstack([values for _, values in samples])
        for values in others:
            common, gain, offset = np.isfinite(reference + values), 1.0, 0.0
            if common.sum() > 100:
                target, source = (percentiles(v[common], 10, 50, 90) for v in (reference, values))
                gain = float(np.ptp(target) / np.ptp(source)) if np.ptp(source) else 1.0
                offset = float(target[1] - gain * source[1])
            reference = np.where(np.isnan(reference), values * gain + offset, reference)
            corrections.append((gain, offset))
        return tuple(corrections)

    def _brightness(self, box: Box) -> np.ndarray:
        """Return what each image shows of a box, as (image, cell)."""
        heights = self.dem.resample(self.grid, box)
        if not (known := np.isfinite(heights)).any():
            return np.empty((len(self.images), 0), np.float32)
        seen = (self._visible_pixels(image, heights, box, box, known)[0] for image in self.images)
        return np.stack([values[:3].max(axis=0).ravel() for values in seen])

"""Tracing each candidate for water to its shore, which gives its level or shows that it is none."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpu_stereo.backends.protocol import Backend
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.reproject import cell_size
from gpu_stereo.landcover.automaton import UNSEEDED, grow
from gpu_stereo.landcover.bodies import DOUBT, is_level, open_share, shore_level, unlike_water
from gpu_stereo.landcover.classes import Cover
from gpu_stereo.landcover.evidence import PATCH, Evidence, patches
from gpu_stereo.pipeline.given import Given
from gpu_stereo.pipeline.imagery import Imagery, laid_on
from gpu_stereo.threads import in_order

log = logging.getLogger(__name__)

BLOCK = 512
REACH = 2
"""Patches beyond open water in which its shore is sought."""
RIVER_SLOPE = 0.002
SEA_OPEN_SHARE = 1 / 3
SEA_TOLERANCE = 15.0
"""Metres from the geoid: heights without ground control are that far off."""
MAX_UNDULATION = 110.0


@dataclass(frozen=True)
class Water:
    """A body of water. With no `level` it is left without heights: the sea, or a falling river."""

    level: float | None
    parts: list[tuple[Box, np.ndarray]] = field(repr=False)  # masks as packed bits

    def within(self, box: Box) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """Places in an array of `box`, each with its wet cells."""
        for part, bits in self.parts:
            if not (common := part.clipped(box)).empty:
                wet = np.unpackbits(bits, 1, part.width).view(bool)
                yield common.slices(box), wet[common.slices(part)]


@dataclass(frozen=True)
class Shores:
    """`surface` is a height for every patch."""

    evidence: Evidence
    surface: np.ndarray
    grid: Grid
    images: Sequence[Imagery]
    read_heights: Callable[[Box], np.ndarray]
    backend: Backend
    given: Given | None
    sea_level: float | None

    @property
    def tolerance(self) -> float:
        """Metres by which the heights of a level shore may differ."""
        return 1 + 0.5 * min(cell_size(self.grid))

    def waters(self, found: np.ndarray) -> list[Water]:
        """From the patches `found` to be open water, and those that the user gave."""
        from scipy import ndimage

        from gpu_stereo.landcover.seeds import regions

        known = np.zeros(found.shape, np.uint8)
        if self.given:
            at = self.grid
            coarse = Grid(
                at.crs, at.west, at.north, PATCH * at.dx, PATCH * at.dy, *found.shape[::-1]
            )
            known = self.given(coarse, self.surface)
        mapped = np.isin(known, (Cover.WATER, Cover.SEA))
        waters = []
        for around, reach in regions(ndimage.maximum_filter(found | mapped, 2 * REACH + 1), 1, 1):
            window = Box(around[1].start, around[0].start, *reach.shape[::-1])
            if water := self._water(window, reach, reach & found[around], known[around][reach]):
                waters.append(water)
        return waters

    def _water(
        self, window: Box, reach: np.ndarray, found: np.ndarray, known: np.ndarray
    ) -> Water | None:
        """`reach` and `found` hold the patches of `window`."""
        place, tolerance = window.slices(), self.tolerance
        score = self.evidence.score[place]
        guess = shore_level(
            self.evidence.height[place][reach & ~found & (score > DOUBT)], tolerance
        )
        if math.isnan(guess):
            guess = float(np.median(self.surface[place][reach]))
        cells = Box(*(PATCH * value for value in window)).clipped(self.grid.box)
        blocks = [box for box in cells.blocks(BLOCK) if reach[patches(box).slices(window)].any()]
        traced = list(in_order(lambda box: self._trace(box, window, reach, found, guess), blocks))
        parts = [(box, bits) for box, (bits, _) in traced]
        shore = np.concatenate([heights for _, (_, heights) in traced])

        level, mapped = (
            shore_level(shore, tolerance),
            np.isin(known, (Cover.WATER, Cover.SEA)).any(),
        )
        unbounded = open_share(reach, np.isfinite(score)) > SEA_OPEN_SHARE
        if self.sea_level is None:
            coastal = abs(level) < MAX_UNDULATION
        else:
            coastal = abs(level - self.sea_level) < SEA_TOLERANCE
        if (known == Cover.SEA).any():
            return Water(None, parts)
        if is_level(shore, level, tolerance) or (mapped and is_level(shore, level, tolerance, 0)):
            return Water(None if unbounded and coastal else level, parts)
        fall = RIVER_SLOPE * math.hypot(cells.width, cells.height) * min(cell_size(self.grid))
        if mapped or is_level(shore, level, tolerance + fall) or (unbounded and math.isnan(level)):
            return Water(None, parts)
        log.debug("Patches %s have no level shore, so they are not water", window)
        return None

    def _trace(
        self, box: Box, window: Box, reach: np.ndarray, found: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The wet cells of a block as packed bits, and the heights of the cells beside them."""
        from scipy import ndimage

        margin = (REACH + 1) * PATCH
        around = box.grown(margin).clipped(Box(*(PATCH * value for value in window)))
        around = around.clipped(self.grid.box)
        y, x = (np.arange(s.start, s.stop) // PATCH for s in around.slices())
        near, wet = (mask[y - window.y][:, x - window.x] for mask in (reach, found))
        shore = np.empty(0, np.float32)
        if not wet.all():
            grid, heights = self.grid.window(around), self.read_heights(around)
            plane = np.full(heights.shape, level, np.float32)
            if wet.any():
                views = [laid_on(image, grid, plane) for image in self.images]
                unlike = unlike_water(views, wet, heights > level + self.tolerance)
                seeds = np.where(wet, Cover.WATER, np.where(near & (unlike < 1), UNSEEDED, 0))
                wet = grow(unlike, (0, 1), seeds, margin, self.backend) == Cover.WATER
            if self.given:
                wet |= near & np.isin(self.given(grid, plane), (Cover.WATER, Cover.SEA))
            beside = ndimage.maximum_filter(wet, 7) & ~wet & np.isfinite(heights)
            shore = heights[box.slices(around)][beside[box.slices(around)]]
        return np.packbits(wet[box.slices(around)], 1), shore

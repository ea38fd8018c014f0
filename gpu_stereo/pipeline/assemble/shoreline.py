"""Tracing the shoreline of each candidate water body.

The heights along the shore give the water level, or show that the candidate is not water.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.interpolate import upsample_nearest
from gpu_stereo.geometry.reproject import cell_size
from gpu_stereo.landcover.classes import LandCover
from gpu_stereo.landcover.evidence import PATCH, Evidence, patches
from gpu_stereo.landcover.growcut import UNSEEDED, grow
from gpu_stereo.landcover.morphology import dilated, eroded
from gpu_stereo.landcover.shore import (
    INLAND_PATCHES,
    LEVEL_SHARE,
    image_edge_share,
    is_above_land,
    is_hillside,
    is_level,
    is_level_along,
    is_tree_lined,
    shore_level,
    water_dissimilarity,
)
from gpu_stereo.landcover.water_cloud import height_tolerance
from gpu_stereo.pipeline.common.imagery import Imagery, orthorectified
from gpu_stereo.pipeline.common.user_masks import UserMasks
from gpu_stereo.pipeline.tiles.devices import Devices
from gpu_stereo.threads import core_count, in_order, using_at_most

log = logging.getLogger(__name__)

CHUNK_CELLS = 512
POND_PATCHES = 4 * (CHUNK_CELLS // PATCH) ** 2
SHORE_SEARCH_PATCHES = 2
"""The shore is sought within this many patches of open water."""
SURFACE_STEP = 4
"""Masks in image pixels are projected onto a coarse surface with cells of this many patches."""
RIVER_SLOPE = 0.002
LARGE_AREA = 10_000.0
SEA_OPEN_SHARE = 1 / 3
SEA_TOLERANCE = 15.0
"""The sea may be this many metres from the geoid, as heights without ground control are biased."""
MAX_UNDULATION = 110.0


@dataclass(frozen=True)
class WaterBody:
    """A body of water at a height `level`.

    Without a level, it gets no heights. That is so for the sea, for a sloping river, and for water
    whose shore is all trees.
    """

    level: float | None
    parts: list[tuple[Box, np.ndarray]] = field(repr=False)  # masks as packed bits

    def within(self, box: Box) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """Yield the slices of an array of `box` that the body touches, each with its water mask."""
        for part, bits in self.parts:
            if not (common := part.clipped(box)).empty:
                wet = np.unpackbits(bits, 1, part.width).view(bool)
                yield common.slices(box), wet[common.slices(part)]


@dataclass(frozen=True)
class MatchedScene:
    """A scene after matching. Any thread may read its measured `heights`, for a box of cells, and
    its `evidence`, for a box of patches. `height_range` is the user's limit on the search.
    """

    grid: Grid
    images: Sequence[Imagery]
    heights: Callable[[Box], np.ndarray]
    evidence: Callable[[Box], Evidence]
    height_range: tuple[float, float] | None = None

    @property
    def cell_m(self) -> float:
        return min(cell_size(self.grid))


@dataclass(frozen=True)
class ShorelineTracer:
    """Turns patches of open water into water bodies with an outline and a level.

    For each patch, `in_stereo` says whether two images see it, and `height` is NaN unless it is
    reliable. `sea_level` is the geoid's height, if that is known.
    """

    scene: MatchedScene
    in_stereo: np.ndarray
    height: np.ndarray
    coarse_surface: np.ndarray
    devices: Devices
    user_masks: UserMasks | None
    sea_level: float | None

    def water_bodies(self, found: np.ndarray) -> list[WaterBody]:
        """Trace the patches that were `found` to be open water, and those in the user's masks."""
        from gpu_stereo.landcover.seeds import regions

        mapped_classes, wet = np.zeros(found.shape, np.uint8), found
        if self.user_masks:
            coarse = self.scene.grid.coarser(PATCH, found.shape)
            for box in coarse.box.blocks(CHUNK_CELLS):
                mapped_classes[box.slices()] = self.user_masks(
                    coarse.window(box), upsample_nearest(self.coarse_surface, box, SURFACE_STEP)
                )
            mapped_classes[~self.in_stereo] = LandCover.GROUND
            wet = found | (mapped_classes == LandCover.WATER) | (mapped_classes == LandCover.SEA)
        candidates = list(regions(dilated(wet, 2 * SHORE_SEARCH_PATCHES + 1), 1, INLAND_PATCHES))
        # Neighbours go together, since they read the same tiles.
        candidates.sort(key=lambda body: [side.start // 128 for side in body[0]])

        def trace(index: int, cores: int = 1) -> WaterBody | None:
            around, search_area = candidates[index]
            window = Box(around[1].start, around[0].start, *search_area.shape[::-1])
            open_water, mapped = search_area & found[around], mapped_classes[around][search_area]
            with using_at_most(cores):
                return self._water_body(window, search_area, open_water, mapped)

        # Ponds go side by side, while a lake has enough chunks for all the cores.
        ponds = [k for k, (_, area) in enumerate(candidates) if area.size <= POND_PATCHES]
        done = dict(in_order(trace, ponds))
        bodies = (done[k] if k in done else trace(k, core_count()) for k in range(len(candidates)))
        return list(filter(None, bodies))

    def _water_body(
        self, window: Box, search_area: np.ndarray, found: np.ndarray, mapped_classes: np.ndarray
    ) -> WaterBody | None:
        """Trace one candidate, or reject it. `search_area` and `found` are patches of `window`."""
        place, grid = window.slices(), self.scene.grid
        tolerance = height_tolerance(self.scene.cell_m)
        bank = self.height[place][search_area & ~found]
        guess = shore_level(bank[np.isfinite(bank)], tolerance)
        if math.isnan(guess):
            guess = float(
                np.median(upsample_nearest(self.coarse_surface, window, SURFACE_STEP)[search_area])
            )
        cells = Box(*(PATCH * value for value in window)).clipped(grid.box)
        blocks = [
            box
            for box in cells.blocks(CHUNK_CELLS)
            if search_area[patches(box).slices(window)].any()
        ]
        traced = list(
            in_order(lambda box: self._trace(box, window, search_area, found, guess), blocks)
        )
        parts = [(box, bits) for box, (bits, _) in traced]
        points = np.vstack([points for _, (_, points) in traced])
        shore, places = points[:, 0], points[:, 1:]

        level = shore_level(shore, tolerance)
        mapped = bool((mapped_classes == LandCover.WATER).any())
        unbounded = image_edge_share(search_area, self.in_stereo[place]) > SEA_OPEN_SHARE
        if self.sea_level is None:
            coastal = abs(level) < MAX_UNDULATION
        else:
            coastal = abs(level - self.sea_level) < SEA_TOLERANCE
        if (mapped_classes == LandCover.SEA).any():
            return WaterBody(None, parts)
        level_shore = is_level(shore, level, tolerance, 0 if mapped else LEVEL_SHARE)
        level_shore = level_shore or is_level_along(shore, places, level, tolerance)
        if level_shore and not is_above_land(level, self.height[place], search_area, tolerance):
            return WaterBody(None if unbounded and coastal else level, parts)
        fall = RIVER_SLOPE * math.hypot(cells.width, cells.height) * self.scene.cell_m
        falling = not level_shore and is_level(shore, level, tolerance + fall)
        large = found.sum() * (PATCH * self.scene.cell_m) ** 2 > LARGE_AREA
        behind_trees, shoreless = large and is_tree_lined(shore), unbounded and math.isnan(level)
        if behind_trees and is_hillside(shore, places, tolerance + fall):
            behind_trees = False
        if mapped or falling or behind_trees or shoreless:
            return WaterBody(None, parts)
        log.debug("Patches %s have no level shore, so they are not water", window)
        return None

    def _trace(
        self, box: Box, window: Box, search_area: np.ndarray, found: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a chunk's water as packed bits, and the (height, row, column) of its shore."""
        scene, margin = self.scene, (SHORE_SEARCH_PATCHES + 1) * PATCH
        around = box.grown(margin).clipped(Box(*(PATCH * value for value in window)))
        around = around.clipped(scene.grid.box)
        if found[patches(around).slices(window)].all():
            open_water = np.broadcast_to(np.uint8(255), (box.height, -(-box.width // 8)))
            return open_water, np.empty((0, 3), np.float32)
        local = around._replace(x=around.x - PATCH * window.x, y=around.y - PATCH * window.y)
        near, wet = (upsample_nearest(mask, local, PATCH) for mask in (search_area, found))
        grid, heights = scene.grid.window(around), scene.heights(around)
        plane = np.full(heights.shape, level, np.float32)
        if wet.any():
            views = [orthorectified(image, grid, plane) for image in scene.images]
            dissimilarity = water_dissimilarity(
                views, wet, heights > level + height_tolerance(scene.cell_m)
            )
            seeds = np.uint8(UNSEEDED) * (near & (dissimilarity < 1))
            seeds[wet] = LandCover.WATER
            grown = self.devices.run(partial(grow, dissimilarity, (0, 1), seeds, margin))
            wet = grown == np.uint8(LandCover.WATER)
        if self.user_masks:
            wet |= near & np.isin(self.user_masks(grid, plane), (LandCover.WATER, LandCover.SEA))
        inner = box.slices(around)
        # Piers and boats have water on both sides.
        outline = eroded(dilated(wet, margin + 1), margin + 1)
        beside = (dilated(wet, 7) & ~outline & np.isfinite(heights))[inner]
        rows, columns = np.divmod(np.flatnonzero(beside), box.width)
        points = np.column_stack([heights[inner][rows, columns], rows + box.y, columns + box.x])
        return np.packbits(wet[inner], 1), points.astype(np.float32)

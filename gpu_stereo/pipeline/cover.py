"""Water and cloud in a DSM: evidence from each tile, one judgement, then each block's share.

    evidence = Evidence.empty(grid.box, len(images))
    for each tile:  evidence.put(tile, tile_evidence(images, grid.window(around), ...), around)
    cover = judge(evidence, grid, images, read_heights, backend)
    for each block: heights, classes = cover.apply(block, read_heights(block))

Heights are ellipsoidal, and NaN where nothing was matched: fill gaps afterwards.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_stereo.backends.protocol import Backend
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.reproject import bilinear
from gpu_stereo.landcover.bodies import DOUBT, Bodies, find_bodies
from gpu_stereo.landcover.classes import Cover
from gpu_stereo.landcover.evidence import (
    PATCH,
    STRIDE,
    Evidence,
    bridged,
    patches,
    sampled_heights,
    weigh,
)
from gpu_stereo.pipeline.given import Given
from gpu_stereo.pipeline.imagery import Imagery, laid_on
from gpu_stereo.pipeline.shores import Shores, Water


def tile_evidence(
    images: Sequence[Imagery], grid: Grid, heights: np.ndarray, fallback: float
) -> Evidence:
    """For a tile's own `grid`. `fallback` is a guess at the ground, in case nothing matched."""
    surface, matched = sampled_heights(heights, fallback)
    inset = (1 - STRIDE) / 2
    sparse = Grid(
        grid.crs,
        *(grid.west + inset * grid.dx, grid.north - inset * grid.dy),
        *(STRIDE * grid.dx, STRIDE * grid.dy, *surface.shape[::-1]),
    )
    return weigh([laid_on(image, sparse, surface, STRIDE) for image in images], matched)


@dataclass(frozen=True)
class SceneCover:
    """`cloud` and `surface` are by patch, with a margin of one; both are None for a clear scene."""

    grid: Grid
    waters: Sequence[Water] = ()
    cloud: np.ndarray | None = None
    surface: np.ndarray | None = None
    given: Given | None = None

    def apply(self, box: Box, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A block's heights with lakes level and cloud and sea empty, and each cell's `Cover`."""
        classes = np.zeros(heights.shape, np.uint8)
        if self.cloud is None or self.surface is None:
            return heights, classes
        near = patches(box)
        if self.cloud[near.y : near.y + near.height + 3, near.x : near.x + near.width + 3].any():
            classes[_at_cells(self.cloud, box) > 0.5] = Cover.CLOUD
        if self.given:
            ground = np.where(np.isnan(heights), _at_cells(self.surface, box), heights)
            classes[self.given(self.grid.window(box), ground) == Cover.CLOUD] = Cover.CLOUD
        heights = np.where(classes == Cover.CLOUD, np.nan, heights)
        for water in self.waters:
            for place, wet in water.within(box):
                heights[place][wet] = np.nan if water.level is None else water.level
                classes[place][wet] = Cover.SEA if water.level is None else Cover.WATER
        return heights, classes


def _at_cells(padded: np.ndarray, box: Box) -> np.ndarray:
    y, x = (np.mgrid[box.slices()] + 0.5) / PATCH + 0.5
    return bilinear(padded, x, y)


def judge(
    evidence: Evidence,
    grid: Grid,
    images: Sequence[Imagery],
    read_heights: Callable[[Box], np.ndarray],
    backend: Backend,
    *,
    given: Given | None = None,
    sea_level: float | None = None,
) -> SceneCover:
    """Find the scene's cloud, and its waters with one level each.

    `read_heights` is called from several threads. `sea_level` is the geoid's height, if known.
    """
    bodies = find_bodies(evidence)
    if not given and not (bodies and (bodies.water.any() or bodies.cloud.any())):
        return SceneCover(grid)
    shape = evidence.height.shape
    bodies = bodies or Bodies(np.zeros(shape, bool), np.zeros(shape, np.float32))
    surface = bridged(np.where(evidence.score > DOUBT, evidence.height, np.nan), 0.0)
    survey = Shores(evidence, surface, grid, images, read_heights, backend, given, sea_level)
    cloud, surface = (np.pad(values, 1, "edge") for values in (bodies.cloud, surface))
    return SceneCover(grid, survey.waters(bodies.water), cloud, surface, given)

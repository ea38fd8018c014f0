"""Masking water and cloud in a DSM.

Each tile measures its evidence. Water and cloud are then detected over the whole scene, and applied
to the heights as those are written. All heights here are ellipsoidal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gpu_stereo.geometry.grid import Box
from gpu_stereo.geometry.interpolate import upsample, upsample_nearest
from gpu_stereo.landcover.classes import LandCover
from gpu_stereo.landcover.evidence import (
    PATCH,
    Evidence,
    fill_from_pyramid,
    patches,
)
from gpu_stereo.landcover.floating import Floating, find_floating, has_drop
from gpu_stereo.landcover.morphology import opened
from gpu_stereo.landcover.water_cloud import (
    HIGH_SCORE,
    LOW_SCORE,
    MIN_PATCHES,
    LandStatistics,
    find_candidates,
    height_tolerance,
    hidden_by,
)
from gpu_stereo.pipeline.assemble.cloud_edges import has_sharp_edge, is_floating_cloud
from gpu_stereo.pipeline.assemble.range_limit import beyond_range
from gpu_stereo.pipeline.assemble.shoreline import (
    SURFACE_STEP,
    MatchedScene,
    ShorelineTracer,
    WaterBody,
)
from gpu_stereo.pipeline.common.user_masks import UserMasks
from gpu_stereo.pipeline.doubts import doubt
from gpu_stereo.pipeline.tiles.devices import Devices
from gpu_stereo.threads import in_order

WINDOW, WINDOW_MARGIN = 512, 64
"""Detection works in windows of this many patches, since a full scene's evidence is too large."""
MAX_SAMPLES = 500_000
"""Floating surfaces are sought over the whole scene at once, in at most this many patches."""


@dataclass(frozen=True)
class SceneCover:
    """The water and cloud of a scene.

    `cloud` is the opacity of each patch, with a margin of one patch. It and `tracer` are None for a
    scene that has neither. `cut` marks the patches whose ground lies beyond the height range.
    `ceiling` has, for squares of `ceiling_cells`, the height above which all is floating cloud.
    """

    tracer: ShorelineTracer | None = None
    cloud: np.ndarray | None = None
    water_bodies: Sequence[WaterBody] = ()
    cut: np.ndarray | None = None
    ceiling: np.ndarray | None = None
    ceiling_cells: int = PATCH

    def _has_ceiling(self, box: Box) -> bool:
        under = _squares_under(box, self.ceiling_cells).slices()
        return self.ceiling is not None and bool(np.isfinite(self.ceiling[under]).any())

    @cached_property
    def _water_bounds(self) -> np.ndarray:
        """The first cell and the end of each body, as (body, 2, 2)."""
        boxes = (np.array([box for box, _ in water.parts]) for water in self.water_bodies)
        bounds = [(b[:, :2].min(axis=0), (b[:, :2] + b[:, 2:]).max(axis=0)) for b in boxes]
        return np.reshape(bounds, (-1, 2, 2))

    def _waters_near(self, box: Box) -> list[WaterBody]:
        first, end = self._water_bounds.swapaxes(0, 1)
        near = ((first < np.add(box[:2], box[2:])) & (end > box[:2])).all(axis=1)
        return [self.water_bodies[k] for k in np.flatnonzero(near).tolist()]

    @property
    def water_boxes(self) -> list[Box]:
        """The blocks of cells that have water, which may lie beyond all matched heights."""
        return [box for water in self.water_bodies for box, bits in water.parts if bits.any()]

    def touches(self, box: Box) -> bool:
        """Whether `apply` may change any cell of a box."""
        if self.cloud is None or self.tracer is None:
            return False
        near = patches(box)
        cloud = self.cloud[near.y : near.y + near.height + 3, near.x : near.x + near.width + 3]
        wet = any(wet.any() for water in self._waters_near(box) for _, wet in water.within(box))
        cut = self.cut is not None and self.cut[_squares_under(box, PATCH).slices()].any()
        return bool(self.tracer.user_masks or wet or cut or _any(cloud) or self._has_ceiling(box))

    def apply(self, box: Box, heights: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """Return each cell's `LandCover`. In `heights`, flatten lakes and clear cloud and sea."""
        classes, tracer = np.zeros(heights.shape, np.uint8), self.tracer
        if self.cloud is None or tracer is None:
            return classes
        near, invalid = patches(box), np.False_
        if _any(self.cloud[near.y : near.y + near.height + 3, near.x : near.x + near.width + 3]):
            opacity = upsample(self.cloud, box, PATCH, offset=(PATCH + 1) / 2)
            classes[opacity > 0.5] = LandCover.CLOUD
            # Gaps beside a cloud were filled from its heights.
            invalid = (opacity > 0.2) & ~measured
        if self.ceiling is not None and self._has_ceiling(box):
            lifted = heights > upsample_nearest(self.ceiling, box, self.ceiling_cells)
            classes[lifted] = LandCover.CLOUD
        if tracer.user_masks:
            ground = np.where(
                np.isnan(heights),
                upsample_nearest(tracer.coarse_surface, box, PATCH * SURFACE_STEP),
                heights,
            )
            classes[tracer.user_masks(tracer.scene.grid.window(box), ground) == LandCover.CLOUD] = (
                LandCover.CLOUD
            )
        if classes.any():
            classes[np.isnan(heights) & ~upsample_nearest(tracer.in_stereo, box, PATCH)] = (
                LandCover.GROUND
            )
            invalid = invalid | (classes == np.uint8(LandCover.CLOUD))
        if self.cut is not None and self.cut[_squares_under(box, PATCH).slices()].any():
            invalid = invalid | upsample_nearest(self.cut, box, PATCH)
        if invalid.any():
            heights[invalid] = np.nan
        for water in self._waters_near(box):
            for place, wet in water.within(box):
                kind = LandCover.SEA if water.level is None else LandCover.WATER
                np.copyto(heights[place], np.nan if water.level is None else water.level, where=wet)
                np.copyto(classes[place], np.uint8(kind), where=wet)
        return classes


def _any(opacity: np.ndarray) -> bool:
    """By the bits, since arithmetic in float16 is slow."""
    return bool((opacity.view(np.uint16) << 1).any())


def _squares_under(box: Box, side: int) -> Box:
    """The squares of `side` cells that a box of cells overlaps."""
    x, y = box.x // side, box.y // side
    return Box(x, y, -(-(box.x + box.width) // side) - x, -(-(box.y + box.height) // side) - y)


class _Survey(NamedTuple):
    """What is kept of the whole scene's evidence, and a sample of all of it.

    `height` is NaN where the score is near to none. `suspect` windows may have water or cloud.
    """

    in_stereo: np.ndarray
    unreliable: np.ndarray
    height: np.ndarray
    sample: Evidence
    suspect: list[Box]

    @classmethod
    def of(cls, read: Callable[[Box], Evidence], whole: Box) -> "_Survey":
        in_stereo, unreliable, height = (np.empty(whole[:1:-1], kind) for kind in ("?", "?", "f4"))
        windows = list(whole.blocks(WINDOW))

        def survey(box: Box) -> tuple[np.ndarray, bool]:
            evidence, place = read(box), box.slices()
            in_stereo[place] = seen = np.isfinite(score := evidence.score)
            unreliable[place] = score < LOW_SCORE
            height[place] = np.where(score > LOW_SCORE / 2, evidence.height, np.float32(np.nan))
            chosen = np.flatnonzero(seen)[:: len(windows)]
            sample = evidence.layers.reshape(len(evidence.layers), -1).take(chosen, axis=1)
            return sample, bool(opened(unreliable[place]).any())

        found = dict(in_order(survey, windows))
        sample = Evidence(np.hstack([each for each, _ in found.values()]))
        return cls(in_stereo, unreliable, height, sample, [b for b in windows if found[b][1]])


def _floating(scene: MatchedScene, survey: _Survey, stride: int) -> Floating | None:
    heights = np.ascontiguousarray(survey.height[::stride, ::stride])
    if not has_drop(heights, spacing := stride * PATCH * scene.cell_m):
        return None
    return find_floating(heights, spacing, partial(is_floating_cloud, scene, stride, survey.sample))


def _judge_unsure(scatter: np.ndarray, cell_m: float) -> None:
    if len(scatter):
        doubt(
            "pale_water",
            size := float(np.median(scatter)),
            f"{len(scatter) * (PATCH * cell_m) ** 2 / 1e4:.2f} ha show no texture that the images "
            f"share, and the heights there scatter by {size:.0f} m. They were kept, as the ground "
            "is as bright as a bare field. If it is water, give --map or --mask.",
        )


def detect_water_and_cloud(
    scene: MatchedScene,
    devices: Devices,
    user_masks: UserMasks | None,
    sea_level: Callable[[], float | None],
    auto_mask: bool = True,
) -> SceneCover:
    """Find the scene's cloud, and its waters with one level each.

    `sea_level` gives the geoid's height, if that is known.
    """
    whole = patches(scene.grid.box)
    windows, survey = list(whole.blocks(WINDOW)), _Survey.of(scene.evidence, whole)
    stride = math.ceil(math.sqrt(survey.height.size / MAX_SAMPLES))
    floating = _floating(scene, survey, stride) if auto_mask else None

    def on_ground(box: Box) -> tuple[Evidence, np.ndarray | None]:
        """The evidence without the heights of floating cloud, and the patches that it spoils."""
        evidence = scene.evidence(box)
        if floating is None:
            return evidence, None
        ceiling, near = (upsample_nearest(layer, box, stride) for layer in floating)
        lifted = evidence.height > ceiling
        evidence = Evidence(evidence.layers.copy())
        evidence.matched[lifted], evidence.height[lifted] = 0, np.nan
        return evidence, hidden_by(lifted, evidence.score, near)

    if floating:
        survey = _Survey.of(lambda box: on_ground(box)[0], whole)
    in_stereo, unreliable, height, sample, suspect = survey
    water, cloud = np.zeros(height.shape, bool), np.zeros(np.add(height.shape, 2), np.float16)
    # With no reliable heights, there is nothing to compare with.
    enough = (sample.score > HIGH_SCORE).sum() * len(windows) >= MIN_PATCHES
    if floating or (auto_mask and enough and suspect):
        land = LandStatistics.of(sample)

        def find(box: Box) -> np.ndarray:
            """Returns the scatter of the patches that may be pale water, where it is large."""
            around = box.grown(WINDOW_MARGIN).clipped(whole)
            evidence, hidden = on_ground(around)

            def sharp(view: int, rim: np.ndarray, dark: float, bright: float) -> bool:
                in_scene = np.add(rim, (around.y, around.x, 0))
                return bool(has_sharp_edge(scene, view, in_scene, dark, bright))

            candidates = find_candidates(evidence, land, scene.cell_m, sharp, hidden)
            water[box.slices()] = candidates.water[box.slices(around)]
            if candidates.cloud.any():
                cloud[1:-1, 1:-1][box.slices()] = candidates.cloud[box.slices(around)]
            scatter = candidates.unsure[box.slices(around)]
            return scatter[scatter > height_tolerance(scene.cell_m)]

        wanted = windows if floating else suspect
        _judge_unsure(np.hstack([(), *(each for _, each in in_order(find, wanted))]), scene.cell_m)
    height[unreliable], cut = np.nan, None
    if scene.height_range:
        holes = unreliable & ~water & ~(cloud[1:-1, 1:-1] > 0.5)
        cut = beyond_range(scene, in_stereo, holes, height)
    if not (user_masks or water.any() or _any(cloud) or cut is not None):
        return SceneCover()
    cloud[[0, -1]] = cloud[[1, -2]]
    cloud[:, [0, -1]] = cloud[:, [1, -2]]
    coarse_surface = fill_from_pyramid(height[::SURFACE_STEP, ::SURFACE_STEP], 0.0)
    tracer = ShorelineTracer(
        scene, in_stereo, height, coarse_surface, devices, user_masks, sea_level()
    )
    ceiling = floating.ceiling if floating else None
    return SceneCover(tracer, cloud, tracer.water_bodies(water), cut, ceiling, stride * PATCH)

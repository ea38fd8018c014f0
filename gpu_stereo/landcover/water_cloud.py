"""Detecting water and cloud from the photo-consistency of a whole scene's patches.

Either can be only where the images do not correlate: snow, sand, shadow and white roofs look the
same from every side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_stereo.landcover.evidence import PATCH, Evidence, fill_from_pyramid
from gpu_stereo.landcover.morphology import dilated, eroded, opened, propagated, window_around
from gpu_stereo.percentiles import percentile, percentiles

LOW_SCORE, HIGH_SCORE = 0.3, 0.5
"""Hysteresis thresholds: a region starts below the first score, and grows while below the second.
"""
WATER_TEXTURE, DARK_WATER = 0.7, 0.2
"""The most texture that water has, and the brightness of dark water, relative to the land's."""
MIN_PATCHES, WIDE_PATCHES = 16, 250
MIN_AREA, AREA_PER_FAILURE_RATE = 400.0, 50_000.0
"""Square metres."""
INLET_PATCHES = 24
FRINGE_PATCHES = 4
MAX_HEIGHT_STEP = 12
"""A larger step over three patches, in height tolerances, separates cloud from the ground."""
CLOUD_BRIGHTNESS = 1.45
"""The least brightness of cloud, relative to the land's."""
SHARP_EDGE = 0.06
"""An edge is sharp if its high-pass detail is above this share of the contrast across it."""
SAME_PLACE, NEAR_PLACE = 0.3, 2.5
"""The patches by which two views' outlines of dry ground differ: if soft, and if sharp."""
WATER_BRIGHTNESS, WATER_SHEEN = 0.8, 0.2
"""Water is this much darker than the land in some view, or differs so much between the views."""
SPREAD_PER_TEXTURE = 0.35
"""Nine patches of water span less than this share of the land's spread of brightness."""

SharpEdge = Callable[[int, np.ndarray, float, float], bool]
"""Of a view, a rim as rows of (row, column, height), and the brightness outside and inside it."""


@dataclass(frozen=True)
class CoverCandidates:
    """For each patch: whether it may be water, and cloud's opacity, which is 0.5 at its edge.

    `unsure` is by how many metres heights scatter on what may be pale water or a bare field, or 0.
    """

    water: np.ndarray
    cloud: np.ndarray
    unsure: np.ndarray


class LandStatistics(NamedTuple):
    """The median brightness and detail in each view, over the patches with reliable heights.

    `spread` is the standard deviation of their brightness.
    `failure_rate` is the share of textured ground that has a low score all the same, as in a town
    or between seasons.
    """

    brightness: list[float]
    detail: list[float]
    spread: list[float]
    failure_rate: float = 0.0

    @classmethod
    def of(cls, sample: Evidence) -> "LandStatistics":
        reliable = Evidence(sample.layers.compress(sample.score > HIGH_SCORE, axis=1))

        def of_view(brightness: np.ndarray, detail: np.ndarray) -> tuple[float, float, float]:
            middle = _positive_median(brightness)
            return (
                middle,
                _positive_median(detail),
                1.48 * _positive_median(np.abs(brightness - middle)),
            )

        brightness, detail, spread = zip(
            *map(of_view, reliable.brightness, reliable.detail), strict=True
        )
        land = cls(list(brightness), list(detail), list(spread))
        textured = sample.score[land.texture(sample) > WATER_TEXTURE]
        return land._replace(
            failure_rate=float((textured < LOW_SCORE).sum() / max(textured.size, 1))
        )

    def texture(self, evidence: Evidence) -> np.ndarray:
        """Return the detail relative to the land's, in the smoothest view, since waves vary."""
        return np.fmin.reduce([d / u for d, u in zip(evidence.detail, self.detail, strict=True)])

    def min_patches(self, cell_m: float) -> float:
        """Return the smallest region that counts. It is larger where matching often fails."""
        area = MIN_AREA + AREA_PER_FAILURE_RATE * min(max(self.failure_rate - 0.05, 0), 0.25)
        return max(area / (PATCH * cell_m) ** 2, MIN_PATCHES)


def height_tolerance(cell_m: float) -> float:
    """Return the metres by which good heights of level ground may differ."""
    return 1 + 0.5 * cell_m


def hidden_by(lifted: np.ndarray, score: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return the patches that were matched on cloud, and the unmatched ones `near` that adjoin."""
    from scipy import ndimage

    unmatched = ndimage.binary_opening(near & ~(score >= LOW_SCORE), np.ones((2, 2), bool))
    seen = np.isfinite(score)
    beside = ndimage.maximum_filter(lifted, 3)
    hidden = propagated(beside, unmatched & seen)
    return hidden | (ndimage.maximum_filter(hidden, 9) & ~seen)


def find_candidates(
    evidence: Evidence,
    land: LandStatistics,
    cell_m: float,
    sharp: SharpEdge,
    hidden: np.ndarray | None = None,
) -> CoverCandidates:
    """Find cloud, and then the smooth, uncorrelated regions outside it that may be water.

    `hidden` marks what is known to be cloud already.
    """
    from gpu_stereo.landcover.seeds import regions

    score, min_patches = evidence.score, land.min_patches(cell_m)
    core = opened(score < LOW_SCORE)
    unreliable = propagated(core, score < HIGH_SCORE)
    cloud = _cloud_opacity(evidence, land, core, min_patches, sharp, height_tolerance(cell_m))
    if cloud.any():
        cloud = _refine_cloud(evidence, cloud, unreliable, height_tolerance(cell_m))
    cloud[_unmatched_cumulus(evidence)] = 1
    if hidden is not None:
        cloud[hidden] = 1

    water, unsure = np.zeros(score.shape, bool), np.zeros(score.shape, np.float32)
    allowed = opened(unreliable & eroded(cloud < 0.3))
    large = np.zeros(score.shape, bool)
    for around, body in regions(allowed, min_patches, 0):
        large[around] |= body
    if large.any():
        part = window_around(large, INLET_PATCHES + 1)
        near = Evidence(evidence.layers[:, *part])
        _mark_water(near, land, large[part], min_patches, water[part], unsure[part])
    return CoverCandidates(water & (cloud < 0.5), cloud, unsure)


def _mark_water(
    evidence: Evidence,
    land: LandStatistics,
    allowed: np.ndarray,
    min_patches: float,
    water: np.ndarray,
    unsure: np.ndarray,
) -> None:
    from gpu_stereo.landcover.seeds import regions

    texture = np.fmin(land.texture(evidence), _broad_texture(evidence, land))
    smooth = opened(allowed & (texture < WATER_TEXTURE))
    for around, body in regions(smooth, min_patches, INLET_PATCHES):
        near = Evidence(evidence.layers[:, *around])
        if (wet := _may_be_water(body, near, land, texture[around])) is None:
            unsure[around][body] = _scatter(body, near)
        elif wet:
            water[around] |= _with_inlets(body, near.brightness, land.brightness, texture[around])


def _scatter(body: np.ndarray, evidence: Evidence) -> float:
    """The metres by which a fifth of a region's heights leave the surface through its rim."""
    rim = np.where(~body & (evidence.score > HIGH_SCORE), evidence.height, np.nan)
    errors = np.abs(evidence.height - fill_from_pyramid(rim, np.nan))[body]
    return float(np.percentile(np.nan_to_num(errors), 80))


def _unmatched_cumulus(evidence: Evidence) -> np.ndarray:
    """Return the patches that do not correlate, under or beside cumulus in any view.

    Heaps that correlate are on the ground, or are left to the test for floating surfaces.
    """
    from scipy import ndimage

    from gpu_stereo.landcover.cumulus import find_cumulus

    score = evidence.score
    unreliable, found = score < HIGH_SCORE, np.zeros(score.shape, bool)
    for brightness, detail in zip(evidence.brightness, evidence.detail, strict=True):
        found |= find_cumulus(brightness, detail, score < LOW_SCORE)
    if not found.any():
        return found
    return ndimage.binary_dilation(found & unreliable, None, 2, mask=unreliable)


def _broad_texture(evidence: Evidence, land: LandStatistics) -> np.ndarray:
    """Like `LandStatistics.texture`, but from whole patches, which noise cannot fake."""
    textures = []
    for values, spread in zip(evidence.brightness, land.spread, strict=True):
        known = np.isfinite(values)
        top, bottom = (dilated(np.fmax(sign * values, -np.inf)) for sign in (1, -1))
        textures.append(np.where(known, top + bottom, np.nan) / (SPREAD_PER_TEXTURE * spread))
    return WATER_TEXTURE * np.fmin.reduce(textures)


def _may_be_water(
    body: np.ndarray, evidence: Evidence, land: LandStatistics, texture: np.ndarray
) -> bool | None:
    """Tell water from sand and shadow, which correlate a little. Sand also has no shore.

    None is for what lacks only water's darkness or sheen.
    """
    from scipy import ndimage

    inner = ndimage.binary_erosion(body, iterations=2)
    inner = inner if inner.sum() > 3 else body
    bank = ndimage.binary_dilation(body, iterations=4) & ~ndimage.binary_dilation(body)
    relative_brightness = np.array(
        [_positive_median(values[inner]) for values in evidence.brightness]
    )
    relative_brightness, bank_brightness = (
        np.divide(values, land.brightness)[np.isfinite(relative_brightness)]
        for values in (
            relative_brightness,
            [_positive_median(view[bank]) for view in evidence.brightness],
        )
    )
    water_texture, texture_limit = (
        _positive_median(texture[inner]),
        min(_positive_median(texture[bank]), 1) / 6,
    )
    if (relative_brightness.max() < DARK_WATER and water_texture < WATER_TEXTURE / 3) or (
        relative_brightness.max() < 0.6 and water_texture < texture_limit
    ):
        return _positive_median(evidence.score[inner]) < LOW_SCORE
    # A matcher finds some correlation in waves. What is wide and dark is left to its shore's test.
    wide = body.sum() >= WIDE_PATCHES and relative_brightness.min() < 0.75
    uncorrelated = _positive_median(evidence.score[inner]) < (0.2 if wide else 0.06)
    uncorrelated |= (noise := _positive_median(evidence.correlation[inner]) < 0.14)
    shore = (
        np.abs(relative_brightness - bank_brightness) > 0.15
    ).any() or water_texture < 2 * texture_limit
    shore |= wide and noise  # open water may end in shallows, short of its bank
    # Want of texture is no evidence: a bare field has none either.
    wet = relative_brightness.min() < WATER_BRIGHTNESS or np.ptp(relative_brightness) > WATER_SHEEN
    if not (uncorrelated and shore and relative_brightness.min() < 1.3):
        return False
    return True if wet else None


def _cloud_opacity(
    evidence: Evidence,
    land: LandStatistics,
    core: np.ndarray,
    min_patches: float,
    sharp: SharpEdge,
    tolerance: float,
) -> np.ndarray:
    """Return the opacity of what is bright, smooth and soft at the edge, unlike roofs and snow."""
    from gpu_stereo.landcover.seeds import regions

    cloud = np.zeros(core.shape, np.float32)
    views = zip(evidence.brightness, evidence.detail, land.brightness, land.detail, strict=True)
    for view, (brightness, detail, land_brightness, land_detail) in enumerate(views):
        white = core & (brightness > CLOUD_BRIGHTNESS * land_brightness)
        white = opened(white & (detail * land_brightness < 0.6 * land_detail * brightness))
        if white.sum() < (enough := max(4 * MIN_PATCHES, min_patches)):
            continue
        contrast = np.median(brightness[white]) - land_brightness
        opacity = np.nan_to_num((brightness - land_brightness) / contrast)
        edges, soft_edged = dilated(np.nan_to_num(detail)), np.zeros(core.shape, bool)
        for around, body in regions(opacity > 0.5, 1, 8):
            if white[around][body].any():
                rim = body & dilated(~body & np.isfinite(brightness[around]))
                sharpest = np.percentile(edges[around][rim], 25) if rim.any() else 0
                if sharpest < land_detail + SHARP_EDGE * contrast:
                    corner = [side.start for side in around]
                    near = Evidence(evidence.layers[:, *around])
                    if not _lies_on_ground(near, land, view, body, rim, corner, sharp, tolerance):
                        soft_edged[around] |= body
        if (soft_edged & white).sum() >= enough:
            cloud = np.fmax(cloud, np.where(dilated(soft_edged, 7), opacity, 0))
    return cloud


def _lies_on_ground(
    evidence: Evidence,
    land: LandStatistics,
    view: int,
    body: np.ndarray,
    rim: np.ndarray,
    corner: list[int],
    sharp: SharpEdge,
    tolerance: float,
) -> bool:
    """Say whether a second view shows a bright `body` in the same place, as it does sand.

    Parallax and wind move a cloud. `corner` is the row and column at which `evidence` starts.
    """
    from scipy import ndimage

    if not (rim.any() and np.isfinite(evidence.height).any()):
        return False
    band = ndimage.maximum_filter(body, 7)
    levels = np.array([_positive_median(values[body]) for values in evidence.brightness])
    opacities = {
        k: ((evidence.brightness[k] - land.brightness[k]) / (level - land.brightness[k])).clip(0, 1)
        for k, level in enumerate(levels)
        if 1.2 * land.brightness[k] < level < np.inf or k == view
    }
    own = opacities.pop(view)
    # Small differences are the ground's own. Large ones add up to the distance between outlines.
    differences = [np.abs(own - other)[band] for other in opacities.values()]
    apart = min((d[d > 0.15].sum() / rim.sum() for d in differences), default=np.inf)
    heights = fill_from_pyramid(evidence.height, 0.0)
    steps = ndimage.morphological_gradient(heights, 5)
    if apart > NEAR_PLACE or (step := np.median(steps[rim])) > MAX_HEIGHT_STEP * tolerance:
        return False
    # Cloud that matches itself is in the same place too, but at a step from the ground beside it.
    beside = steps[~band & (evidence.score > HIGH_SCORE)]
    continuous = beside.size and step < 1.5 * (np.median(beside) + tolerance)
    places = np.column_stack([np.argwhere(rim) + corner, heights[rim]])
    if continuous and apart < SAME_PLACE:
        return True
    return sharp(view, places, land.brightness[view], levels[view])


def _refine_cloud(
    evidence: Evidence, cloud: np.ndarray, unreliable: np.ndarray, tolerance: float
) -> np.ndarray:
    """Remove cloud through which the ground was matched, and add the fringe of false heights."""
    from scipy import ndimage

    from gpu_stereo.landcover.seeds import regions

    # Cloud may match itself. Reliable heights count only where they connect to clear ground.
    reliable = evidence.score > HIGH_SCORE
    clear, white = reliable & (cloud < 0.25), cloud > 0.5
    # Snow's texture is faint, but it is matched throughout.
    correlation, matched = (
        ndimage.uniform_filter(np.nan_to_num(v), 5)
        for v in (evidence.correlation, evidence.matched)
    )
    faint = (correlation > 0.2) & (matched > 0.85)
    for around, body in regions(white, 1, 0):
        if faint[around][body].mean() > 0.6:
            reliable[around] |= body & faint[around]
    heights = fill_from_pyramid(np.where(reliable, evidence.height, np.nan), 0.0)
    height_step = dilated(heights) - eroded(heights) > MAX_HEIGHT_STEP * tolerance
    ground = propagated(clear, reliable & ~height_step)
    gap = np.abs(
        evidence.height - fill_from_pyramid(np.where(ground, evidence.height, np.nan), 0.0)
    )
    distance = ndimage.distance_transform_cdt(~ground)
    off_ground = ~ground & ~(gap <= tolerance * (1 + np.where(reliable, distance, 0)))
    cloud[reliable & ~off_ground] = np.minimum(cloud[reliable & ~off_ground], 0.4)
    for around, body in regions(white, 1, 0):
        if np.mean(cloud[around][body] > 0.5) < 0.15:
            cloud[around][body] = 0
    # Snow and roofs that only touch a cloud stay.
    cloud[(cloud > 0.5) & ~propagated(unreliable, cloud > 0.5)] = 0.4
    # The matcher carries a cloud's height some way past its edge.
    fringe = (
        ndimage.binary_dilation(cloud > 0.5, None, FRINGE_PATCHES, mask=off_ground) & off_ground
    )
    cloud[fringe] = np.maximum(cloud[fringe], 0.75)
    # A patch on the edge of an image has no score, and goes with its neighbours.
    unseen = np.isnan(evidence.score)
    nearest = ndimage.distance_transform_cdt(unseen, return_distances=False, return_indices=True)
    return cloud[tuple(nearest)]


def _positive_median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return max(float(percentile(known, 50)), 1e-20) if known.size else np.inf


def _with_inlets(
    body: np.ndarray, brightness: np.ndarray, land: list[float], texture: np.ndarray
) -> np.ndarray:
    """Add what looks like the open water. Near a shore, its edge makes the images correlate."""
    from scipy import ndimage

    alike, distinct = texture < WATER_TEXTURE, False
    for values, land_brightness in zip(brightness, land, strict=True):
        if (known := values[body & np.isfinite(values)]).size:
            low, middle, high = percentiles(known, 5, 50, 95)
            margin = max(0.15 * abs(land_brightness - middle), (high - low) / 2)
            alike &= ~((values < low - margin) | (values > high + margin))
            distinct |= bool(abs(land_brightness - middle) > 0.4 * land_brightness)
    return ndimage.binary_dilation(
        body & alike, iterations=INLET_PATCHES if distinct else 2, mask=alike
    )

"""Water and cloud over a whole scene, from its patches of evidence.

Only where the images disagree can there be either: snow, sand, shadow and white roofs look the
same from every side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_stereo.landcover.evidence import Evidence, bridged

DOUBT, TRUST = 0.3, 0.5
"""Agreement under the first starts a region, which then takes in all under the second."""
MIN_PATCHES = 16
ARM_PATCHES = 24
FRINGE_PATCHES = 4
CLOUD_BRIGHTNESS = 1.45
"""In times the land's."""
MIN_SHORE = 30
LEVEL_SHARE, SPREAD_SHARE = 0.3, 0.08
"""Of a shore that lies level with its water; less will do if it is spread along all of it."""


@dataclass(frozen=True)
class Bodies:
    """By patch: the candidates for water, and cloud's thickness, which is 0.5 at its edge."""

    water: np.ndarray
    cloud: np.ndarray


class Land(NamedTuple):
    """For each view, what is usual where the heights are proven."""

    brightness: list[float]
    detail: list[float]

    @classmethod
    def of(cls, trusted: Evidence) -> "Land":
        return cls(*([_usual(v) for v in views] for views in (trusted.brightness, trusted.detail)))


def in_doubt(score: np.ndarray) -> bool:
    """Whether 3 x 3 patches together are; most scenes end here, without loading SciPy."""
    mask = score < DOUBT
    rows = mask[:-2] & mask[1:-1] & mask[2:]
    return bool((rows[:, :-2] & rows[:, 1:-1] & rows[:, 2:]).any())


def find_bodies(evidence: Evidence, land: Land, tolerance: float) -> Bodies:
    """`tolerance` is the metres by which good heights of level ground may differ."""
    from scipy import ndimage

    from gpu_stereo.landcover.seeds import EIGHT, regions

    score = evidence.score
    core = ndimage.binary_opening(score < DOUBT, EIGHT)
    unproven = ndimage.binary_propagation(core, mask=score < TRUST)
    cloud = _cloud(evidence, land, core, unproven, tolerance)

    # Waves and glint come and go with the view, so the calmest one speaks.
    texture = np.fmin.reduce(evidence.detail / np.array(land.detail, np.float32)[:, None, None])
    open_ground = ndimage.maximum_filter(cloud, 3) < 0.3
    calm = ndimage.binary_opening(unproven & open_ground & (texture < 0.7), EIGHT)
    water = np.zeros(score.shape, bool)
    for around, body in regions(calm, MIN_PATCHES, ARM_PATCHES):
        if np.median(score[around][body]) < DOUBT:
            water[around] |= _with_arms(
                body, evidence.brightness[:, *around], land.brightness, texture[around]
            )
    return Bodies(water & (cloud < 0.5), cloud)


def _cloud(
    evidence: Evidence, land: Land, core: np.ndarray, unproven: np.ndarray, tolerance: float
) -> np.ndarray:
    from scipy import ndimage

    from gpu_stereo.landcover.seeds import EIGHT

    cloud = np.zeros(core.shape, np.float32)
    for brightness, detail, usual, fine in zip(
        evidence.brightness, evidence.detail, *land, strict=True
    ):
        white = core & (brightness > CLOUD_BRIGHTNESS * usual)
        white = ndimage.binary_opening(white & (detail * usual < 0.6 * fine * brightness), EIGHT)
        if white.sum() >= 4 * MIN_PATCHES:
            thickness = np.nan_to_num((brightness - usual) / (np.median(brightness[white]) - usual))
            near = ndimage.binary_propagation(white, mask=thickness > 0.5)
            cloud = np.fmax(cloud, np.where(ndimage.binary_dilation(near, EIGHT, 3), thickness, 0))
    if not cloud.any():
        return cloud

    # Cloud may match itself. Proven heights count only where they run on from clear ground.
    proven = evidence.score > TRUST
    clear = proven & (cloud < 0.25)
    ground = ndimage.binary_propagation(clear, mask=proven)
    gap = np.abs(evidence.height - bridged(np.where(ground, evidence.height, np.nan), 0.0))
    distance = ndimage.distance_transform_cdt(~ground)
    afloat = ~ground & ~(gap <= tolerance * (1 + np.where(proven, distance, 0)))
    cloud[proven & ~afloat] = np.minimum(cloud[proven & ~afloat], 0.4)
    # Snow and roofs that only touch a cloud stay.
    cloud[(cloud > 0.5) & ~ndimage.binary_propagation(unproven, mask=cloud > 0.5)] = 0.4
    # The matcher carries a cloud's height some way past its edge.
    fringe = ndimage.binary_dilation(cloud > 0.5, None, FRINGE_PATCHES, mask=afloat) & afloat
    cloud[fringe] = np.maximum(cloud[fringe], 0.75)
    # A patch on the edge of an image has no score, and goes with its neighbours.
    unseen = np.isnan(evidence.score)
    edge = ndimage.binary_dilation((cloud > 0.5) & ~unseen, EIGHT, ARM_PATCHES, mask=unseen)
    return np.where(unseen, edge, cloud)


def _usual(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return max(float(np.median(known)), 1e-20) if known.size else np.inf


def _with_arms(
    body: np.ndarray, brightness: np.ndarray, land: list[float], texture: np.ndarray
) -> np.ndarray:
    """The shore's own edge makes the images agree: take in what looks like the open water."""
    from scipy import ndimage

    alike, distinct = texture < 0.7, False
    for values, usual in zip(brightness, land, strict=True):
        if (known := values[body & np.isfinite(values)]).size:
            low, middle, high = np.percentile(known, (5, 50, 95))
            slack = max(0.15 * abs(usual - middle), (high - low) / 2)
            alike &= ~((values < low - slack) | (values > high + slack))
            distinct |= bool(abs(usual - middle) > 0.4 * usual)
    return ndimage.binary_dilation(
        body & alike, iterations=ARM_PATCHES if distinct else 2, mask=alike
    )


def shore_level(shore: np.ndarray, tolerance: float) -> float:
    """The lowest height on which much of a shore agrees; NaN for too short a shore.

    Banks, trees and piers all stand above the water, and false matches scatter.
    """
    if len(shore) < MIN_SHORE:
        return np.nan
    ordered = np.sort(shore)
    reach = tolerance / 2
    crowd = np.searchsorted(ordered, ordered + reach) - np.searchsorted(ordered, ordered - reach)
    level = ordered[np.argmax(crowd >= max(SPREAD_SHARE * len(shore) / 2, 0.1 * crowd.max()))]
    for _ in range(2):
        level = np.median(ordered[np.abs(ordered - level) <= reach])
    return float(level)


def is_level(shore: np.ndarray, level: float, tolerance: float, share: float = LEVEL_SHARE) -> bool:
    """Water lies level with much of its shore, and above almost none of it."""
    near, below = np.abs(shore - level) <= tolerance, shore < level - 1.5 * tolerance
    return len(shore) >= MIN_SHORE and near.mean() >= share and below.mean() < 0.15


def is_level_along(shore: np.ndarray, places: np.ndarray, level: float, tolerance: float) -> bool:
    """For a shore of trees and quays, with gaps at the water's level from one end to the other.

    A shadow on a slope has its lowest heights together. `places` is (n, 2).
    """
    if not is_level(shore, level, tolerance, SPREAD_SHARE):
        return False
    near = places[np.abs(shore - level) <= tolerance]
    spreads = [np.ptp(np.percentile(p, (5, 95), axis=0), axis=0).max() for p in (near, places)]
    return bool(spreads[0] > 0.7 * spreads[1] and (shore < level - 1.5 * tolerance).mean() < 0.05)


def open_share(body: np.ndarray, seen: np.ndarray) -> float:
    """How much of a body's outline is the end of the images and no shore."""
    body, seen = np.pad(body, 1), np.pad(seen, 1)
    outside = [seen[np.roll(body, step, axis) & ~body] for axis in (0, 1) for step in (1, -1)]
    return 1 - float(np.concatenate(outside).mean())


def unlike_water(views: list[np.ndarray], open_water: np.ndarray, raised: np.ndarray) -> np.ndarray:
    """From 0 to 1, for images laid on the water's level.

    Water that a tree hides from one side shows from another; but a `raised` cell may be the tree.
    """
    from scipy import ndimage

    scores = []
    for image in views:
        if (known := open_water & np.isfinite(image)).any():
            apart = np.abs(image - np.median(image[known]))
            apart = np.where(
                np.isnan(image), np.nan, ndimage.uniform_filter(np.nan_to_num(apart), 3)
            )
            bank = apart[~open_water & np.isfinite(image)]
            scale = max(
                2 * np.percentile(apart[known], 95), np.percentile(bank, 60) if bank.size else 0
            )
            scores.append(np.minimum(apart / (scale + 1e-20), 1))
    if not scores:
        return np.ones(raised.shape, np.float32)
    return np.where(raised, np.fmax.reduce(scores), np.fmin.reduce(scores))

"""Finding seeds of water and cloud in one downsampled image. Doubtful areas count as ground."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpu_stereo.landcover.classes import LandCover
from gpu_stereo.landcover.cumulus import find_cumulus
from gpu_stereo.landcover.growcut import UNSEEDED
from gpu_stereo.landcover.morphology import window_around

WINDOW = 7
INLET_CELLS = 48
"""Water is followed this far into inlets that are narrower than the window."""
SMALL_PX, LARGE_PX = 300, 3000
"""The smallest areas of unmistakable water, and of other water or cloud. Roofs are smaller."""
MAX_RECTANGULARITY = 0.45
"""In a blurred image, a white roof has soft edges too, but straight ones."""
MIN_LAND_SHARE = 0.25
"""Between cumulus, smooth areas are water only if this share of the rest is textured land."""
EIGHT_CONNECTED = np.ones((3, 3), bool)

Slices = tuple[slice, ...]


class LandAppearance(NamedTuple):
    """The medians over the textured part of a scene."""

    brightness: float
    roughness: float
    deviation: float


@dataclass(frozen=True)
class Reduced:
    """An image downsampled by `factor`.

    Each cell has the mean `brightness` of its pixels, and as `roughness` the largest difference
    between two adjacent ones.
    """

    brightness: np.ndarray
    roughness: np.ndarray
    factor: int


def roughness(image: np.ndarray, factor: int) -> np.ndarray:
    """Compute `Reduced.roughness` from an image with a margin of one pixel right and below."""
    here = image[:-1, :-1]
    steps = np.fmax(np.abs(image[1:, :-1] - here), np.abs(image[:-1, 1:] - here))
    rows = np.fmax.reduce(steps.reshape(-1, factor, steps.shape[1]), axis=1)
    return np.fmax.reduce([rows[:, k::factor] for k in range(factor)])


def find_seeds(
    image: Reduced,
    cloud_threshold: float | None = None,
    strokes: np.ndarray | None = None,
    visible: Reduced | None = None,
) -> np.ndarray:
    """Return each cell's `LandCover`, or UNSEEDED along the borders, which GrowCut decides.

    `visible` is the image without its infrared, in which plants are as bright as thin cloud.
    """
    seeds = np.zeros(image.brightness.shape, np.uint8)
    valid = np.isfinite(image.brightness + image.roughness)
    deviation = _local_deviation(image.brightness, valid)
    rough = _window_mean(image.roughness, valid, 3)
    if not valid.any():
        return seeds
    # Cumulus is rougher than the land, and would pass for it.
    cumulus = find_cumulus((visible or image).brightness, (visible or image).roughness)
    if (clear := valid & ~ndimage.maximum_filter(cumulus, WINDOW)).any():
        valid = clear
    # The slope of a cloud's edge is no texture.
    slope = np.fmax(*np.abs(np.gradient(np.pad(image.brightness, 1, "edge"))))[1:-1, 1:-1]
    texture = _window_mean(np.fmax(image.roughness - slope / image.factor, 0), valid, WINDOW)
    # Nor is the step around a roof or a lake, which would make a mode of its own.
    texture = ndimage.grey_opening(texture, WINDOW + 4)
    textured = valid & (texture >= _histogram_valley(texture[valid]))
    if cumulus.any() and textured.sum() < MIN_LAND_SHARE * valid.sum():  # it may be more cloud
        textured = valid
    land = LandAppearance(
        *(float(np.median(v[textured])) for v in (image.brightness, rough, deviation))
    )

    if cloud_threshold is None:
        seeds[cumulus | _clouds(image, rough, land)] = LandCover.CLOUD
    else:
        seeds[ndimage.binary_opening(image.brightness > cloud_threshold, EIGHT_CONNECTED)] = (
            LandCover.CLOUD
        )
    # A pond in a large scene makes no mode of its own, hence the lower bound.
    threshold = np.clip(
        _histogram_valley(deviation[valid]), land.deviation / 5.5, land.deviation / 2.5
    )
    smooth = valid & (seeds == LandCover.GROUND) & (deviation < threshold)
    for around, core in regions(smooth, SMALL_PX / image.factor**2, INLET_CELLS):
        if _is_water(image, deviation, around, core, land):
            seeds[around][_grow_water_body(image, around, core, land)] = LandCover.WATER
    if strokes is not None:
        _apply_strokes(seeds, strokes, image, land)
    border = ndimage.maximum_filter(seeds, 3) != ndimage.minimum_filter(seeds, 3)
    seeds[border & (seeds != LandCover.WATER)] = UNSEEDED
    return seeds


def regions(mask: np.ndarray, min_cells: float, margin: int) -> Iterator[tuple[Slices, np.ndarray]]:
    """Yield a window around each connected region of at least `min_cells`, and its mask there."""
    if not mask.any():
        return
    labels, part = np.zeros(mask.shape, np.int32), window_around(mask)
    labels[part] = ndimage.label(mask[part])[0]
    for label, found in enumerate(ndimage.find_objects(labels[part]), 1):
        own = labels[part][found]
        if own.size >= min_cells and np.count_nonzero(own == label) >= min_cells:
            around = tuple(
                slice(max(p.start + s.start - margin, 0), p.start + s.stop + margin)
                for p, s in zip(part, found, strict=True)
            )
            yield around, labels[around] == label


def _window_mean(values: np.ndarray, valid: np.ndarray, size: int) -> np.ndarray:
    share = ndimage.uniform_filter(valid.astype(np.float32), size)
    return ndimage.uniform_filter(np.where(valid, values, 0), size) / np.maximum(share, 1e-6)


def _local_deviation(brightness: np.ndarray, valid: np.ndarray) -> np.ndarray:
    values = brightness.astype(float)
    variance = _window_mean(values**2, valid, WINDOW) - _window_mean(values, valid, WINDOW) ** 2
    return np.where(valid, np.sqrt(np.maximum(variance, 0)), np.nan).astype(np.float32)


def _histogram_valley(values: np.ndarray) -> float:
    """Return the minimum between the histogram's rightmost mode and the next, or 0 for one mode."""
    top = float(np.percentile(values, 99.5))
    if not top > 0:
        return 0.0
    counts, edges = np.histogram(np.log2(np.maximum(values / top, 2**-8)), 40, (-8, 0))
    counts = ndimage.gaussian_filter1d(counts.astype(float), 1)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    above = np.cumsum(counts[::-1])[::-1] > 0.03 * counts.sum()
    depth = np.where(above, (counts + 1) / (peaks + 1), 1)
    deep = np.flatnonzero((depth < 0.6) & (depth == ndimage.minimum_filter1d(depth, 7)))
    return top * 2 ** float(edges[deep[-1] + 1]) if deep.size else 0.0


def _is_water(
    image: Reduced, deviation: np.ndarray, around: Slices, core: np.ndarray, land: LandAppearance
) -> bool:
    brightness, deviation = image.brightness[around], deviation[around]
    level, relative_deviation = (
        np.median(brightness[core]),
        np.median(deviation[core]) / land.deviation,
    )
    large = core.sum() * image.factor**2 >= LARGE_PX
    if level > 0.75 * land.brightness:  # as bright as fields, sand and roofs
        return bool(large and relative_deviation < 1 / 12 and level < 1.3 * land.brightness)
    if relative_deviation < 1 / 24:
        return True
    if relative_deviation > max(
        0.8 * level / land.brightness, 1 / 5
    ):  # the land's texture, in less light
        return False
    # A shadow runs on over textured ground, while the dark of water ends at its shore.
    dark = brightness < level + 0.3 * (land.brightness - level)
    inner = ndimage.minimum_filter(ndimage.binary_propagation(core, mask=dark), WINDOW + 4)
    textured = inner & (deviation > max(2 * relative_deviation, 1 / 6) * land.deviation)
    black = level < 0.1 * land.brightness
    return bool((large or black) and textured.sum() < 0.25 * core.sum())


def _grow_water_body(
    image: Reduced, around: Slices, core: np.ndarray, land: LandAppearance
) -> np.ndarray:
    """Add to the core the similar cells around it, which the window's width had excluded."""
    brightness, rough = image.brightness[around], image.roughness[around]
    low, middle, high = np.percentile(brightness[core], (2, 50, 98))
    contrast = abs(land.brightness - middle)
    margin = max(0.15 * contrast, (high - low) / 2)
    alike = (brightness >= low - margin) & (brightness <= high + margin)
    distinct = contrast > 3 * land.deviation
    if not distinct:
        alike &= rough <= max(np.percentile(rough[core], 98), land.roughness / 3)
    body = ndimage.binary_dilation(core, EIGHT_CONNECTED, WINDOW // 2 + 1, mask=alike)
    smooth = alike & (rough <= max(np.percentile(rough[core], 98), land.roughness / 2))
    return (
        ndimage.binary_dilation(body, EIGHT_CONNECTED, INLET_CELLS, mask=smooth)
        if distinct
        else body
    )


def _clouds(image: Reduced, rough: np.ndarray, land: LandAppearance) -> np.ndarray:
    """Find what is bright, smooth and soft at the edge. Snow and roofs end sharply."""
    brightness = image.brightness
    cloud = np.zeros(brightness.shape, bool)
    hazy = rough * land.brightness < 0.5 * land.roughness * brightness
    cores = hazy & (brightness > 1.5 * land.brightness)
    if not cores.any():
        return cloud
    contrast = float(np.median(brightness[cores])) - land.brightness
    bright, certain = brightness > land.brightness + contrast / 2, 0
    for around, body in regions(bright, SMALL_PX / image.factor**2, 2):
        rim = body & ndimage.maximum_filter(~body & np.isfinite(brightness[around]), 3)
        steps = ndimage.maximum_filter(np.nan_to_num(image.roughness[around]), 3)[rim]
        sharpness = (np.median(steps) - land.roughness / 2) / contrast if rim.any() else 0
        if _rectangularity(brightness[around], rim) > MAX_RECTANGULARITY:
            continue
        smooth = cores[around][body].mean()
        if sharpness < 0.25 and smooth > 0.2:
            certain += body.sum()
        # These looser limits count only if some cloud meets the strict ones.
        if sharpness < 0.33 and smooth > 0.05:
            cloud[around] |= body
    if certain * image.factor**2 < LARGE_PX:
        return np.zeros_like(cloud)
    # Towards its edge, cloud dims and lets texture through. Contrast sets the weight of each cue.
    weight = 1 / (1 + (contrast / (4 * land.deviation + 1e-20)) ** 2)
    opacity = (1 - weight) * (brightness - land.brightness) / contrast
    opacity += weight * (1.25 - rough / max(land.roughness, 1e-20))
    opacity = _window_mean(np.minimum(opacity, 1), np.isfinite(opacity), 3)
    return (opacity > 0.5) & ndimage.maximum_filter(cloud, 2 * WINDOW + 1)


def _rectangularity(brightness: np.ndarray, rim: np.ndarray) -> float:
    """1 if all of a rim's edges are parallel or at right angles, and 0 if they run every way."""
    padded = np.pad(brightness, 1, "edge")
    slopes = (padded[1:-1, 2:] - padded[1:-1, :-2] + 1j * (padded[2:, 1:-1] - padded[:-2, 1:-1]))[
        rim
    ]
    slopes = slopes[np.isfinite(slopes)]
    return float(
        abs(np.sum(abs(slopes) * np.exp(4j * np.angle(slopes)))) / (abs(slopes).sum() + 1e-20)
    )


def _apply_strokes(
    seeds: np.ndarray, strokes: np.ndarray, image: Reduced, land: LandAppearance
) -> None:
    """Give each stroke's class to the connected cells that resemble those under the stroke."""
    drawn = strokes != UNSEEDED
    for cover in (LandCover.WATER, LandCover.CLOUD):
        crossed = (strokes == LandCover.GROUND) & (seeds == cover)
        seeds[ndimage.binary_propagation(crossed, mask=seeds == cover)] = LandCover.GROUND
    claimed = np.zeros(seeds.shape, bool)
    for cover in (LandCover.WATER, LandCover.CLOUD):
        labels, count = ndimage.label(
            (strokes == cover) & np.isfinite(image.roughness), EIGHT_CONNECTED
        )
        for label in range(1, count + 1):
            stroke = labels == label
            low, middle, high = np.nanpercentile(image.brightness[stroke], (10, 50, 90))
            margin = max(0.3 * abs(land.brightness - middle), high - low)
            alike = (image.brightness >= low - margin) & (image.brightness <= high + margin)
            if abs(land.brightness - middle) < 3 * land.deviation:
                alike &= image.roughness <= 2 * np.median(image.roughness[stroke])
            # A morphological opening cuts thin connections to ground that looks similar.
            alike = ndimage.binary_opening(np.pad(alike, 1, "edge"), EIGHT_CONNECTED)[1:-1, 1:-1]
            body = ndimage.binary_propagation(stroke, mask=alike)
            seeds[body], claimed[body] = cover, True
    disputed = ndimage.binary_propagation(claimed & drawn & (strokes != seeds), mask=claimed)
    if disputed.any():
        nearest = ndimage.distance_transform_edt(
            ~drawn, return_distances=False, return_indices=True
        )
        seeds[disputed] = strokes[tuple(nearest)][disputed]

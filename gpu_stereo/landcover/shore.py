"""What the heights along a shore say of the water that it encloses."""

import numpy as np

from gpu_stereo.jit import kernel
from gpu_stereo.landcover.morphology import dilated
from gpu_stereo.percentiles import percentile

MIN_SHORE_CELLS = 30
INLAND_PATCHES = 6
"""The width of the land behind a shore with which the water level is compared."""
MAX_BANK_M = 40.0
SAMPLES = 10_000
LEVEL_SHARE, SPREAD_SHARE = 0.3, 0.08
"""The share of a shore that must be level with the water, and the same if spread all along it."""


def shore_level(shore: np.ndarray, tolerance: float) -> float:
    """Return the lowest height on which much of a shore agrees, or NaN for a short shore.

    Banks, trees and piers all stand above the water, and false matches scatter.
    """
    if len(shore) < MIN_SHORE_CELLS:
        return np.nan
    ordered = np.sort(shore)
    reach = tolerance / 2
    support = np.searchsorted(ordered, ordered + reach) - np.searchsorted(ordered, ordered - reach)
    level = ordered[np.argmax(support >= max(SPREAD_SHARE * len(shore) / 2, 0.1 * support.max()))]
    for _ in range(2):
        level = np.median(ordered[np.abs(ordered - level) <= reach])
    return float(level)


def is_level(shore: np.ndarray, level: float, tolerance: float, share: float = LEVEL_SHARE) -> bool:
    """Water lies level with much of its shore, and above almost none of it.

    Trees may stand on it; much that is higher is the slope that casts a shadow.
    """
    near, below = np.abs(shore - level) <= tolerance, shore < level - 1.5 * tolerance
    if len(shore) < MIN_SHORE_CELLS or (share and np.mean(shore > level + MAX_BANK_M) > 0.2):
        return False
    return bool(near.mean() >= share and below.mean() < 0.15)


def is_level_along(shore: np.ndarray, places: np.ndarray, level: float, tolerance: float) -> bool:
    """For a shore of trees and quays, with gaps at the water's level from one end to the other.

    A shadow on a slope has its lowest heights together. `places` is (n, 2).
    """
    if not is_level(shore, level, tolerance, SPREAD_SHARE):
        return False
    near = places[np.abs(shore - level) <= tolerance]
    spreads = [np.ptp(np.percentile(p, (5, 95), axis=0), axis=0).max() for p in (near, places)]
    return bool(spreads[0] > 0.7 * spreads[1] and (shore < level - 1.5 * tolerance).mean() < 0.05)


def is_above_land(level: float, heights: np.ndarray, body: np.ndarray, tolerance: float) -> bool:
    """Say whether the patches behind a shore are below `level`, as they are behind trees."""
    inland = heights[dilated(body, 2 * INLAND_PATCHES + 1) & ~body & np.isfinite(heights)]
    return bool(np.sum(inland < level - 1.5 * tolerance) > 0.3 * inland.size)


def is_tree_lined(shore: np.ndarray) -> bool:
    """Say whether the heights of a shore vary no more than trees would make them."""
    return len(shore) >= MIN_SHORE_CELLS and np.ptp(np.percentile(shore, (5, 95))) < MAX_BANK_M / 2


def is_hillside(shore: np.ndarray, places: np.ndarray, tolerance: float) -> bool:
    """Say whether an outline follows a smooth slope. Trees and houses rise and fall at random."""
    y, x = ((places - places.mean(axis=0)) / (np.ptp(places) + 1)).T.astype(float)
    design = np.column_stack([x**i * y**j for i in range(3) for j in range(3 - i)])
    smooth = design @ np.linalg.lstsq(design, shore)[0]
    return bool(smooth.std() > max(1.5 * (shore - smooth).std(), tolerance / 2))


def image_edge_share(body: np.ndarray, seen: np.ndarray) -> float:
    """Return the share of a body's outline that is the edge of the images rather than a shore."""
    body, seen = np.pad(body, 1), np.pad(seen, 1)
    outside = [seen[np.roll(body, step, axis) & ~body] for axis in (0, 1) for step in (1, -1)]
    return 1 - float(np.concatenate(outside).mean())


def water_dissimilarity(
    views: list[np.ndarray], open_water: np.ndarray, raised: np.ndarray
) -> np.ndarray:
    """Score each cell from 0 (water) to 1, in views orthorectified at the water level.

    Water that a tree hides from one side shows from another, so the lowest score counts. A `raised`
    cell may be the tree itself, so there the highest counts.
    """
    scores, land = np.full(raised.shape, np.nan, np.float32), ~open_water
    seen = [(image, water) for image in views if (water := _sample(image, open_water)).size]
    for image, water in seen:
        difference = _mean_difference(image, percentile(water, 50))
        bank = _sample(difference, land)
        scale = 2 * percentile(_sample(difference, open_water), 95)
        scale = max(scale, percentile(bank, 60) if bank.size else 0)
        _add_score(difference, np.float32(scale + 1e-20), raised, scores)
    return scores if seen else np.ones(raised.shape, np.float32)


@kernel
def _sample(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Up to SAMPLES of the values under the mask that are not NaN, evenly chosen."""
    values, mask, count = values.reshape(-1), mask.reshape(-1), 0
    for k in range(len(values)):
        count += mask[k] & (values[k] == values[k])
    step = count // SAMPLES + 1
    out, taken, wait = np.empty(count // step, np.float32), 0, step
    for k in range(len(values)):
        wait -= mask[k] & (values[k] == values[k])
        if not wait:
            out[taken], taken, wait = values[k], taken + 1, step
    return out


@kernel
def _mean_difference(image: np.ndarray, level: np.float32) -> np.ndarray:
    """From `level`, over 3 x 3 cells. No data stays so, and counts as no difference beside it."""
    height, width = image.shape
    out, sums, zero = np.empty_like(image), np.empty(width + 2, np.float32), np.float32(0)
    for y in range(height):
        own, above, below = image[y], image[max(y - 1, 0)], image[min(y + 1, height - 1)]
        for x in range(width):
            a, b, c = abs(above[x] - level), abs(own[x] - level), abs(below[x] - level)
            sums[x + 1] = (
                (a if a == a else zero) + (b if b == b else zero) + (c if c == c else zero)
            )
        sums[0], sums[width + 1] = sums[1], sums[width]
        for x in range(width):
            out[y, x] = (sums[x] + sums[x + 1] + sums[x + 2]) / np.float32(9) + zero * own[x]
    return out


@kernel
def _add_score(
    difference: np.ndarray, scale: np.float32, raised: np.ndarray, scores: np.ndarray
) -> None:
    for y in range(scores.shape[0]):
        for x in range(scores.shape[1]):
            new, old = difference[y, x] / scale, scores[y, x]
            new = np.float32(1) if new > 1 else new
            better = (old != old) | (raised[y, x] & (new > old)) | (~raised[y, x] & (new < old))
            scores[y, x] = new if better else old

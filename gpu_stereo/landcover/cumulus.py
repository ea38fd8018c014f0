"""Finding cumulus in one image: heaps that brighten from a thin edge towards their middle.

Cumulus has more texture than most land. But a roof, a snow field or a beach is as bright near its
edge as it is inside.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpu_stereo.percentiles import percentile

MIN_CONTRAST, MIN_GAIN = 5.0, 0.5
"""A heap's top exceeds the land by this many of the land's spreads, and this share of its level."""
EDGE_SPREADS, EDGE_OPACITY = 2.0, 0.08
"""Cloud begins this far above the land, in its spreads or in shares of the cloud's contrast."""
MIN_DOME = 0.6
"""The least correlation between a heap's brightness and the distance from its edge."""
MAX_PLATEAU = 0.8
"""Half of a heap is dimmer than this share of its top. A sheet of cloud is left to other tests."""
MAX_STEP, MAX_PUFF_STEP = 0.36, 0.5
"""The usual step between two pixels on a flank, at most, as a share of the whole contrast."""
MIN_CELLS, MIN_TOTAL_CELLS = 40, 250
FIELD_SHARE = 0.4
"""Where heaps are this much of all that is bright, the puffs between them are cloud too."""


def find_cumulus(
    brightness: np.ndarray, roughness: np.ndarray, mostly: np.ndarray | None = None
) -> np.ndarray:
    """Mark the cells of cumulus, thin edges included. The first arguments are those of `Reduced`.

    Nothing is marked unless over half of it lies in the mask `mostly`.
    """
    cloud = np.zeros(brightness.shape, bool)
    if mostly is not None and 2 * np.count_nonzero(mostly) <= MIN_TOTAL_CELLS:
        return cloud
    values = brightness[np.isfinite(brightness)]
    level, spread = _commonest(values[:: len(values) // 200_000 + 1])
    least = max(MIN_CONTRAST * spread, MIN_GAIN * level)
    if (tops := values[values > level + least]).size < MIN_CELLS:
        return cloud
    edge = max(EDGE_SPREADS * spread, EDGE_OPACITY * (percentile(tops, 90) - level))
    bright = brightness > level + edge
    if mostly is not None and 2 * np.count_nonzero(bright & mostly) <= MIN_TOTAL_CELLS:
        return cloud
    labels = ndimage.label(bright)[0]
    sizes = np.bincount(labels[bright], minlength=1)
    high = np.bincount(labels[bright & (brightness > level + least)], minlength=len(sizes))
    # A tenth of a heap is that high, which rules out most roofs and fields without a closer look.
    likely = (sizes >= MIN_CELLS) & (10 * high >= sizes - 1)
    if sizes[likely].sum() < MIN_TOTAL_CELLS:
        return cloud
    boxes = ndimage.find_objects(labels)

    def body_of(label: int) -> _Body:
        around = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in boxes[label - 1])
        return _Body.of(labels[around] == label, brightness[around] - level, roughness[around])

    chosen = np.zeros(len(sizes), bool)
    chosen[likely] = [body_of(label).is_heap(least) for label in np.flatnonzero(likely).tolist()]
    if (total := sizes[chosen].sum()) < MIN_TOTAL_CELLS:
        return cloud
    if total > FIELD_SHARE * sizes.sum():
        for label in range(1, len(sizes)):
            chosen[label] = sizes[label] < MIN_CELLS or body_of(label).step <= MAX_PUFF_STEP
    heaps = chosen[labels]
    return heaps if mostly is None or 2 * mostly[heaps].sum() > heaps.sum() else cloud


class _Body(NamedTuple):
    """A bright region, by how much it exceeds the land, its top, and the step on its flanks."""

    mask: np.ndarray
    excess: np.ndarray
    top: float
    step: float

    @classmethod
    def of(cls, mask: np.ndarray, excess: np.ndarray, roughness: np.ndarray) -> "_Body":
        top = float(np.percentile(excess[mask], 90))
        flank = mask & (excess < 0.6 * top)
        step = np.median(np.nan_to_num(roughness[flank])) / top if flank.any() else 1
        return cls(mask, excess, top, float(step))

    def is_heap(self, least: float) -> bool:
        mask, excess, top, step = self
        rounded = top > least and step < MAX_STEP and np.median(excess[mask]) < MAX_PLATEAU * top
        return bool(rounded and _dome(excess, mask, top) > MIN_DOME)


def _commonest(values: np.ndarray) -> tuple[float, float]:
    """The middle of the densest third of the values, and the standard deviation that it implies."""
    ordered, third = np.sort(values), len(values) // 3
    if not third:
        return np.inf, np.inf
    widths = ordered[third:] - ordered[:-third]
    first = int(widths.argmin())
    return float(ordered[first + third // 2]), float(widths[first]) / 0.86


def _dome(excess: np.ndarray, body: np.ndarray, top: float) -> float:
    """The edge of the image, or of its data, is no edge of the cloud."""
    depth = np.log(ndimage.distance_transform_edt(body | np.isnan(excess))[body])
    if not depth.std():
        return 0.0
    return float(np.corrcoef(depth, np.minimum(excess[body], top))[0, 1])

"""Telling cloud by where it stands: matched surfaces with no continuous way down to the ground."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_stereo.jit import kernel
from gpu_stereo.landcover.evidence import fill_from_pyramid

MIN_RISE_M = 40.0
"""Lower things are taken for roofs and trees."""
MAX_STEP_M = 20.0
"""Neighbours are one surface up to this step, plus what a slope adds over their distance."""
STEEP, GENTLE = 1.0, 0.3
"""The slopes that are allowed for between neighbours, and across a gap without heights."""
MIN_SAMPLES = 6
LAYERS = 3
"""Cloud that borders on higher cloud shows its rise only once that is taken away."""


class RaisedSurface(NamedTuple):
    """The (row, column) of its samples and of those on its rim, and its rise in metres."""

    places: np.ndarray
    rim: np.ndarray
    rise: float


class Floating(NamedTuple):
    """For each sample: the height above which all is cloud, and whether cloud may hide it.

    Far from cloud, the `ceiling` is infinite.
    """

    ceiling: np.ndarray
    near: np.ndarray


@kernel
def has_drop(heights: np.ndarray, spacing_m: float) -> bool:
    """Whether any row or column falls as it would off a cloud. Most scenes end here."""
    rows_above = np.full(heights.shape[1], -1)
    for y in range(heights.shape[0]):
        before = -1
        for x in range(heights.shape[1]):
            own = heights[y, x]
            if own == own:
                above, slope = rows_above[x], GENTLE * spacing_m
                if before >= 0 and abs(own - heights[y, before]) > MIN_RISE_M + slope * (
                    x - before
                ):
                    return True
                if above >= 0 and abs(own - heights[above, x]) > MIN_RISE_M + slope * (y - above):
                    return True
                before, rows_above[x] = x, y
    return False


def find_floating(
    heights: np.ndarray, spacing_m: float, is_cloud: Callable[[RaisedSurface], bool]
) -> Floating | None:
    """Ask `is_cloud` of each surface that stands above all around it. None if it says so of none.

    `heights` are samples `spacing_m` apart, and NaN where nothing matched.
    """
    from scipy import ndimage

    ground, rise = heights.copy(), np.zeros(heights.shape, np.float32)
    asked = np.zeros(heights.shape, bool)
    for _ in range(LAYERS):
        found = False
        for surface in _raised_surfaces(ground, spacing_m):
            place = tuple(surface.places.T)
            if not asked[place].all() and is_cloud(surface):
                ground[place], rise[place], found = np.nan, surface.rise, True
            asked[place] = True
        if not found:
            break
    if not rise.any():
        return None
    # A cloud hides the ground from an oblique view as far away as it is high.
    distance, nearest = ndimage.distance_transform_edt(rise == 0, return_indices=True)
    rise = rise[tuple(nearest)]
    reach = distance * spacing_m / rise
    ceiling = fill_from_pyramid(ground, 0.0) + np.maximum(rise, MIN_RISE_M) / 2
    return Floating(np.where(reach <= 1.5, ceiling, np.float32(np.inf)), reach <= 1)


def _raised_surfaces(heights: np.ndarray, spacing_m: float) -> list[RaisedSurface]:
    """Every gap goes to its nearest height, so that surfaces meet across it.

    Surfaces that are too small to judge are taken out of `heights`.
    """
    from scipy import ndimage

    for last in (False, True):
        if not (known := np.isfinite(heights)).any():
            return []
        distance, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
        filled, distance = heights[tuple(nearest)], distance * spacing_m
        # Samples lie at even places, and the links between them at the odd ones.
        joined = np.zeros(2 * np.array(heights.shape) - 1, bool)
        joined[::2, ::2] = True
        for links, h, gap in ((joined, filled, distance), (joined.T, filled.T, distance.T)):
            allowed = np.minimum(GENTLE * (gap[1:] + gap[:-1]), MIN_RISE_M) + STEEP * spacing_m
            links[1::2, ::2] = np.abs(np.diff(h, axis=0)) < MAX_STEP_M + allowed
        labels = ndimage.label(joined)[0][::2, ::2]
        small = np.bincount(labels[known], minlength=labels.max() + 1)[labels] < MIN_SAMPLES
        if last or not small.any():
            break
        heights[small] = np.nan

    sides = []
    for label, source in ((labels, nearest), (labels.T, nearest.swapaxes(1, 2))):
        border = label[1:] != label[:-1]
        sides.append([source[:, 1:][:, border].T, source[:, :-1][:, border].T])
    first, second = (np.vstack(side) for side in zip(*sides, strict=True))
    own, other = np.vstack([first, second]), np.vstack([second, first])
    drop = heights[tuple(own.T)] - heights[tuple(other.T)]
    above = drop > MIN_RISE_M + GENTLE * spacing_m * np.hypot(*(own - other).T)
    owner = labels[tuple(own.T)]
    count, boxes = np.bincount(owner), ndimage.find_objects(labels)
    surfaces = []
    raised = np.bincount(owner, above) > 0.2 * count
    for label in np.flatnonzero(raised & (np.bincount(owner, drop > 0) > 0.7 * count)):
        box, chosen = boxes[label - 1], above & (owner == label)
        places = np.argwhere((labels[box] == label) & known[box]) + [side.start for side in box]
        rise = float(np.median(drop[chosen]))
        surfaces.append(RaisedSurface(places, own[chosen], rise))
    return surfaces

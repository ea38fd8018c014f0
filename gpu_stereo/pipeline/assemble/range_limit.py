"""Ground that lies beyond --height-range: a hole whose rim runs into the end of the range."""

import numpy as np

from gpu_stereo.geometry.grid import Box
from gpu_stereo.landcover.evidence import PATCH
from gpu_stereo.landcover.water_cloud import MIN_PATCHES, height_tolerance
from gpu_stereo.pipeline.assemble.shoreline import MatchedScene
from gpu_stereo.pipeline.doubts import doubt

RIM_SAMPLES, RIM_SHARE = 32, 0.3
"""A hole is cut off if this share of the samples of its rim reaches a limit."""
SLOPE_PATCHES = 6


def beyond_range(
    scene: MatchedScene, in_stereo: np.ndarray, holes: np.ndarray, height: np.ndarray
) -> np.ndarray | None:
    """Return the patches that the range cuts off, if any, and warn of them.

    `height` is NaN unless it is reliable. `holes` are unreliable for no known cause.
    """
    assert scene.height_range
    low, high = scene.height_range
    near = height_tolerance(scene.cell_m) + 2 * PATCH * scene.cell_m
    if not (at_limit := (height < low + near) | (height > high - near)).any():
        return None
    from scipy import ndimage

    from gpu_stereo.landcover.seeds import EIGHT_CONNECTED, regions

    holes = ndimage.binary_opening(holes, EIGHT_CONNECTED)
    cut, size = np.zeros(holes.shape, bool), 0.0
    for around, hole in regions(holes, MIN_PATCHES, SLOPE_PATCHES):
        distance, heights = ndimage.distance_transform_cdt(~hole), height[around]
        rim = (distance <= 2) & np.isfinite(heights)
        if not rim.any() or at_limit[around][rim].mean() < RIM_SHARE:
            continue
        places = np.argwhere(rim) + [side.start for side in around]
        reached = []
        for y, x in places[:: -(-len(places) // RIM_SAMPLES)].tolist():
            cells = scene.heights(Box(PATCH * x, PATCH * y, PATCH, PATCH).grown(2 * PATCH))
            reached.append(((cells <= low) | (cells >= high)).any())
        if np.mean(reached) >= RIM_SHARE:
            cut[around] |= hole
            # The slope that leads into the hole is continued to its middle.
            behind = heights[(distance > 2) & (distance <= SLOPE_PATCHES) & np.isfinite(heights)]
            fall = abs(np.median(behind) - np.median(heights[rim])) if behind.size else 0.0
            depth = ndimage.distance_transform_cdt(np.pad(hole, 1)).max()
            size = max(size, near, fall * depth / (SLOPE_PATCHES / 2))
    if not cut.any():
        return None
    doubt(
        "height_range_cuts",
        size,
        f"The ground runs into the end of --height-range {low:g} {high:g}, and may go on for "
        f"some {size:.0f} m. {cut.sum() / in_stereo.sum():.1%} of the scene has no "
        "heights for it. Widen the range, or leave it out.",
    )
    return ndimage.binary_dilation(cut, EIGHT_CONNECTED, 4, mask=np.isnan(height))

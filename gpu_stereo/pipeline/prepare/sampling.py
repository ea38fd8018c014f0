"""Sparse matches of a pair in sample windows of its left image."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.raster.image import View
from gpu_stereo.orientation.pointing import Matches
from gpu_stereo.pipeline.prepare.stereo_pair import Heights, PairReader, StereoPair, image_box

SAMPLE_WINDOW_PX = 512
_WINDOWS_PER_SIDE, _LEAST_WINDOW_PX = 40, 48
_HEIGHT_STEPS = 64  # the pieces in which an epipolar curve is tested against the right image


class SampleWindow(NamedTuple):
    """A part of the left image, and the heights at which the right image sees it."""

    box: Box
    heights: Heights


def sample_windows(
    left: View, right: View, heights: Heights, side: int = SAMPLE_WINDOW_PX
) -> list[SampleWindow]:
    """The windows of the left image that the right may see, and between which heights."""
    size = max(side, max(left.width, left.height) // _WINDOWS_PER_SIDE)
    windows = [Box(b.x, b.y, side, side).clipped(b) for b in left.box.blocks(size)]
    windows = [box for box in windows if min(box.width, box.height) >= _LEAST_WINDOW_PX] or windows
    return seen_windows(left, right, heights, windows)


def seen_windows(
    left: View, right: View, heights: Heights, windows: list[Box]
) -> list[SampleWindow]:
    """Those of the left image's `windows` that the right may see."""
    h = np.linspace(*heights, _HEIGHT_STEPS + 1)
    boxes = np.array(windows, float).reshape(-1, 4)
    # Only the first and the last step that is seen matter, and most windows are seen at both ends.
    ends = _seen_steps(left, right, boxes, h[[0, 1, -2, -1]])[:, [0, -1]].all(axis=1)
    seen = np.ones((len(windows), _HEIGHT_STEPS), bool)
    seen[~ends] = _seen_steps(left, right, boxes[~ends], h)
    lows, highs = h[seen.argmax(axis=1)], h[::-1][seen[:, ::-1].argmax(axis=1)]
    found = map(SampleWindow, windows, zip(lows.tolist(), highs.tolist(), strict=True))
    return list(compress(found, np.count_nonzero(seen, axis=1)))


def _seen_steps(left: View, right: View, boxes: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Each step of height is a stretch of the epipolar curve; its bounds must meet the image."""
    boxes = boxes[:, None, None]
    corners = boxes[..., :2] + boxes[..., 2:] * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    x, y = right.camera.project(*left.camera.locate(corners[..., 0], corners[..., 1], h), h)
    seen = np.ones((len(boxes), len(h) - 1), bool)
    for values, length in ((x, right.width), (y, right.height)):
        ends = np.concatenate([values[..., 1:], values[..., :-1]], axis=1)
        seen &= (ends.max(axis=1) > 0) & (ends.min(axis=1) < length)
    return seen


def window_matches(
    pair: StereoPair, search_px: int, points: int, sample_window: SampleWindow
) -> Matches:
    box, found = sample_window.box, []
    for heights in pair.slices(sample_window.heights):
        h = sum(heights) / 2
        lon, lat = pair.cameras[0].locate(box.x + box.width / 2, box.y + box.height / 2, h)
        frame = pair.frame(float(lon), float(lat), h)
        left_box = image_box(frame, 0, box)
        found.append(PairReader(pair).matches(frame, left_box, heights, search_px, points))
    return Matches.joined(found)

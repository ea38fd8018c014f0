"""Finding points of one image in another: along their epipolar curves, from coarse to fine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_stereo.geometry.cameras.base import Floats
from gpu_stereo.geometry.grid import Box
from gpu_stereo.jit import kernel
from gpu_stereo.orientation.observations import OrientedImage
from gpu_stereo.orientation.tiepoints.ncc import correlate
from gpu_stereo.orientation.tiepoints.patches import sample_rectangle

RADIUS = 8
_MIN_SCORE, _MIN_PEAK_MARGIN = 0.6, 0.05
_MAX_CANDIDATES = 3000  # the most that one point's first search may try
_REFINE_PX = 3
_MIN_REDUCED_SIDE = 90


@dataclass(frozen=True)
class ImageSource:
    """An image, and `read(box, factor)`, which reduces a box that starts at a multiple of it."""

    image: OrientedImage
    read: Callable[[Box, int], np.ndarray]


@dataclass(frozen=True)
class EpipolarSegments:
    """Where points must lie in the other image: on segments, if the cameras are right.

    `source_axes` and `target_axes` are (points, 2, 2): steps along and across the segment in each
    image, over the same ground, and one pixel long in the first. `length` is in steps; NaN if
    unseen.
    """

    pixels: Floats
    source_axes: Floats
    middle: Floats
    target_axes: Floats
    length: Floats

    def __getitem__(self, chosen: np.ndarray) -> "EpipolarSegments":
        return EpipolarSegments(*(values[chosen] for values in vars(self).values()))


def epipolar_segments(
    source: OrientedImage, target: OrientedImage, pixels: Floats, heights: Floats, margin: float
) -> EpipolarSegments:
    """`heights` has each point's (lowest, highest). Segments end `margin` outside the image."""
    x, y = (pixels[:, axis, None] + [0, 0, 0, 1 - axis, axis] for axis in (0, 1))
    h = heights @ np.array([[1, 0, 0.5, 0.5, 0.5], [0, 1, 0.5, 0.5, 0.5]])
    projected = np.stack(target.camera.project(*source.camera.locate(x, y, h), h), axis=-1)
    start, direction = projected[:, 0], projected[:, 1] - projected[:, 0] + 1e-6
    (a, b), (c, d) = np.moveaxis(affine := projected[:, 3:] - projected[:, 2:3], 0, -1)
    with np.errstate(all="ignore"):
        limits = (
            np.array([[[-margin] * 2], [[target.width + margin, target.height + margin]]]) - start
        ) / direction
        first = np.maximum(limits.min(axis=0).max(axis=1), 0)
        last = np.minimum(limits.max(axis=0).min(axis=1), 1)
        back = np.column_stack(
            [d * direction[:, 0] - c * direction[:, 1], a * direction[:, 1] - b * direction[:, 0]]
        )
        back /= (a * d - b * c)[:, None]
        length = np.hypot(*back.T)
        along = back / length[:, None]
    axes = np.stack([along, along[:, ::-1] * [-1, 1]], axis=1)
    middle = start + direction * (first + last)[:, None] / 2
    length = np.where(first <= last, length * (last - first), np.nan)
    return EpipolarSegments(pixels, axes, middle, axes @ affine, length)


def transfer_points(
    source: ImageSource, target: ImageSource, segments: EpipolarSegments, margin: float
) -> Floats:
    """Find the points in `target`, with NaN where none is sure.

    The points should share one small window.
    """
    scale = float(np.sqrt(np.median(np.abs(np.linalg.det(segments.target_axes)))))
    # Work in the larger of the two images' pixels.
    finest = factor = max(round(1 / scale), 1)
    search_px = (
        np.column_stack([segments.length / 2, np.zeros(len(segments.length))]) + margin / scale
    )
    side = min(
        source.image.width,
        source.image.height,
        target.image.width / scale,
        target.image.height / scale,
    )
    while (
        2 * search_px.max(axis=0) / factor + 3
    ).prod() > _MAX_CANDIDATES and side / factor > 2 * _MIN_REDUCED_SIDE:
        factor *= 2
    found, peak_margin = segments.middle.copy(), _MIN_PEAK_MARGIN
    while factor >= finest and (live := np.isfinite(found[:, 0])).any():
        steps = np.ceil(search_px[live] / factor).astype(np.int64) + 1
        source_factor, target_factor = factor, max(round(factor * scale), 1)
        templates = _read_window(
            source,
            source_factor,
            segments.pixels[live],
            factor * segments.source_axes[live],
            0 * steps,
        )
        strips = _read_window(
            target, target_factor, found[live], factor * segments.target_axes[live], steps
        )
        offsets = np.full((live.sum(), 2), np.nan)
        _search(*templates, *strips, steps, peak_margin, offsets)
        found[live] += factor * (offsets[:, None] @ segments.target_axes[live])[:, 0]
        factor, peak_margin = factor // 2, 0.0
        search_px = np.full_like(search_px, (_REFINE_PX - 1) * factor)
    return found


def _read_window(
    source: ImageSource, factor: int, centres: Floats, axes: Floats, steps: np.ndarray
) -> tuple[np.ndarray, Floats]:
    """The reduced window that holds the strips, and their centres and axes within it."""
    half = ((steps + RADIUS)[:, None] @ np.abs(axes))[:, 0] + 3 * factor
    size = np.array([source.image.width, source.image.height])
    low = np.clip((centres - half).min(axis=0), 0, size - 1) // factor * factor
    high = np.clip((centres + half).max(axis=0), low + 1, size)
    pixels = source.read(Box(*map(int, (*low, *np.ceil(high - low)))), factor)
    at = (centres - low + 0.5) / factor - 0.5
    return np.ascontiguousarray(pixels, np.float32), np.concatenate(
        [at[:, None], axes / factor], axis=1
    )


@kernel
def _search(
    source: np.ndarray,
    source_affines: Floats,
    target: np.ndarray,
    target_affines: Floats,
    steps: np.ndarray,
    peak_margin: float,
    offsets: Floats,
) -> None:
    radius, zero = np.int64(RADIUS), np.int64(0)
    for index in range(len(steps)):
        along, across = steps[index, 0] + radius, steps[index, 1] + radius
        template = sample_rectangle(source, source_affines[index], radius, radius)
        strip = sample_rectangle(target, target_affines[index], along, across)
        area = (zero, zero, 2 * along, 2 * across)
        x, y, score, second = correlate(template, radius, radius, radius, strip, area)
        if score >= max(_MIN_SCORE, second + peak_margin):
            offsets[index, 0], offsets[index, 1] = x - along, y - across


class PairMeasurement(NamedTuple):
    """Each match's height, its metres per pixel of disparity, and its y-parallax in pixels."""

    height: Floats
    height_per_disparity: Floats
    y_parallax: Floats


def measure_matches(
    source: OrientedImage, target: OrientedImage, pixels: Floats, found: Floats, heights: Floats
) -> PairMeasurement:
    """Intersect `pixels` of `source` with their matches `found` in `target`, within `heights`."""
    h = heights.mean(axis=1, keepdims=True)
    for _ in range(2):
        levels = h + np.array([0, 1])
        ground = source.camera.locate(pixels[:, :1], pixels[:, 1:], levels)
        curve = np.stack(target.camera.project(*ground, levels), axis=-1)
        direction, residual = curve[:, 1] - curve[:, 0] + 1e-9, found - curve[:, 0]
        h = h + ((residual * direction).sum(axis=1) / (direction * direction).sum(axis=1))[:, None]
        h = np.clip(h, heights[:, :1], heights[:, 1:])
    metres = 1 / np.hypot(*direction.T)
    return PairMeasurement(
        h[:, 0],
        metres,
        metres * (residual[:, 1] * direction[:, 0] - residual[:, 0] * direction[:, 1]),
    )

"""What sparse matches say about a pair: where its ground lies, and how its cameras disagree."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpu_stereo.backends.cpu.resample import resample_rows
from gpu_stereo.geometry.cameras.base import Camera, Floats
from gpu_stereo.geometry.epipolar import Crop, EpipolarFrame, bounding_box
from gpu_stereo.geometry.epipolar import corners as box_corners
from gpu_stereo.geometry.grid import Box
from gpu_stereo.geometry.intersection import intersect
from gpu_stereo.jit import inlined, kernel
from gpu_stereo.orientation.tiepoints.crops import windows
from gpu_stereo.orientation.tiepoints.ncc import corners, correlate
from gpu_stereo.orientation.tiepoints.patches import sample_rectangle
from gpu_stereo.percentiles import percentile

COARSE_RADIUS = 6
FINE_RADIUS = 9
MIN_SCORE = 0.6
MIN_PEAK_MARGIN = 0.04
"""By how much a coarse peak must beat the next."""
MIN_HIGHPASS_NCC = 0.35
"""Matches on the ground exceed this, and those on cloud do not."""
MIN_SHARP_MATCHES = 6
MAX_STRETCH = 8
"""A patch spans at most this many of an image's pixels for each of its own."""
# The columns of a table of matches between two epipolar images.
_LEFT, _RIGHT, _HIGHPASS_NCC = slice(0, 2), slice(2, 4), 4


@dataclass(frozen=True)
class Matches:
    """Rows of (x, y) in each full image, and of (lon, lat, h) on the left one's rays.

    `highpass_ncc` is the normalised cross-correlation of their patches after a high-pass filter.
    """

    left: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    right: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    ground: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    highpass_ncc: Floats = field(default_factory=lambda: np.zeros(0))

    def without_cloud(self) -> Self:
        """Drop the matches without fine detail: drifting cloud looks like a pointing error."""
        sharp = self.highpass_ncc > MIN_HIGHPASS_NCC
        return self[sharp] if sharp.sum() >= MIN_SHARP_MATCHES else self

    def __len__(self) -> int:
        return len(self.ground)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def find_matches(
    frame: EpipolarFrame,
    crops: tuple[Crop, Crop],
    reduced: tuple[Crop, Crop],
    box: Box,
    heights: tuple[float, float],
    search_px: float,
    count: int,
) -> Matches:
    """Match about `count` corners in the left epipolar image's `box`, `search_px` rows either way.

    Each is found along its whole epipolar band in the `reduced` crops, then refined in `crops`.
    """
    factor = reduced[0].reduce // crops[0].reduce
    coarse = replace(
        frame, gsd=frame.gsd * factor, bend=(frame.bend[0] * factor, frame.bend[1] * factor)
    )
    u, v = box_corners(box)
    left_box = bounding_box(u / factor, v / factor)
    low, high = coarse.disparity_range(left_box, heights)
    band = int(search_px / factor) + 2
    right_box = Box(
        left_box.x - high - 2,
        left_box.y - band,
        left_box.width + high - low + 4,
        left_box.height + 2 * band,
    )
    left = _rectified(coarse, 0, left_box, reduced[0])
    right = _rectified(coarse, 1, right_box, reduced[1])

    cell = max(int(np.sqrt(np.isfinite(left).sum() / count)), 4)

    def search(cell: int) -> Floats:
        found = _coarse_matches(
            left, right, corners(left, cell, COARSE_RADIUS), high - low + 4, 2 * band
        )
        found += (left_box.x, left_box.y, right_box.x, right_box.y)
        return _refined(frame, crops, factor * found, factor // 2 + 2)

    points = search(cell)
    blurred = points[:, _HIGHPASS_NCC] < MIN_HIGHPASS_NCC
    # The strongest corners may all be cloud's: look closer, for the ground in its gaps.
    denser = search(max(cell // 3, 4)) if blurred.sum() > 4 * (~blurred).sum() else points[:0]
    denser = denser[denser[:, _HIGHPASS_NCC] >= MIN_HIGHPASS_NCC][:: len(denser) // (4 * count) + 1]
    points = points[_locally_consistent(points)]
    if (denser := denser[_locally_consistent(denser)]).size:
        points = np.vstack([points[points[:, _HIGHPASS_NCC] < MIN_HIGHPASS_NCC], denser])
    if not len(points):
        return Matches()

    pixels = [
        np.column_stack(frame.source(k, *points[:, uv].T)) for k, uv in enumerate((_LEFT, _RIGHT))
    ]
    # Without the y-parallax, the rays meet exactly.
    on_left_row = np.column_stack(frame.source(1, points[:, 2], points[:, 1]))
    rays = intersect(frame.cameras, [pixels[0], on_left_row], frame.height)
    ground = np.column_stack([rays.lon, rays.lat, rays.h])
    matches = Matches(pixels[0], pixels[1], ground, points[:, _HIGHPASS_NCC])
    return matches[np.isfinite(rays.h)]


def _rectified(frame: EpipolarFrame, view: int, box: Box, crop: Crop) -> np.ndarray:
    out = np.empty((1, box.height, box.width), np.float32)
    spans = np.tile(np.array([0, box.width], np.int32), (box.height, 1))
    lattice = frame.image_lattice(view, box, crop)
    unscaled = np.float32(0), np.float32(1)
    halvings = frame.cameras[view].lattice_halvings
    resample_rows(0, box.height, crop.pixels, lattice, halvings, spans, *unscaled, 0, out)
    return out[0]


def _refined(
    frame: EpipolarFrame, crops: tuple[Crop, Crop], points: Floats, search_px: int
) -> Floats:
    """Match again at full resolution, within `search_px` pixels, and drop weak matches."""
    squares, affines = [], []
    for view, crop in enumerate(crops):
        u, v = points[:, 2 * view, None] + [0, 1, 0], points[:, 2 * view + 1, None] + [0, 0, 1]
        at = (np.stack(frame.source(view, u, v), axis=-1) - crop.box[:2] + 0.5) / crop.reduce - 0.5
        at = np.nan_to_num(at, nan=-1e6)
        at[:, 1:] -= at[:, :1]
        stretch = min(np.abs(at[:, 1:]).sum(axis=1).max(initial=0), MAX_STRETCH)
        reach = int((FINE_RADIUS + view * search_px) * stretch) + 4
        first = at[:, 0].astype(np.int64) - reach
        at[:, 0] -= first
        squares.append(windows(crop, first, 2 * reach + 1))
        affines.append(at)
    return _fine_matches(*squares, *affines, points, search_px)


@kernel
def _coarse_matches(
    left: np.ndarray, right: np.ndarray, points: np.ndarray, width: int, height: int
) -> Floats:
    """Rows of (x, y) in both images, for the `points` that stand out in an area of that size."""
    found, count = np.empty((len(points), 4)), 0
    for k in range(len(points)):
        x, y = points[k, 0], points[k, 1]
        area = x, y, x + width, y + height
        column, row, score, second = correlate(left, x, y, np.int64(COARSE_RADIUS), right, area)
        if score >= max(MIN_SCORE, second + MIN_PEAK_MARGIN):
            found[count, 0], found[count, 1], found[count, 2], found[count, 3] = x, y, column, row
            count += 1
    return found[:count]


@kernel
def _fine_matches(
    lefts: np.ndarray,
    rights: np.ndarray,
    left_affines: Floats,
    right_affines: Floats,
    points: Floats,
    search_px: int,
) -> Floats:
    radius = np.int64(FINE_RADIUS)
    wide, zero = radius + search_px, np.int64(0)
    found, count = np.empty((len(points), 5)), 0
    for k in range(len(points)):
        left, affine = sample_rectangle(lefts[k], left_affines[k], radius, radius), right_affines[k]
        right = sample_rectangle(rights[k], affine, wide, wide)
        x, y, score, _ = correlate(
            left, radius, radius, radius, right, (zero, zero, 2 * wide, 2 * wide)
        )
        if score >= MIN_SCORE:
            for axis in range(2):
                affine[0, axis] += (x - wide) * affine[1, axis] + (y - wide) * affine[2, axis]
                found[count, axis] = points[k, axis]
            found[count, 2], found[count, 3] = points[k, 2] + x - wide, points[k, 3] + y - wide
            matched = sample_rectangle(rights[k], affine, radius, radius)
            found[count, _HIGHPASS_NCC] = _highpass_ncc(left, matched)
            count += 1
    return found[:count]


@inlined
def _highpass(patch: np.ndarray, y: int, x: int) -> float:
    return patch[y + 1, x] + patch[y - 1, x] + patch[y, x + 1] + patch[y, x - 1] - 4 * patch[y, x]


@inlined
def _highpass_ncc(left: np.ndarray, right: np.ndarray) -> float:
    both = lefts = rights = 0.0
    for y in range(1, left.shape[0] - 1):
        for x in range(1, left.shape[1] - 1):
            a, b = _highpass(left, y, x), _highpass(right, y, x)
            both, lefts, rights = both + a * b, lefts + a * a, rights + b * b
    return both / (np.sqrt(lefts * rights) + 1e-300)


@kernel
def _nearest_points(places: Floats, count: int) -> np.ndarray:
    """For each row of (x, y, ...), the numbers of the `count` nearest, beginning with its own."""
    count = min(count, len(places))
    nearest, squares = np.zeros((len(places), count), np.int64), np.empty(count)
    for k in range(len(places)):
        for n in range(count):
            squares[n] = np.inf
        for other in range(len(places)):
            square = (places[other, 0] - places[k, 0]) ** 2 + (places[other, 1] - places[k, 1]) ** 2
            if square < squares[count - 1]:
                n = count - 1
                while n and squares[n - 1] > square:
                    squares[n], nearest[k, n], n = squares[n - 1], nearest[k, n - 1], n - 1
                squares[n], nearest[k, n] = square, other
    return nearest


@kernel
def _locally_consistent(points: Floats) -> np.ndarray:
    """Mark the matches that agree with two of their nearest neighbours; false ones scatter."""
    nearest, consistent = _nearest_points(points, np.int64(9)), np.zeros(len(points), np.bool_)
    for k in range(len(points)):
        agreeing = 0
        for other in nearest[k, 1:]:
            dx, dy = points[other, 0] - points[k, 0], points[other, 1] - points[k, 1]
            along, across = (
                points[other, 2] - points[k, 2] - dx,
                points[other, 3] - points[k, 3] - dy,
            )
            agreeing += abs(along) < 4 + 0.25 * np.sqrt(dx * dx + dy * dy) and abs(across) < 1.5
        consistent[k] = agreeing >= 2
    return consistent


def near_mode(values: Floats, width: float = 0.75) -> np.ndarray:
    """Mark the values near the mode. Open ground agrees; roofs and cars scatter."""
    if not len(values):
        return np.zeros(0, bool)
    ordered = np.sort(values)
    density = np.searchsorted(ordered, ordered + width) - np.searchsorted(ordered, ordered - width)
    return np.abs(values - ordered[density.argmax()]) < 2 * width


def fit_y_parallax(
    frame: EpipolarFrame, matches: Matches
) -> tuple[tuple[float, float, float], float]:
    """Fit a plane to the y-parallax. Returns it, and the size of the smooth error that it leaves.

    Slopes are damped, so that a few points in one corner cannot tilt the whole tile.
    """
    place = np.column_stack(frame.place(0, *matches.left.T))
    y_parallax = frame.place(1, *matches.right.T)[1] - place[:, 1]
    design = np.column_stack([np.ones(len(matches)), place / 1000])
    plane = np.array([percentile(y_parallax[near_mode(y_parallax)], 50), 0, 0])
    damping = np.diag([0, 0.1, 0.1])
    for scale in (1.0, 0.5, 0.3, 0.3):
        weighted = design.T / (1 + ((y_parallax - design @ plane) / scale) ** 2)
        plane = np.linalg.solve(weighted @ design + damping, weighted @ y_parallax)
    residual = y_parallax - design @ plane
    # Noise averages out among neighbours; jitter and curvature do not.
    local = percentile(residual[_nearest_points(place, max(7, len(residual) // 12))], 50)
    coefficients = (float(plane[0]), float(plane[1] / 1000), float(plane[2] / 1000))
    return coefficients, float(percentile(np.abs(local), 90))


def pointing_errors(cameras: tuple[Camera, Camera], matches: Matches) -> tuple[Floats, Floats]:
    """How far each match lies from its epipolar curve in the right image, and in which direction.

    An error along the curves is a height bias, which no pair shows.
    """
    left, right = cameras
    h = matches.ground[:, 2:] + [0, 1]
    x, y = matches.left.T[..., None]
    curve = np.stack(right.project(*left.locate(x, y, h), h), axis=-1)
    along = curve[:, 1] - curve[:, 0]
    across = along[:, ::-1] * [-1, 1] / np.linalg.norm(along, axis=1, keepdims=True)
    return ((matches.right - curve[:, 0]) * across).sum(axis=1), across.mean(axis=0)

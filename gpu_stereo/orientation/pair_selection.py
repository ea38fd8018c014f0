"""Which pairs of a block can serve as stereo, judged from their cameras and dates alone."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from gpu_stereo.geometry.cameras.base import Floats
from gpu_stereo.geometry.geodesy import from_enu, to_enu
from gpu_stereo.geometry.hull import convex_hull
from gpu_stereo.geometry.view_angles import (
    base_to_height,
    convergence,
    footprint,
    ground_sample_distance,
    view_direction,
)
from gpu_stereo.orientation.observations import OrientedImage

MIN_CONVERGENCE = 1.0
MATCHING_ERROR_PX = 0.3
_MIN_OVERLAP = 0.01
_SHORTLIST = 12
_SAMPLES = 64  # a side of the lattice on which coverage is counted


@dataclass(frozen=True)
class Pair:
    """Two images by their numbers, the steeper view first.

    `overlap` is a share of the smaller footprint, `convergence` in degrees, `height_error` the
    metres that a matching error of 0.3 px causes, and `score` from 0 (useless) to 1.
    """

    first: int
    second: int
    overlap: float
    convergence: float
    base_to_height: float
    height_error: float
    days_apart: float | None
    score: float


class Layout:
    """A block's footprints at one height, as polygons in metres around the first image."""

    def __init__(self, images: Sequence[OrientedImage], height: float | None = None) -> None:
        self.images = images
        low, high = np.median([image.camera.height_range for image in images], axis=0)
        self.origin = (*self._centre(images[0], (low + high) / 2), 0.0)
        self.height = self._likeliest_height(low, high) if height is None else height
        self.outlines = self._outlines(self.height)
        centres = [(*self._centre(image, self.height), self.height) for image in images]
        seen = [(image.camera, *centre) for image, centre in zip(images, centres, strict=True)]
        self.directions = np.array([view_direction(*each) for each in seen])
        self.pixel_sizes = np.array([ground_sample_distance(*each) for each in seen])

    @staticmethod
    def _centre(image: OrientedImage, h: float) -> tuple[float, float]:
        lon, lat = image.camera.locate(image.width / 2, image.height / 2, h)
        return float(lon), float(lat)

    def to_metres(self, lonlat: Floats) -> Floats:
        local = to_enu(lonlat[:, 0], lonlat[:, 1], 0.0, self.origin)
        # Seen from above, the far side of the Earth would fold onto the near one.
        return local[:, :2] + np.where(local[:, 2:] < -2e6, 2e7, 0)

    def to_degrees(self, metres: Floats) -> Floats:
        drop = (metres**2).sum(axis=1) / (2 * 6.371e6)
        return np.column_stack(from_enu(np.column_stack([metres, -drop]), self.origin)[:2])

    def _outlines(self, h: float, images: Sequence[OrientedImage] | None = None) -> np.ndarray:
        rings = [footprint(s.camera, s.width, s.height, h, 2) for s in images or self.images]
        finite = [self.to_metres(ring[np.isfinite(ring).all(axis=1)]) for ring in rings]
        return np.array([convex_hull(points) for points in finite])

    def _likeliest_height(self, low: float, high: float) -> float:
        """The middle of the cameras' range, unless the images overlap far better elsewhere.

        Small crops of one place coincide only near the height of its ground.
        """
        images = self.images[:12]

        def shared(h: float) -> float:
            outlines = self._outlines(h, images)
            total = shapely.area(outlines).sum()
            return 1 - shapely.union_all(outlines).area / total if total else 0

        middle = best = (low + high) / 2
        for reach in (high - low) / np.array([2, 16]):
            heights = np.clip(best + reach * np.linspace(-1, 1, 17), low, high)
            best = max(heights.tolist(), key=shared)
        return best if shared(best) > 1.05 * shared(middle) else float(middle)

    def pairs(self, clear: Sequence[float] | None = None) -> list[Pair]:
        """Every overlapping pair, the best first. `clear` is each image's share free of cloud."""
        outlines = self.outlines
        found = shapely.STRtree(outlines).query(outlines, "intersects").T
        pairs = [self._pair(a, b) for a, b in found.tolist() if a < b]
        if clear is not None:
            pairs = [replace(p, score=p.score * clear[p.first] * clear[p.second]) for p in pairs]
        return sorted((p for p in pairs if p.overlap >= _MIN_OVERLAP), key=lambda p: -p.score)

    def _pair(self, a: int, b: int) -> Pair:
        a, b = sorted((a, b), key=lambda view: -self.directions[view, 2])
        common = self.outlines[a].intersection(self.outlines[b])
        if not common.area:
            return Pair(a, b, 0, 0, 0, math.inf, None, 0)
        overlap = common.area / min(self.outlines[a].area, self.outlines[b].area)
        first, second = (self._direction(view, common) for view in (a, b))
        angle, ratio = convergence(first, second), base_to_height(first, second)
        pixels = self.pixel_sizes[[a, b]]
        error = MATCHING_ERROR_PX * pixels.max() / ratio if ratio > 1e-6 else math.inf
        earlier, later = self.images[a].acquired, self.images[b].acquired
        days = abs((later - earlier).total_seconds()) / 86400 if earlier and later else None
        score = _geometry_score(angle, min(first[2], second[2])) * time_score(days)
        score *= self.pixel_sizes.min() / pixels.max()
        return Pair(a, b, overlap, angle, ratio, float(error), days, float(score))

    def _direction(self, view: int, area: shapely.Geometry) -> Floats:
        """A satellite sees its whole scene from one direction, but an aircraft does not."""
        camera = self.images[view].camera
        if camera.projection_centre is None:
            return self.directions[view]
        lon, lat = self.to_degrees(np.array(area.centroid.coords))[0]
        return view_direction(camera, lon, lat, self.height)

    def common(self, pair: Pair) -> shapely.Geometry:
        """The ground that both images of a pair show."""
        return self.outlines[pair.first].intersection(self.outlines[pair.second])

    def choose(
        self, pairs: Sequence[Pair], pairs_per_cell: int, region: shapely.Geometry | None = None
    ) -> list[Pair]:
        """The best pairs that cover the ground (or `region`) up to `pairs_per_cell` times over.

        Images that are already in use count for less, since their errors would not average out.
        """
        pairs = _shortlist(pairs)
        areas = np.array([self.common(pair) for pair in pairs], object)
        if region is not None:
            areas = shapely.intersection(areas, region)
        if not shapely.area(areas).any():
            return []
        west, south, east, north = shapely.total_bounds(areas)
        side = _SAMPLES * math.ceil(
            math.sqrt(shapely.union_all(areas).area / shapely.area(areas).max())
        )
        x, y = np.meshgrid(np.linspace(west, east, side), np.linspace(south, north, side))
        samples = shapely.STRtree(shapely.points(x.ravel(), y.ravel()))
        inside = [samples.query(area, "contains") for area in areas]
        coverage, uses = np.zeros(x.size, int), np.zeros((len(self.images), x.size), np.uint8)
        chosen: list[Pair] = []

        def merit(index: int) -> float:
            pair, at = pairs[index], inside[index]
            reused = uses[pair.first, at] + uses[pair.second, at].astype(int)
            return pair.score * 0.8 ** reused.mean()

        remaining = list(range(len(pairs)))
        # A pair must add more than a sliver; less will do where there is no cover at all.
        while remaining := [
            index
            for index in remaining
            if (coverage[inside[index]] < pairs_per_cell).sum() > 0.25 * len(inside[index])
            or (coverage[inside[index]] == 0).sum() > 0.05 * len(inside[index])
        ]:
            remaining.remove(best := max(remaining, key=merit))
            pair, at = pairs[best], inside[best]
            chosen.append(pair)
            coverage[at] += 1
            uses[pair.first, at] += 1
            uses[pair.second, at] += 1
        return chosen


def _shortlist(pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs that are among the best few of one of their images."""
    better: Counter[int] = Counter()
    kept = []
    for pair in sorted(pairs, key=lambda pair: -pair.score):
        if pair.score > 0 and min(better[pair.first], better[pair.second]) < _SHORTLIST:
            kept.append(pair)
        better.update((pair.first, pair.second))
    return kept


def _geometry_score(angle: float, cos_zenith: float) -> float:
    """Score the convergence angle, and the cosine of the larger zenith angle, from 0 to 1.

    Narrow pairs measure height poorly; wide and oblique ones see different things.
    """
    if not angle >= MIN_CONVERGENCE:
        return 0.0
    return min(angle / 15, 1) / (1 + (max(angle - 20, 0) / 20) ** 2) * cos_zenith**2


def time_score(days: float | None) -> float:
    """Score the days between two images from 0 to 1.

    Shadows and leaves come back each year; buildings and cars do not.
    """
    if days is None:
        return 0.8
    season = abs((days + 182.6) % 365.25 - 182.6)
    return (0.3 + 0.7 / (1 + (season / 45) ** 2)) * (0.7 + 0.3 / (1 + days / 180))

"""A pair over one tile: its heights and pointing from sparse matches, and its epipolar images."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from gpu_stereo.backends.layout import MAX_OFFSET, MAX_VERTICAL
from gpu_stereo.geometry.cameras.base import Floats
from gpu_stereo.geometry.epipolar import Crop, EpipolarFrame, bounding_box
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.hull import convex_hull, row_spans
from gpu_stereo.geometry.reproject import LONLAT, cell_size, convert
from gpu_stereo.io.raster.dem import DemReader
from gpu_stereo.io.run.tile_store import PairStatistics
from gpu_stereo.matching.epipolar_pair import EpipolarImage, EpipolarPair
from gpu_stereo.matching.normalize import sample_step, stretch_of
from gpu_stereo.orientation.pointing import Matches, fit_y_parallax
from gpu_stereo.percentiles import percentiles
from gpu_stereo.pipeline.prepare.stereo_pair import Heights, PairReader, StereoPair, image_box
from gpu_stereo.pipeline.tiles.job import Job

PROBE_POINTS = 100
PROBE_SPACING_PX = 48
PROBE_REACH_PX = 8
FEW_MATCHES, ENOUGH_MATCHES = 8, 50
TALLEST_M = 250.0
"""Searched above the highest match, for towers too thin to have one."""
BELOW_M = 30.0
BLIND_REACH_PX = 300
"""With no match at all, the search spans at most this much disparity up and down."""
POOR_RECTIFICATION_PX = 0.7


@dataclass(frozen=True)
class Rectified:
    pair: StereoPair
    epipolar: EpipolarPair
    crops: tuple[Crop, Crop]
    notes: PairStatistics
    frame: EpipolarFrame

    def pointing_shift(self, side: int) -> Floats:
        """This tile's correction of the left or right camera, in its image's pixels."""
        if not side:
            return np.zeros(2)
        plain = replace(self.frame, y_parallax=(0, 0, 0))
        return np.subtract(self.frame.source(1, 0, 0), plain.source(1, 0, 0))


def rectify(job: Job, index: int, grid: Grid) -> Rectified | None:
    """Pair `index` over a tile's `grid`; None if it shows nothing there."""
    pair = job.pairs[index]
    reader = PairReader(pair)
    outline = job.outlines[index].buffer(job.margin * grid.dx, quad_segs=1)
    area = shapely.box(*grid.bounds).intersection(outline)
    if not area.area:
        return None
    ring = shapely.get_coordinates(shapely.segmentize(area, area.length / 8))
    lon, lat = convert(grid.crs, LONLAT, *ring.T)
    centre = tuple(map(float, convert(grid.crs, LONLAT, *area.centroid.coords[0])))
    expected = _expected_heights(job, grid)
    matches = _probe(job, reader, centre, lon, lat, expected)

    height, heights = _search_heights(job, pair, matches, expected)
    frame, residual = pair.frame(centre[0], centre[1], height), 0.0
    if len(matches) >= FEW_MATCHES // 2:
        y_parallax, residual = fit_y_parallax(frame, matches.without_cloud())
        frame = replace(frame, y_parallax=y_parallax)
    vertical = job.vertical
    if vertical is None:
        poor = residual > POOR_RECTIFICATION_PX
        vertical = min(math.ceil(residual), MAX_VERTICAL) if poor else 0

    hulls = [_seen(frame, view, pair, lon, lat, heights) for view in (0, 1)]
    if not all(hull.area for hull in hulls):
        return None
    box = bounding_box(*shapely.get_coordinates(hulls).T)
    images, crops = [], []
    for view, hull in enumerate(hulls):
        crop = reader.crop(frame, view, *shapely.get_coordinates(hull).T)
        sample = crop.as_floats(sample_step(crop.pixels.shape))
        if not (scale := stretch_of(sample) or stretch_of(crop.as_floats())):
            return None
        lattice = frame.image_lattice(view, box, crop)
        spans = row_spans(shapely.get_coordinates(hull) - box[:2], box.height)
        halvings = pair.cameras[view].lattice_halvings
        images.append(EpipolarImage(crop.pixels, lattice, halvings, spans, *scale))
        crops.append(crop)
    low, high = frame.disparity_range(box, heights)
    epipolar = EpipolarPair(
        (images[0], images[1]),
        (box.height, box.width),
        (max(low, -MAX_OFFSET), min(high, MAX_OFFSET)),
        vertical,
        frame.ground_lattice(box, heights, grid),
        pair.gsd,
        math.sqrt(math.prod(cell_size(grid))) / pair.gsd,
        1 / frame.parallax,
    )
    notes: PairStatistics = {
        "pair": index,
        "matches": len(matches),
        "vertical": vertical,
        "pointing_px": round(frame.y_parallax[0], 2),
        "residual_px": round(residual, 2),
        "low_m": round(heights[0], 2),
        "high_m": round(heights[1], 2),
        "device_px": sum(int(np.diff(image.spans).sum()) for image in images) // 2,
    }
    return Rectified(pair, epipolar, (crops[0], crops[1]), notes, frame)


def _expected_heights(job: Job, grid: Grid) -> Heights:
    """The prior DEM's where it has any, or else the whole scene's."""
    if job.dem:
        spots = np.meshgrid(np.linspace(0, grid.width, 17), np.linspace(0, grid.height, 17))
        with DemReader(job.dem) as dem:
            heights = dem.sample(*grid.to_map(*spots), grid.crs)
        if np.isfinite(heights).mean() > 0.5:
            return float(np.nanmin(heights)), float(np.nanmax(heights))
    return job.heights


def _probe(
    job: Job, reader: PairReader, centre: tuple[float, ...], lon: Floats, lat: Floats, near: Heights
) -> Matches:
    """Sought `near` the expected heights, and wider if they are few or press against the ends."""
    pair = reader.pair
    spare = 0.25 * (near[1] - near[0]) + TALLEST_M + 24 * pair.gsd / pair.base_to_height
    spare = min(spare, _ceiling(pair, near[1], 0.5) - near[1])
    first = job.height_range or (near[0] - spare, near[1] + spare)
    ends = np.array([first, job.heights, *(camera.height_range for camera in pair.cameras)])
    widest = job.height_range or (float(ends.min()), float(ends.max()))

    def search(heights: Heights, density: int) -> Matches:
        found = []
        for part in pair.slices(heights):
            frame = pair.frame(centre[0], centre[1], sum(part) / 2)
            box = bounding_box(*frame.sweep(0, lon, lat, part).T)
            box = box.clipped(image_box(frame, 0, pair.views[0].box))
            ground = bounding_box(*frame.from_lonlat(lon, lat))
            room = ground.width * ground.height // PROBE_SPACING_PX**2
            count = density * min(max(room, PROBE_POINTS // 3), PROBE_POINTS)
            wanted = int(count * min(max(box.width / ground.width, 1), 4))
            matches = reader.matches(frame, box, part, PROBE_REACH_PX, wanted, (lon, lat))
            u, v = frame.from_lonlat(*matches.ground[:, :2].T)
            found.append(matches[_within(ground.grown(32), u, v)])
        return Matches.joined(found)

    best = search(first, 1)
    # Between seasons most points fail, and a few cannot fix the pointing.
    if len(best) < ENOUGH_MATCHES:
        best = max(best, search(first, 6), key=len)
    h = best.ground[:, 2]
    if len(h) < FEW_MATCHES or h.min() < first[0] + spare / 4 or h.max() > first[1] - spare / 4:
        best = max(best, search(widest, 3), key=len)
    return best


def _ceiling(pair: StereoPair, ground: float, share: float) -> float:
    """That share of the way from the ground up to the lower camera."""
    return ground + share * (min(camera.altitude for camera in pair.cameras) - ground)


def _within(box: Box, x: Floats, y: Floats) -> np.ndarray:
    return (x >= box.x) & (x < box.x + box.width) & (y >= box.y) & (y < box.y + box.height)


def _search_heights(
    job: Job, pair: StereoPair, matches: Matches, expected: Heights
) -> tuple[float, Heights]:
    """The frame's height, and the range of the dense search."""
    step = pair.gsd / pair.base_to_height
    if len(matches):
        low, middle, high = map(float, percentiles(matches.ground[:, 2], 0, 50, 100))
    else:
        middle = min(max(job.height, expected[0]), expected[1])
        low = high = middle
    if len(matches) < FEW_MATCHES:
        low = min(low, max(expected[0], middle - BLIND_REACH_PX * step))
        high = max(high, min(expected[1], middle + BLIND_REACH_PX * step))
    spare = 0.2 * (high - low) + 8 * step
    # Close under a camera, height is far from a cubic in disparity.
    clearance = _ceiling(pair, middle, 1) - middle
    low -= spare + min(BELOW_M, clearance / 20)
    high = min(high + spare + min(TALLEST_M, clearance / 5), _ceiling(pair, high, 0.5))
    if job.height_range:
        middle = min(max(middle, job.height_range[0]), job.height_range[1])
        low = max(min(low, middle - step), job.height_range[0])
        high = min(max(high, middle + step), job.height_range[1])
    return middle, (low, high)


def _seen(
    frame: EpipolarFrame, view: int, pair: StereoPair, lon: Floats, lat: Floats, heights: Heights
) -> Any:
    """The part of the frame in which a view may show the ground inside (lon, lat)."""
    places = frame.sweep(view, lon, lat, heights)
    hull = convex_hull(places)
    image = image_box(frame, view, pair.views[view].box).grown(8)
    return hull & shapely.box(image.x, image.y, image.x + image.width, image.y + image.height)

"""The ground that a run covers, and the grid of its DSM."""

import logging
import math
from collections.abc import Sequence

import numpy as np
import shapely
from shapely import Geometry

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.cameras.frame import LOCAL_CRS
from gpu_stereo.geometry.grid import Grid
from gpu_stereo.geometry.hull import convex_hull
from gpu_stereo.geometry.reproject import LONLAT, cell_size, convert, wrapped
from gpu_stereo.geometry.view_angles import footprint
from gpu_stereo.pipeline.common.crs_arguments import local_crs
from gpu_stereo.pipeline.prepare.orient import SceneOrientation
from gpu_stereo.pipeline.prepare.stereo_pair import Heights, StereoPair
from gpu_stereo.pipeline.settings import Settings

log = logging.getLogger(__name__)

MAX_CELLS = 20_000_000_000
MAX_SIDE = 1_000_000
FINEST_CELL_PX = 1 / 8
LEAST_CELLS = 6
MAX_SCALE_FACTOR = 1.05
_ROUND_SIZES = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10])


def choose_grid(orientation: SceneOrientation, settings: Settings) -> tuple[Grid, list[Geometry]]:
    """The grid, and each pair's outline on its map."""
    first = orientation.pairs[0].views[0]
    lon, lat = first.camera.locate(first.width / 2, first.height / 2, orientation.height)
    unplaced = first.camera.map_crs == LOCAL_CRS
    crs = settings.crs or (LOCAL_CRS if unplaced else local_crs(float(lon), float(lat)))
    x, y = map(float, convert(LONLAT, crs, lon, lat))
    if not math.isfinite(x + y):
        raise InputError(f"--crs {crs[:60]} does not reach the scene. Choose another, or none.")
    centre = Grid(crs, x - 5e-7, y + 5e-7, 1e-6, 1e-6, 1, 1)

    gsd = min(pair.gsd for pair in orientation.pairs)
    median_gsd = float(np.median([pair.gsd for pair in orientation.pairs]))
    resolution = settings.resolution or _rounded(median_gsd)
    if resolution < FINEST_CELL_PX * gsd:
        raise InputError(
            f"--resolution is {resolution:g} m, and the pixels are {gsd:.2f} m. "
            f"Give metres, at least {FINEST_CELL_PX * gsd:.3g}."
        )
    # Some of the ground lies above or below all that the sparse matches showed.
    low, high = orientation.heights
    margin = 0.25 * (high - low) + 20 * gsd
    outlines = [_outline(pair, centre, (low - margin, high + margin)) for pair in orientation.pairs]
    whole = shapely.union_all(outlines)
    bounds = whole.bounds
    units = cell_size(centre)
    across = math.sqrt(whole.area * units[0] * units[1]) / 1e-6
    if settings.resolution and resolution > max(across / LEAST_CELLS, 2 * median_gsd):
        raise InputError(
            f"--resolution is {resolution:g} m, and the images share only about {across:.0f} m of "
            "ground. Give smaller cells."
        )
    if settings.crs:
        _warn_of_scale_factor(centre, float(lon), float(lat))
    if settings.roi:
        region = _region(settings.roi, centre, whole)
        outlines, bounds = list(shapely.intersection(outlines, region)), region.bounds
    dx, dy = (float(f"{1e-6 * resolution / metres:.9g}") for metres in units)
    grid = Grid.covering(crs, bounds, dx, dy)
    if grid.width * grid.height > MAX_CELLS or max(grid.width, grid.height) > MAX_SIDE:
        raise InputError(
            f"The DSM would have {grid.width:,} x {grid.height:,} cells; the limits are "
            f"{MAX_CELLS:,} in all and {MAX_SIDE:,} a side. Give a coarser --resolution or a "
            "smaller --roi."
        )
    return grid, outlines


def _warn_of_scale_factor(centre: Grid, lon: float, lat: float) -> None:
    """Warn of a large scale factor.

    Far from where a CRS is meant for, its metres are not the ground's.
    """
    step = 1e-4
    x, y = convert(LONLAT, centre.crs, np.full(2, lon), np.array([lat, lat - step]))
    across, down = cell_size(centre)
    length = math.hypot((x[1] - x[0]) * across, (y[1] - y[0]) * down) / centre.dx
    if not 1 / MAX_SCALE_FACTOR < (scale_factor := length / (step * 111_132)) < MAX_SCALE_FACTOR:
        log.warning(
            "--crs %.60s draws this ground at %.2f times its size, and so its cells and slopes. "
            "Check that it is meant for this place.",
            *(centre.crs, scale_factor),
        )


def _rounded(metres: float) -> float:
    sizes = _ROUND_SIZES * 10.0 ** math.floor(math.log10(metres))
    return float(f"{sizes[np.abs(np.log(sizes / metres)).argmin()]:.2g}")


def _on_map(lonlat: np.ndarray, centre: Grid) -> Geometry:
    x, y = convert(LONLAT, centre.crs, *lonlat.T)
    return convex_hull(np.column_stack([wrapped(x, centre), y]))


def _outline(pair: StereoPair, centre: Grid, heights: Heights) -> Geometry:
    """All that both views see, at any of the heights."""
    common = []
    for h in np.linspace(*heights, 7):
        rings = (footprint(view.camera, view.width, view.height, h) for view in pair.views)
        common.append(shapely.intersection(*(_on_map(ring, centre) for ring in rings)))
    return shapely.geometrycollections(common).convex_hull


def _region(roi: Sequence[float], centre: Grid, whole: Geometry) -> Geometry:
    """A box in degrees, or else in the map's own units."""
    west, south, east, north = roi
    if max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90:
        box = shapely.box(west, south, west + (east - west) % 360, north)
        ring = shapely.get_coordinates(shapely.segmentize(box, box.length / 40))
        region = _on_map(ring, centre)
    else:
        region = shapely.box(*roi)
    if not region.intersection(whole).area:
        x, y = np.reshape(whole.bounds, (2, 2)).T
        lon, lat = convert(centre.crs, LONLAT, x, y)
        raise InputError(
            f"--roi {' '.join(f'{value:.10g}' for value in roi)} misses the ground that the images "
            f"share, which is about {lon[0]:.5f} {lat[0]:.5f} {lon[1]:.5f} {lat[1]:.5f}. "
            "Give west, south, east and north, in degrees or in the units of --crs."
        )
    return region

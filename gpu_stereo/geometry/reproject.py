"""Converting points and cells from one map grid to another."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.cameras.base import Floats
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.interpolate import upsample

LONLAT = "EPSG:4326"
LATTICE = 16


def convert(source: str, target: str, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Points in another CRS, east first; NaN where it has none."""
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    if source == target:
        return x, y
    u, v = _transformer(source, target).transform(x, y)
    known = np.isfinite(u + v)
    return np.where(known, u, np.nan), np.where(known, v, np.nan)


def wrapped(x: Floats, grid: Grid) -> Floats:
    """Bring longitudes within 180 degrees of a geographic grid's middle. Eastings stay."""
    if not grid.crs or not _units(grid.crs)[1]:
        return x
    return x - 360 * np.round((x - grid.west - grid.width * grid.dx / 2) / 360)


def cell_size(grid: Grid, row: float | None = None) -> tuple[float, float]:
    """A cell's width and height in metres, at `row` (by default the middle one)."""
    if not grid.crs:
        return grid.dx, grid.dy
    unit, geod = _units(grid.crs)
    if not geod:
        return grid.dx * unit, grid.dy * unit
    lat = float(grid.to_map(0, (grid.height - 1) / 2 if row is None else row)[1]) * unit
    w = 1 - geod.es * np.sin(lat) ** 2
    east, north = geod.a * max(np.cos(lat), 1e-6) / w**0.5, geod.a * (1 - geod.es) / w**1.5
    return float(grid.dx * unit * east), float(grid.dy * unit * north)


def lattice(grid: Grid, box: Box) -> tuple[Floats, Floats]:
    """Map coordinates of every 16th cell around `box`, counted from the grid's own corner."""
    columns = np.arange(box.x // LATTICE, (box.x + box.width - 1) // LATTICE + 2) * LATTICE
    rows = np.arange(box.y // LATTICE, (box.y + box.height - 1) // LATTICE + 2) * LATTICE
    return grid.to_map(*np.meshgrid(columns, rows))


def from_lattice(nodes: Floats, box: Box) -> Floats:
    """Interpolate a smooth field from the `lattice` of `box` to each of its cells."""
    return upsample(nodes, box._replace(x=box.x % LATTICE, y=box.y % LATTICE), LATTICE)


def cell_map(grid: Grid, box: Box, source: Grid) -> tuple[Floats, Floats]:
    """The (column, row) in `source` of each cell of `box`."""
    x, y = convert(grid.crs, source.crs, *lattice(grid, box))
    column, row = source.to_cell(wrapped(x, source), y)
    # Between nodes on both sides of the source's far meridian, there is nothing to interpolate.
    if np.nanmax(np.abs(np.diff(column)), initial=0) > max(source.width / 2, 180 / source.dx):
        rows, columns = np.mgrid[: box.height, : box.width]
        x, y = convert(grid.crs, source.crs, *grid.to_map(columns + box.x, rows + box.y))
        return source.to_cell(wrapped(x, source), y)
    return from_lattice(column, box), from_lattice(row, box)


@lru_cache(maxsize=32)
def _units(text: str) -> tuple[float, Any]:
    """A CRS's unit in metres or radians, and its ellipsoid if it is geographic."""
    from pyproj import CRS

    crs = CRS(text)
    return crs.axis_info[0].unit_conversion_factor, crs.get_geod() if crs.is_geographic else None


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        found = Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"{source[:60] or 'No CRS'}: cannot be converted to {target[:60] or 'no CRS'}. "
            "Give inputs that are all georeferenced on the Earth."
        ) from error
    # Each thread makes its own copy, which from a pipeline needs no search of PROJ's database.
    plain = found.definition.startswith("proj=pipeline") and "grids=" not in found.definition
    return Transformer.from_pipeline(found.definition) if plain else found

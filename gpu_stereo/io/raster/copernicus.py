"""The Copernicus DEM GLO-30, read by range from its public COGs and kept in a local cache.

A tile spans one degree. The centre of its first cell is on its north-west corner, and it lacks
the row and the column on its south and east edges. Its columns thin out from 50 degrees on.
"""

import hashlib
import logging
import math
import os
import zlib
from pathlib import Path

import numpy as np

from gpu_stereo.errors import GpuStereoError, InputError
from gpu_stereo.geometry.cameras.base import Floats
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.reproject import LONLAT
from gpu_stereo.io.atomic import PathLike, make_folder, write_text
from gpu_stereo.io.files import exists
from gpu_stereo.io.raster.dem import DemReader, create_dem
from gpu_stereo.io.raster.geoid import fetch_geoid

log = logging.getLogger(__name__)

NAME, DATUM = "copernicus", "egm2008"
URL_VARIABLE, CACHE_VARIABLE = "GPU_STEREO_COPERNICUS_URL", "GPU_STEREO_CACHE_DIR"
DEFAULT_URL = "https://copernicus-dem-30m.s3.amazonaws.com"
CREDIT = (
    "Copernicus WorldDEM-30, (c) DLR e.V. 2010-2014 and (c) Airbus Defence and Space GmbH "
    "2014-2018, provided under COPERNICUS by the European Union and ESA; all rights reserved"
)
ROWS = 3600
MAX_SQUARE_DEGREES = 25
_COLUMNS_BELOW = ((50, 3600), (60, 2400), (70, 1800), (80, 1200), (85, 720), (90, 360))
_PIECES = 4
"""A tile is fetched and cached in so many pieces along each side."""
_MARGIN_DEGREES = 0.01


def is_named(name: PathLike | None) -> bool:
    """A file of the same name is given as ./copernicus."""
    return isinstance(name, str) and name.lower() == NAME


def tile_name(west: int, south: int) -> str:
    lat, lon = f"{'NS'[south < 0]}{abs(south):02}", f"{'EW'[west < 0]}{abs(west):03}"
    stem = f"Copernicus_DSM_COG_10_{lat}_00_{lon}_00_DEM"
    return f"{stem}/{stem}.tif"


def tile_columns(south: int) -> int:
    return next(columns for below, columns in _COLUMNS_BELOW if abs(south + 0.5) < below)


def fetch(lon: Floats, lat: Floats, datum: str | None) -> Path:
    """Return a local DEM around these points, and fetch the geoid grids that lead to `datum`."""
    known = np.isfinite(lon + lat)
    lon, lat = lon[known], lat[known]
    lon = (lon - lon[0] + 180) % 360 - 180 + lon[0]
    area = np.ptp(lon) * np.ptp(lat)
    if area > MAX_SQUARE_DEGREES:
        raise InputError(
            f"{NAME}: the scene spans {area:.0f} square degrees, and the limit is "
            f"{MAX_SQUARE_DEGREES}. Crop it, or give a DEM file."
        )
    # Pieces are counted east from Greenwich, and south from the equator.
    (left, right), (top, bottom) = (
        (math.floor(_PIECES * (v.min() - margin)), math.floor(_PIECES * (v.max() + margin)) + 1)
        for v, margin in ((lon, _MARGIN_DEGREES), (-lat, _MARGIN_DEGREES))
    )
    top, bottom = max(top, -90 * _PIECES), min(bottom, 90 * _PIECES)
    url = (os.environ.get(URL_VARIABLE) or DEFAULT_URL).rstrip("/")
    folder = _cache_folder(url)
    path = folder / f"copernicus_{left}_{top}_{right}_{bottom}.tif"
    if not path.exists():
        path = _mosaic(url, make_folder(folder), Box(left, top, right - left, bottom - top), path)
    if datum not in (None, DATUM):
        for name in (DATUM, datum):
            fetch_geoid(name)
    return path


def _cache_folder(url: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    root = os.environ.get(CACHE_VARIABLE) or Path(home).expanduser() / "gpu-stereo"
    return Path(root, f"{NAME}-1", hashlib.sha256(url.encode()).hexdigest()[:12]).absolute()


def _south(row: int) -> int:
    return -(row // _PIECES) - 1


def _mosaic(url: str, folder: Path, pieces: Box, path: Path) -> Path:
    """A mosaic that lacks refused pieces has another name, so they are asked for again."""
    log.info("Fetching %s", CREDIT)
    places = [(box.x, box.y) for box in pieces.blocks(1)]
    files = {place: _piece(url, folder, *place) for place in places}
    if not any(file and file.exists() for file in files.values()):
        raise InputError(
            f"{NAME}: {url} has no tile here. The scene is at sea, or in a country that the "
            f"public data leave out, or {URL_VARIABLE} is wrong or refuses. Give a DEM file."
        )
    if refused := [place for place, file in files.items() if not file]:
        log.warning(
            "%s: %s refuses %d of the %d pieces here, which count as having no data this time.",
            *(NAME, url, len(refused), len(files)),
        )
        path = path.with_stem(f"{path.stem}_without_{zlib.crc32(repr(refused).encode()):08x}")
        if path.exists():
            return path
    columns = max(tile_columns(_south(y)) for _, y in places)
    width, height = columns // _PIECES, ROWS // _PIECES
    west, north = pieces.x / _PIECES - 0.5 / columns, -pieces.y / _PIECES + 0.5 / ROWS
    size = pieces.width * width, pieces.height * height
    grid = Grid(LONLAT, west, north, 1 / columns, 1 / ROWS, *size)
    with create_dem(path, grid, DATUM) as writer:
        for row in range(pieces.height):
            own = [files[x, pieces.y + row] for x in range(pieces.x, pieces.x + pieces.width)]
            thin = tile_columns(_south(pieces.y + row)) // _PIECES
            strip = np.full((height, len(own), thin), np.nan, np.float32)
            for k, file in enumerate(own):
                if file and file.exists():
                    with DemReader(file) as piece:
                        strip[:, k] = piece.read()
                elif file:
                    write_text(file.with_suffix(".none"), "")
            heights = strip.reshape(height, -1)
            if thin != width:
                at, given = np.arange(grid.width) * thin / width, np.arange(heights.shape[1])
                heights = np.array([np.interp(at, given, line) for line in heights], np.float32)
            writer.write(Box(0, row * height, grid.width, height), heights)
    return path


def _piece(url: str, folder: Path, x: int, y: int) -> Path | None:
    """Return the cached piece, which does not exist where there is no tile; None if refused."""
    x = (x + 180 * _PIECES) % (360 * _PIECES) - 180 * _PIECES
    path = folder / f"piece_{x}_{y}.tif"
    if path.exists() or path.with_suffix(".none").exists():
        return path
    source, columns = f"{url}/{tile_name(x // _PIECES, _south(y))}", tile_columns(_south(y))
    west, north = x / _PIECES - 0.5 / columns, -y / _PIECES + 0.5 / ROWS
    grid = Grid(LONLAT, west, north, 1 / columns, 1 / ROWS, columns // _PIECES, ROWS // _PIECES)
    try:
        if not (found := exists(source)):
            return None if found is None else path
        with DemReader(source) as tile:
            heights = tile.resample(grid)
    except GpuStereoError as error:
        raise InputError(
            f"{NAME}: this ground is not in the cache, and cannot be fetched. If this machine is "
            f"offline, give a DEM file, or set {URL_VARIABLE} to a mirror. The cause: {error}"
        ) from None
    with create_dem(path, grid, DATUM) as writer:
        writer.write(grid.box, heights)
    return path

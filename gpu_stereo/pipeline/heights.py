"""Bringing DEMs and points to one vertical datum, for the commands that compare heights."""

from dataclasses import dataclass

import numpy as np

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.camera import Floats
from gpu_stereo.geometry.datum import ELLIPSOID, VerticalDatum
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.reproject import LONLAT, convert, lattice, spread
from gpu_stereo.io.atomic import PathLike
from gpu_stereo.io.dem import Dem
from gpu_stereo.io.geoid import datum_name, open_datum
from gpu_stereo.io.points import Points
from gpu_stereo.io.table import refuse_swapped


@dataclass(frozen=True)
class DatumChange:
    """The metres to add to heights above `source` to have them above `target`."""

    source: VerticalDatum = ELLIPSOID
    target: VerticalDatum = ELLIPSOID

    @classmethod
    def between(
        cls, path: PathLike, source: PathLike | None, target: PathLike | None
    ) -> "DatumChange":
        """For the heights of `path`. A datum that is not known is taken to be the other."""
        if source is None or target is None or datum_name(source) == datum_name(target):
            return cls()
        try:
            return cls(open_datum(source), open_datum(target))
        except InputError as error:
            raise InputError(
                f"{path}: its heights must go from {source} to {target}. {error}"
            ) from error

    def at(self, crs: str, x: Floats, y: Floats) -> Floats:
        if self.source == self.target:
            return np.zeros(np.shape(x))
        lon, lat = convert(crs, LONLAT, x, y)
        return self.source.undulation(lon, lat) - self.target.undulation(lon, lat)

    def applied(self, heights: np.ndarray, grid: Grid, box: Box) -> np.ndarray:
        if self.source == self.target:
            return heights
        return (heights + spread(self.at(grid.crs, *lattice(grid, box)), box)).astype(heights.dtype)


def stated(given: PathLike | None, recorded: str | None) -> PathLike | None:
    """The datum that the user names, once checked, or else the one that the file records."""
    if given is None:
        return recorded
    if datum_name(given) not in ("ellipsoid", "egm96", "egm2008"):
        open_datum(given)
    return given


def points_on(dem: Dem, points: Points, path: PathLike) -> Points:
    """The points within a DEM's edges. If none is, the error gives the likely cause."""
    inside = dem.covers(points.lon, points.lat)
    if not inside.any():
        refuse_swapped(path, points.lon, points.lat, dem.covers)
        grid = dem.grid
        lon, lat = convert(grid.crs, LONLAT, *grid.to_map(grid.width / 2, grid.height / 2))
        raise InputError(
            f"{path}: none of its {len(inside)} points falls on {dem.path}: they lie around "
            f"longitude {np.median(points.lon):.3f}, latitude {np.median(points.lat):.3f}, and it "
            f"at {lon:.3f}, {lat:.3f}. Give points of the same ground."
        )
    return Points(points.lon[inside], points.lat[inside], points.h[inside], points.datum)

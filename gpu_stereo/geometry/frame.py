"""The frame (pinhole) camera."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_stereo.geometry.camera import Floats
from gpu_stereo.geometry.rotation import rotation_angles, rotation_matrix


@lru_cache(maxsize=8)
def _to_map(crs: str) -> Any:
    from pyproj import CRS, Transformer

    return Transformer.from_crs("EPSG:4326", CRS(crs).to_2d(), always_xy=True)


def _transform(crs: str, x: Floats, y: Floats, direction: str) -> Floats:
    # pyproj would take an array of one for a number, which NumPy warns about.
    points = (x.tolist(), y.tolist()) if len(x) == 1 else (x, y)
    return np.array(_to_map(crs).transform(*points, direction=direction))


@dataclass(frozen=True)
class FrameCamera:
    """Easting and northing in a projected `crs`, with height, are taken as Cartesian metres.

    The camera's x axis points right in the image, y up, and it looks along -z. `angles` are omega,
    phi and kappa in degrees: Rx(omega) Ry(phi) Rz(kappa) turns those axes into the map's.
    `focal_length` and `pixel_size` (x, y) are in millimetres, `principal_point` in pixels.
    """

    crs: str
    position: tuple[float, ...]
    angles: tuple[float, ...]
    focal_length: float
    pixel_size: tuple[float, ...]
    principal_point: tuple[float, ...]
    height_range: tuple[float, float]

    @property
    def rotation(self) -> Floats:
        return rotation_matrix(np.radians(self.angles))

    def project(self, lon: ArrayLike, lat: ArrayLike, h: ArrayLike) -> tuple[Floats, Floats]:
        lon, lat, h = np.broadcast_arrays(lon, lat, h)
        east, north = _transform(self.crs, lon.ravel(), lat.ravel(), "FORWARD")
        with np.errstate(all="ignore"):
            look = (np.column_stack([east, north, h.ravel()]) - self.position) @ self.rotation
            scale = np.where(look[:, 2] < 0, -self.focal_length / look[:, 2], np.nan)
            x = self.principal_point[0] + scale * look[:, 0] / self.pixel_size[0]
            y = self.principal_point[1] - scale * look[:, 1] / self.pixel_size[1]
        return x.reshape(h.shape), y.reshape(h.shape)

    def locate(self, x: ArrayLike, y: ArrayLike, h: ArrayLike) -> tuple[Floats, Floats]:
        x, y, h = np.broadcast_arrays(x, y, h)
        right = (x.ravel() - self.principal_point[0]) * self.pixel_size[0]
        up = (self.principal_point[1] - y.ravel()) * self.pixel_size[1]
        look = self.rotation @ [right, up, np.full(x.size, -self.focal_length)]
        with np.errstate(all="ignore"):
            reach = (h.ravel() - self.position[2]) / look[2]
            east, north = np.array(self.position)[:2, None] + reach * look[:2]
        place = _transform(self.crs, east, north, "INVERSE")
        lon, lat = np.where((reach > 0) & np.isfinite(place).all(axis=0), place, np.nan)
        return lon.reshape(h.shape), lat.reshape(h.shape)

    def moved(self, shift: Floats, turn: Floats) -> "FrameCamera":
        """Shifted along the map's axes (metres) and turned about its own (radians)."""
        angles = np.degrees(rotation_angles(self.rotation @ rotation_matrix(turn)))
        position = shift + self.position
        return replace(self, position=tuple(position.tolist()), angles=tuple(angles.tolist()))


def heights_below(altitude: float) -> tuple[float, float]:
    """A height range for a camera of which only the altitude is known."""
    low = min(-100.0, altitude - 100)
    return low, min(low + 0.7 * (altitude - low), 6000)

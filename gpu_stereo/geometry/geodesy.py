"""WGS 84 longitude, latitude and height; Earth-centred (ECEF) and local east-north-up metres."""

import numpy as np
from numpy.typing import ArrayLike

from gpu_stereo.geometry.arrays import Floats, as_rows
from gpu_stereo.jit import kernel

SEMI_MAJOR = 6378137.0
FLATTENING = 1 / 298.257223563
SEMI_MINOR = SEMI_MAJOR * (1 - FLATTENING)
E2 = FLATTENING * (2 - FLATTENING)


def wrap_longitude(lon: ArrayLike) -> Floats:
    """The same meridian within [-180, 180]; values already there keep every bit."""
    lon = np.asarray(lon, float)
    return lon - 360 * np.rint(lon / 360)


def to_ecef(lon: ArrayLike, lat: ArrayLike, h: ArrayLike) -> Floats:
    """Earth-centred, Earth-fixed metres, as (..., 3)."""
    rows, shape = as_rows(lon, lat, h)
    return _to_ecef(rows).reshape(*shape, 3)


@kernel
def _to_ecef(rows: Floats) -> Floats:
    points = np.empty((rows.shape[1], 3))
    for k in range(len(points)):
        lam, phi, h = np.radians(rows[0, k]), np.radians(rows[1, k]), rows[2, k]
        normal = SEMI_MAJOR / np.sqrt(1 - E2 * np.sin(phi) ** 2)
        across = (normal + h) * np.cos(phi)
        points[k, 0], points[k, 1] = across * np.cos(lam), across * np.sin(lam)
        points[k, 2] = (normal * (1 - E2) + h) * np.sin(phi)
    return points


def from_ecef(points: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """(lon, lat, h) of (..., 3) points, by two rounds of Bowring's formula."""
    points = np.array(points, float, order="C")
    lon, lat, h = _from_ecef(points.reshape(-1, 3)).reshape(3, *points.shape[:-1])
    return lon, lat, h


@kernel
def _from_ecef(points: Floats) -> Floats:
    rows = np.empty((3, len(points)))
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        across = np.hypot(x, y)
        phi = np.arctan2(z, across * (1 - E2))
        for _ in range(2):
            reduced = np.arctan2((1 - FLATTENING) * np.sin(phi), np.cos(phi))
            phi = np.arctan2(
                z + E2 / (1 - E2) * SEMI_MINOR * np.sin(reduced) ** 3,
                across - E2 * SEMI_MAJOR * np.cos(reduced) ** 3,
            )
        sin = np.sin(phi)
        rows[0, k], rows[1, k] = np.degrees(np.arctan2(y, x)), np.degrees(phi)
        rows[2, k] = across * np.cos(phi) + z * sin - SEMI_MAJOR * np.sqrt(1 - E2 * sin**2)
    return rows


def enu_axes(lon: ArrayLike, lat: ArrayLike) -> Floats:
    """The (..., 3, 3) matrices whose rows are east, north and up, in ECEF."""
    lam, phi = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    east = [-np.sin(lam), np.cos(lam), np.zeros_like(lam)]
    north = [-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)]
    up = [np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)]
    return np.stack([np.stack(axis, axis=-1) for axis in (east, north, up)], axis=-2)


def to_enu(
    lon: ArrayLike, lat: ArrayLike, h: ArrayLike, origin: tuple[float, float, float]
) -> Floats:
    """(..., 3) metres east, north and up from `origin`, a (lon, lat, h)."""
    return (to_ecef(lon, lat, h) - to_ecef(*origin)) @ enu_axes(*origin[:2]).T


def from_enu(
    points: ArrayLike, origin: tuple[float, float, float]
) -> tuple[Floats, Floats, Floats]:
    return from_ecef(np.asarray(points, float) @ enu_axes(*origin[:2]) + to_ecef(*origin))


def metres_per_degree(lat: ArrayLike, h: ArrayLike = 0.0) -> tuple[Floats, Floats]:
    """The length of one degree of longitude, and of one degree of latitude."""
    phi = np.radians(lat)
    w2 = 1 - E2 * np.sin(phi) ** 2
    normal = SEMI_MAJOR / np.sqrt(w2)
    return np.radians((normal + h) * np.cos(phi)), np.radians(normal * (1 - E2) / w2 + h)


def metres_per_unit(ground: Floats) -> Floats:
    """For rows of (lon, lat, h), the metres that one unit of each column stands for."""
    return np.column_stack([*metres_per_degree(ground[:, 1]), np.ones(len(ground))])


def ray_to_height(origin: Floats, direction: Floats, h: ArrayLike) -> tuple[Floats, Floats]:
    """(lon, lat) where ECEF rays first come down to height h; NaN where they never do."""
    target = np.asarray(h, float)
    inflation = target
    # An inflated ellipsoid is a few millimetres off the surface of constant height.
    for _ in range(2):
        radii = np.array([SEMI_MAJOR, SEMI_MAJOR, SEMI_MINOR]) + inflation[..., None]
        start, step = origin / radii, direction / radii
        a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
        with np.errstate(invalid="ignore"):
            reach = (-b - np.sqrt(b * b - a * c)) / a
        reach = np.where(reach > 0, reach, np.nan)
        lon, lat, reached = from_ecef(origin + reach[..., None] * direction)
        inflation = inflation + target - reached
    return lon, lat

"""The rational polynomial camera (RPC00B), and fitting one to any other camera."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gpu_stereo.geometry.arrays import as_rows
from gpu_stereo.geometry.cameras import rpc_kernels
from gpu_stereo.geometry.cameras.base import Camera, Floats, Linearisation, Size
from gpu_stereo.geometry.geodesy import wrap_longitude

# L is longitude, P latitude and H height, each normalised.
TERMS = (
    *("", "L", "P", "H", "LP", "LH", "PH", "LL", "PP", "HH"),
    *("LPH", "LLL", "LPP", "LHH", "LLP", "PPP", "PHH", "LLH", "PPH", "HHH"),
)
_FACTORS = np.array([(TERMS.index(term[:-1]), TERMS.index(term[-1:])) for term in TERMS]).T
_AFFINE_SIGMA = 2e-4  # a delivered RPC's error of scale or rotation
_AFFINE_FROM_PX = 2000  # in a smaller image, such an error is lost in the noise


def _terms(ground: Floats) -> Floats:
    terms = np.empty((20, ground.shape[1]))
    terms[0], terms[1:4] = 1, ground
    for degree in (slice(4, 10), slice(10, 20)):
        first, second = _FACTORS[:, degree]
        np.multiply(terms.take(first, axis=0), terms.take(second, axis=0), out=terms[degree])
    return terms


def _derivative(variable: str) -> Floats:
    """The matrix that takes a cubic's coefficients to those of its derivative."""
    matrix = np.zeros((20, 20))
    for row, term in enumerate(TERMS):
        if variable in term:
            matrix[row, TERMS.index(term.replace(variable, "", 1))] = term.count(variable)
    return matrix


@dataclass(frozen=True)
class RpcCamera(Camera):
    """Offsets and scales of (lon, lat, h) and of (x, y), and four cubics in the order of TERMS.

    The cubics are x's numerator and denominator, then y's.
    """

    ground_offset: tuple[float, ...]
    ground_scale: tuple[float, ...]
    pixel_offset: tuple[float, ...]
    pixel_scale: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]

    @cached_property
    def _cubics(self) -> Floats:
        """The four cubics, then their derivatives by longitude and by latitude."""
        cubics = np.array(self.coefficients, float)
        return np.vstack([cubics, cubics @ _derivative("L"), cubics @ _derivative("P")])

    @property
    def height_range(self) -> tuple[float, float]:
        middle, half_range = self.ground_offset[2], abs(self.ground_scale[2])
        return middle - half_range, middle + half_range

    @property
    def rpc(self) -> "RpcCamera":
        return self

    @cached_property
    def _frame(self) -> Floats:
        offsets = *self.ground_offset, *self.pixel_offset
        scales = *self.ground_scale, *self.pixel_scale
        return np.array([offsets, scales], float)

    def project(self, lon: ArrayLike, lat: ArrayLike, h: ArrayLike) -> tuple[Floats, Floats]:
        points, shape = as_rows(lon, lat, h)
        rpc_kernels.project(self._cubics, self._frame, points)
        return points[0].reshape(shape), points[1].reshape(shape)

    def locate(self, x: ArrayLike, y: ArrayLike, h: ArrayLike) -> tuple[Floats, Floats]:
        points, shape = as_rows(x, y, h)
        rpc_kernels.locate(self._cubics, self._frame, points)
        return points[0].reshape(shape), points[1].reshape(shape)

    def shifted(self, dx: float, dy: float) -> "RpcCamera":
        """The camera whose projections are moved by (dx, dy) pixels."""
        x, y = self.pixel_offset
        return replace(self, pixel_offset=(float(x + dx), float(y + dy)))

    def reduced(self, fx: float, fy: float) -> "RpcCamera":
        """The camera of this image with pixels `fx` by `fy` times as large."""
        (x, y), (x_scale, y_scale) = self.pixel_offset, self.pixel_scale
        offset = ((x + 0.5) / fx - 0.5, (y + 0.5) / fy - 0.5)
        return replace(self, pixel_offset=offset, pixel_scale=(x_scale / fx, y_scale / fy))

    def warped(self, affine: Floats, width: int, height: int) -> "RpcCamera":
        """The camera whose projections are moved by `affine` @ (1, x, y), a small correction."""
        x, y = np.meshgrid(np.linspace(0, width, 9), np.linspace(0, height, 9))
        h = np.linspace(*self.height_range, 5)[:, None, None]
        samples = as_rows(*self.locate(x, y, h), h, x, y)[0]
        samples = samples[:, np.isfinite(samples).all(axis=0)]
        ground = samples[:3] - np.array(self.ground_offset)[:, None]
        ground[0] = wrap_longitude(ground[0])
        terms = _terms(ground / np.array(self.ground_scale)[:, None])
        # Each axis has its own denominator, so the numerators can only be fitted.
        moves = affine[:, 1:] @ samples[3:] / np.array(self.pixel_scale)[:, None]
        cubics = np.array(self.coefficients)
        cubics[::2] += np.linalg.lstsq(terms.T, (moves * (cubics[1::2] @ terms)).T, 1e-9)[0].T
        coefficients = tuple(map(tuple, cubics.tolist()))
        return replace(self, coefficients=coefficients).shifted(*affine[:, 0])

    def parameter_sigmas(self, size: Size, h: float, gsd: float, prior_scale: float) -> Floats:
        """The parameters are an affine correction about the image's centre, for x and then y."""
        shift = super().parameter_sigmas(size, h, gsd, prior_scale)[0]
        slope = _AFFINE_SIGMA if max(size) >= _AFFINE_FROM_PX else 0.0
        return np.array([shift, slope, slope] * 2)

    def perturbed(self, changes: Floats, size: Size) -> "RpcCamera":
        affine = changes.reshape(2, 3).copy()
        if not affine[:, 1:].any():
            return self.shifted(*affine[:, 0])
        affine[:, 0] = affine @ _affine_terms(np.zeros((1, 2)), size)[0]
        return self.warped(affine, *size)

    def linearised(self, ground: Floats, size: Size) -> Linearisation:
        pixels, jac_point, _ = super().linearised(ground, size)
        jac_camera = np.zeros((len(pixels), 2, 6))
        jac_camera[:, 0, :3] = jac_camera[:, 1, 3:] = _affine_terms(pixels, size)
        return Linearisation(pixels, jac_point, jac_camera)


def _affine_terms(pixels: Floats, size: Size) -> Floats:
    """Rows of (1, x, y), with x and y counted from the image's centre."""
    return np.column_stack([np.ones(len(pixels)), pixels - (np.array(size) - 1) / 2])


def fit_rpc(
    camera: Camera, width: int, height: int, heights: tuple[float, float] | None = None
) -> tuple[RpcCamera, float]:
    """An RPC for a camera's image, and its largest error in pixels between the fitted points."""
    if exact := camera.rpc:
        return exact, 0.0
    low, high = heights or camera.height_range
    x, y, h = np.meshgrid(
        np.linspace(-0.5, width - 0.5, 25),
        np.linspace(-0.5, height - 0.5, 41),
        np.linspace(low, max(high, low + 1), 9),
        indexing="ij",
    )
    samples = np.stack([*camera.locate(x, y, h), h, x, y])
    if not np.isfinite(samples).all():
        raise ValueError("part of the image sees no ground")
    first = samples[0].flat[0]
    samples[0] = first + wrap_longitude(samples[0] - first)
    fitted = samples[:, ::2, ::2, ::2].reshape(5, -1)
    offset, scale = (fitted.max(axis=1) + fitted.min(axis=1)) / 2, np.ptp(fitted, axis=1) / 2
    fitted = (fitted - offset[:, None]) / scale[:, None]
    terms = _terms(fitted[:3]).T
    cubics = [cubic for pixel in fitted[3:] for cubic in _fit_ratio(terms, pixel)]
    offset[0] = wrap_longitude(offset[0])
    rpc = RpcCamera(
        tuple(offset[:3].tolist()),
        tuple(scale[:3].tolist()),
        tuple(offset[3:].tolist()),
        tuple(scale[3:].tolist()),
        tuple(tuple(cubic.tolist()) for cubic in cubics),
    )
    return rpc, float(np.hypot(*(np.array(rpc.project(*samples[:3])) - samples[3:])).max())


def _fit_ratio(terms: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Numerator and denominator, damped no more than it takes to keep poles far away."""
    design = np.hstack([terms, -target[:, None] * terms[:, 1:]])
    observed = np.concatenate([target, np.zeros(19)])
    for damping in np.logspace(-6, 2, 9):
        ridge = damping * np.diag([0.01] * 23 + [1] * 16)[20:]
        solution = np.linalg.lstsq(np.vstack([design, ridge]), observed, rcond=None)[0]
        # Perspective needs the linear terms; large higher ones only chase noise.
        if np.abs(solution[20:]).sum() < 0.8 and np.abs(solution[23:]).sum() < 0.05:
            break
    return solution[:20], np.concatenate([[1.0], solution[20:]])

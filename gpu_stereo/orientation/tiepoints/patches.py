"""Sampling image patches by bicubic interpolation, for every matcher of tie points.

A patch is placed by a (3, 2) affine, whose rows are its centre and its steps in x and in y.
The image is contiguous float32, and grey levels outside it are NaN.
"""

import numpy as np

from gpu_stereo.backends.cpu.resample import bicubic_line
from gpu_stereo.geometry.cameras.base import Floats
from gpu_stereo.jit import kernel


@kernel
def _sample(image: np.ndarray, affines: Floats, offsets: Floats) -> np.ndarray:
    out = np.empty((len(affines), len(offsets)), np.float32)
    places = np.zeros((3, len(offsets) + 8), np.float32)
    for k in range(len(affines)):
        for axis in range(2):
            centre, across, down = affines[k, 0, axis], affines[k, 1, axis], affines[k, 2, axis]
            for n in range(len(offsets)):
                places[axis, n] = centre + offsets[n, 0] * across + offsets[n, 1] * down
        bicubic_line(image, places, len(offsets), 0)
        for n in range(len(offsets)):
            out[k, n] = places[2, n]
    return out


@kernel
def rectangle_offsets(x_radius: int, y_radius: int) -> Floats:
    """The (x, y) of each pixel of a rectangle from its centre, row by row."""
    offsets, n = np.empty(((2 * x_radius + 1) * (2 * y_radius + 1), 2)), 0
    for y in range(-y_radius, y_radius + 1):
        for x in range(-x_radius, x_radius + 1):
            offsets[n, 0], offsets[n, 1], n = x, y, n + 1
    return offsets


@kernel
def sample_rectangle(image: np.ndarray, affine: Floats, x_radius: int, y_radius: int) -> np.ndarray:
    """One patch, as an image of 2 * `y_radius` + 1 rows and 2 * `x_radius` + 1 columns."""
    offsets = rectangle_offsets(x_radius, y_radius)
    patch = _sample(image, affine.copy().reshape(1, 3, 2), offsets)
    return patch.reshape(2 * y_radius + 1, 2 * x_radius + 1)


def sample_patches(
    image: np.ndarray, centres: Floats, warps: Floats, offsets: Floats
) -> np.ndarray:
    """The (patches, offsets) grey levels at `centre + warp @ offset`. One warp may serve all."""
    affines = np.empty((len(centres), 3, 2))
    affines[:, 0], affines[:, 1:] = centres, warps.mT
    return _sample(np.ascontiguousarray(image, np.float32), affines, np.ascontiguousarray(offsets))

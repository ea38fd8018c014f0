"""The photo-consistency of a surface, in patches of 8 x 8 cells.

The images are orthorectified onto the matched heights and their high-pass detail is correlated. It
correlates on real ground, and does not on water and cloud.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.portable import evidence as stages
from gpu_stereo.backends.portable.encoding import MEAN, overview
from gpu_stereo.backends.portable.pyramid import blank
from gpu_stereo.backends.protocol import Backend
from gpu_stereo.geometry.grid import Box
from gpu_stereo.geometry.grid_projection import ProjectedCrop

PATCH, STRIDE = stages.PATCH, stages.STRIDE
"""A patch's side in cells. The images are sampled at every STRIDE-th cell."""
CHANCE_CORRELATION = 0.09
"""The approximate standard deviation of the correlation between two images of noise."""


@dataclass(frozen=True)
class Evidence:
    """The statistics of each patch, NaN where fewer than two images reach.

    They are held in one float32 array of (layer, patch row, patch column), which is easy to store
    and to send. The properties name the layers.
    """

    layers: np.ndarray

    @classmethod
    def empty(cls, whole: Box, views: int) -> "Evidence":
        return cls(np.full((3 + 2 * views, *patches(whole)[:1:-1]), np.nan, np.float32))

    @property
    def correlation(self) -> np.ndarray:
        """The correlation of the images' fine detail at the matched heights, for the best pair."""
        return self.layers[stages.CORRELATION]

    @property
    def matched(self) -> np.ndarray:
        """The share of cells that have a height."""
        return self.layers[stages.MATCHED]

    @cached_property
    def score(self) -> np.ndarray:
        """The reliability of the heights, which is at most 1."""
        return self.correlation * np.sqrt(self.matched)

    @property
    def height(self) -> np.ndarray:
        """The median height; NaN if there is none."""
        return self.layers[stages.HEIGHT]

    @property
    def brightness(self) -> np.ndarray:
        """The mean brightness in each view."""
        return self.layers[stages.FIRST_VIEW :: 2]

    @property
    def detail(self) -> np.ndarray:
        """The RMS of the high-pass detail in each view."""
        return self.layers[stages.FIRST_VIEW + 1 :: 2]


def patches(box: Box) -> Box:
    """Convert a box of cells to the box of patches that covers it."""
    return Box(box.x // PATCH, box.y // PATCH, -(-box.width // PATCH), -(-box.height // PATCH))


class ViewCrop(NamedTuple):
    """A crop of view number `view`, in which `taps` x `taps` pixels fall on a cell."""

    crop: ProjectedCrop
    taps: int
    view: int


def measure_evidence(
    backend: Backend, surface: Array, crops: Sequence[ViewCrop], pairs: Array, fallback: float
) -> Array:
    """The layers of `Evidence`, for a `surface` of heights and signed errors on a backend.

    `pairs` has rows of two views' numbers. If nothing matched, the ground is taken at `fallback`.
    """
    views, shape = (
        1 + max(each.view for each in crops),
        patches(Box(0, 0, *surface.shape[:0:-1]))[:1:-1],
    )
    layers = backend.empty((stages.FIRST_VIEW + 2 * views, *shape), "f4")
    heights = _gap_free_heights(backend, surface, layers, fallback)
    samples, details = (backend.empty((views, *heights.shape[1:]), "f4") for _ in range(2))
    backend.run(blank, samples.shape, samples)
    for crop, taps, view in crops:
        backend.run(stages.sample_view, heights.shape, heights, *crop, taps, view, samples)
    backend.run(stages.highpass, samples.shape, samples, details)
    backend.run(stages.patch_statistics, (views, *shape), samples, details, layers)
    correlations = backend.empty((pairs.shape[0], *shape), "f4")
    backend.run(stages.patch_correlation, correlations.shape, details, layers, pairs, correlations)
    # The best of many pairs agrees a little by chance alone.
    chance = CHANCE_CORRELATION * math.sqrt(math.log(pairs.shape[0]))
    backend.run(stages.best_correlation, (1, *shape), correlations, chance, layers)
    return layers


def _gap_free_heights(backend: Backend, surface: Array, layers: Array, fallback: float) -> Array:
    """The heights to sample the images at. It also fills the layers `matched` and `height`."""
    _, rows, columns = layers.shape
    heights = backend.empty((1, stages.SIDE * rows, stages.SIDE * columns), "f4")
    pyramid = [backend.empty((1, rows, columns), "f4")]
    backend.run(stages.measured_samples, heights.shape, surface, heights)
    backend.run(stages.patch_heights, (1, rows, columns), heights, layers, pyramid[0])
    while max(rows, columns) > 1:
        rows, columns = -(-rows // 2), -(-columns // 2)
        pyramid.append(backend.empty((1, rows, columns), "f4"))
        backend.run(overview, (1, rows, columns), pyramid[-2], MEAN, pyramid[-1])
    for coarser, finer in pairwise(reversed(pyramid)):
        backend.run(stages.fill_from_coarser, finer.shape, coarser, 1, fallback, finer)
    shift = stages.SIDE.bit_length() - 1
    backend.run(stages.fill_from_coarser, heights.shape, pyramid[0], shift, fallback, heights)
    return heights


def fill_from_pyramid(values: np.ndarray, fallback: float) -> np.ndarray:
    """Fill the gaps from a pyramid of means, or with `fallback` if there are no values at all."""
    gaps = np.isnan(values)
    if gaps.all() or not gaps.any():
        return np.nan_to_num(values, nan=fallback)
    even = np.pad(values, [(0, size % 2) for size in values.shape], "edge")
    four = np.stack([even[j::2, i::2] for j, i in np.ndindex(2, 2)])
    count = np.isfinite(four).sum(axis=0, dtype=np.float32)
    coarse = fill_from_pyramid(np.nansum(four, axis=0) / np.where(count, count, np.nan), fallback)
    return np.where(gaps, coarse.repeat(2, 0).repeat(2, 1)[: len(gaps), : gaps.shape[1]], values)

"""The weighted mode filter on heights, which stands walls upright."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.portable.candidates import RING
from gpu_stereo.backends.portable.mode_filter import (
    follow_nodes,
    local_slope,
    neighbour_weights,
    sample_nodes,
    weighted_mode,
)
from gpu_stereo.backends.protocol import Backend, Median
from gpu_stereo.matching.networks import network

RINGS_M = (0.6, 1.5, 3.0, 6.0, 12.0)
"""The radii of the rings of neighbours."""
NODE_M, LEAST_NODE_CELLS, NODE_RINGS = 1.2, 4, 3
"""The filter costs much, so by default it runs on nodes this far apart, with the outer rings."""
SLOPE_STRIDE_M, STEEP = 4.8, 0.25
OUTLINE_STEP_M, OUTLINE_BLEND_M = 0.6, 0.3
LARGEST_CELL_M = 1.2
"""Larger cells blur a wall more than any window does."""


def ring_taps(radii: Sequence[float]) -> np.ndarray:
    """The rows and columns of RING neighbours at each radius, in order around their ring."""
    angles = np.arange(RING) * 2 * np.pi / RING
    ring = np.column_stack([np.sin(angles), np.cos(angles)])
    return np.rint(np.vstack([ring * radius for radius in radii])).astype("i4")


class ModeFilterKernel(NamedTuple):
    """The neighbours' rows and columns, their rings from 0 to 1, and the weights' network.

    The neighbours are nodes, which lie `step` cells apart.
    """

    taps: np.ndarray
    distances: np.ndarray
    network: np.ndarray
    cell_m: float
    step: int

    @classmethod
    def of(cls, cell_m: float, every_cell: bool) -> "ModeFilterKernel | None":
        """None where the cells are too large for the filter to help."""
        if cell_m > LARGEST_CELL_M:
            return None
        step = max(round(NODE_M / cell_m), min(LEAST_NODE_CELLS, int(2 * NODE_M / cell_m)))
        step, first = (1, 0) if every_cell else (step, len(RINGS_M) - NODE_RINGS)
        taps = ring_taps([0, *(max(r / cell_m / step, 1) for r in RINGS_M[first:])])[RING - 1 :]
        ranks = np.repeat(np.arange(first, len(RINGS_M)) + 1, RING)
        distances = (np.r_[0, ranks] / len(RINGS_M)).astype("f4")
        return cls(taps, distances, network("mode_filter"), cell_m, step)


def local_slopes(backend: Backend, heights: Array, cell_m: float) -> Array:
    slopes = backend.empty((*heights.shape[1:], 2), "f4")
    backend.run(local_slope, heights.shape, heights, max(round(SLOPE_STRIDE_M / cell_m), 1), slopes)
    return slopes


class Nodes(NamedTuple):
    """Every few cells of a surface."""

    heights: Array
    slopes: Array
    features: Array

    @classmethod
    def of(
        cls, backend: Backend, heights: Array, features: Array, step: int, cell_m: float
    ) -> "Nodes":
        shape = -(-heights.shape[1] // step), -(-heights.shape[2] // step)
        nodes = backend.empty((1, *shape), "f4")
        sampled = backend.empty((*shape, features.shape[2]), "f4")
        backend.run(sample_nodes, nodes.shape, heights, features, step, nodes, sampled)
        return cls(nodes, local_slopes(backend, nodes, step * cell_m), sampled)


def mode_filter(
    backend: Backend,
    heights: Array,
    features: Array,
    kernel: ModeFilterKernel,
    base_to_height: float,
    strength: float = 1.0,
) -> Array:
    """`strength`, from 0 to 1, is how far small bumps are levelled."""
    taps, distances, model, cell_m, step = kernel
    nodes, slopes, sampled = Nodes.of(backend, heights, features, step, cell_m)
    modes = backend.empty(nodes.shape, "f4")
    weights = backend.empty((taps.shape[0], *nodes.shape[1:]), "f4")
    terms = taps, distances, model, base_to_height / (1 + base_to_height)
    backend.run(neighbour_weights, weights.shape, nodes, slopes, sampled, *terms, weights)
    backend.run(weighted_mode, modes.shape, nodes, slopes, weights, taps, modes)
    out = backend.empty(heights.shape, "f4")
    backend.run(
        follow_nodes,
        out.shape,
        heights,
        nodes,
        modes,
        slopes,
        STEEP * step * cell_m,
        step,
        strength,
        out,
    )
    # Adjacent cells share few taps, so their modes leave a ragged outline.
    for reach in (max(round(OUTLINE_STEP_M / cell_m), 1), 1)[: 1 + (step == 1)]:
        out = backend.median(out, out, Median(reach, inf, blend=OUTLINE_BLEND_M))
    return out

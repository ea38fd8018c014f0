"""What the urban preset does after matching: it merges results, and stands walls upright."""

from collections.abc import Callable
from math import inf

import numpy as np

from gpu_stereo.backends.pixel.agreement import one_view, reconcile
from gpu_stereo.backends.pixel.modes import extend
from gpu_stereo.backends.pixel.voting import elect, incline, weigh
from gpu_stereo.backends.protocol import Array, Backend, Median
from gpu_stereo.matching.networks import network

EXTEND_STEPS_PX = (4, 4, 4)
EXTEND_CONTRAST, EXTEND_TOLERANCE_PX, EXTEND_SHARE = 20.0, 1.5, 0.5
AGREEMENT_PX = 1.0
RINGS_M = (0.6, 1.5, 3.0, 6.0, 12.0)
"""Each has 8 voters."""
SLOPE_STRIDE_M = 4.8
OUTLINE_STEP_M, OUTLINE_BLEND_M = 0.6, 0.3
LARGEST_CELL_M = 1.2
"""Larger cells blur a wall more than any window does."""

Gridding = Callable[[Array], tuple[Array, Array]]
"""From a field of offsets to heights and their errors."""


def extended(backend: Backend, field: Array, images: Array) -> Array:
    """With the rims of holes given to the surfaces that they look like."""
    for step in EXTEND_STEPS_PX:
        known, field = field, backend.empty(field.shape, "f4")
        terms = step, 1 / EXTEND_CONTRAST, EXTEND_TOLERANCE_PX, EXTEND_SHARE
        backend.run(extend, field.shape, known, images, *terms, field)
    return field


def both_directions(
    backend: Backend, field: Array, images: Array, gridded: Gridding, metres_per_pixel: float
) -> tuple[Array, Array]:
    """Heights and errors; a height with no error was not measured."""
    guesses, _ = gridded(extended(backend, field, images))
    single = backend.empty(field.shape, "f4")
    layers: list[Array] = []
    for view in (0, 1):
        backend.run(one_view, field.shape, field, view, single)
        layers += gridded(single)
    backend.run(reconcile, guesses.shape, *layers, guesses, AGREEMENT_PX * metres_per_pixel)
    return layers[0], layers[1]


def voters(cell_m: float) -> list[np.ndarray]:
    """What `voted` needs uploaded: the taps, their distances, and the network."""
    angles = np.arange(8) * np.pi / 4
    ring = np.column_stack([np.sin(angles), np.cos(angles)])
    taps = np.vstack([(0, 0), *(ring * max(radius / cell_m, 1) for radius in RINGS_M)])
    distances = np.r_[0, np.repeat(np.arange(len(RINGS_M)) + 1, len(ring))] / len(RINGS_M)
    return [np.rint(taps).astype(np.int32), distances.astype(np.float32), network("vote")]


def voted(
    backend: Backend, heights: Array, signs: Array, who: list[Array], cell_m: float, base: float
) -> Array:
    """`who` are the `voters`, and `base` is the pair's B/H."""
    if cell_m > LARGEST_CELL_M:
        return heights
    (_, *shape), (taps, *_) = heights.shape, who
    slopes, weights = backend.empty((*shape, 2), "f4"), backend.empty((taps.shape[0], *shape), "f4")
    backend.run(incline, heights.shape, heights, round(SLOPE_STRIDE_M / cell_m), slopes)
    backend.run(weigh, weights.shape, heights, slopes, signs, *who, base / (1 + base), weights)
    out = backend.empty(heights.shape, "f4")
    backend.run(elect, out.shape, heights, slopes, weights, taps, out)
    # Neighbouring cells share few voters, so their choices leave a ragged outline.
    for step in (max(round(OUTLINE_STEP_M / cell_m), 1), 1):
        out = backend.median(out, out, Median(step, inf, blend=OUTLINE_BLEND_M))
    return out

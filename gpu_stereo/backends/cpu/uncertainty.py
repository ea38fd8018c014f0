"""The stages of backends/portable/uncertainty.py for 8 cells at a time, in the same arithmetic.

Cells at the edge are left to those stages.
"""

from typing import Any

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.simd import (
    address_of,
    load,
    magnitude,
    maximum,
    minimum,
    shuffler,
    splat,
    store,
    true_bits,
    where,
)
from gpu_stereo.backends.portable.network import LEAST_BASE, SQUARINGS, UNITS
from gpu_stereo.backends.portable.uncertainty import (
    CLOSE,
    CURVATURE_PX,
    FAR,
    FEATURES,
    FILTER_MOVE,
    HOLE_PX,
    INTENSITY,
    LIKE_WEIGHT,
    MATCH_ERROR,
    MIDDLE,
    MOVE_PX,
    NEAR,
    confidence_features,
    estimate_error,
    spread_errors,
)
from gpu_stereo.jit import inlined, kernel

_SPAN = 16 * FEATURES
"""The features under 8 nodes."""
_even, _joined = shuffler(range(0, 16, 2)), shuffler(range(16))
_interleaved = shuffler(8 * feature + k for k in range(8) for feature in range(FEATURES))
_match_errors, _moves, _intensities = (
    shuffler(range(feature, _SPAN, 2 * FEATURES))
    for feature in (MATCH_ERROR, FILTER_MOVE, INTENSITY)
)
_left, _right = (shuffler(k + side >> 1 for k in range(8)) for side in (0, 1))


@inlined
def _eight(plane: np.ndarray, y: int, x: int) -> Any:
    return load(np.float32, 8, address_of(plane) + 4 * (y * plane.shape[2] + x))


@kernel
def features_rows(
    start: int,
    stop: int,
    heights: np.ndarray,
    unfiltered: np.ndarray,
    errors: np.ndarray,
    intensity: np.ndarray,
    gsd: float32,
    height_per_disparity: float32,
    out: np.ndarray,
) -> None:
    width, layers = heights.shape[2], (heights, unfiltered, errors, intensity)
    for y in range(start, stop):
        for x in range(0, width - 7, 8):
            error = _eight(errors, y, x) / (height_per_disparity * float32(HOLE_PX))
            move = magnitude(_eight(heights, y, x) - _eight(unfiltered, y, x)) / gsd
            doubts = _joined(minimum(error, 1), minimum(move / (move + MOVE_PX), 1))
            grey = _eight(intensity, y, x) / 255
            to = address_of(out) + 4 * FEATURES * (y * width + x)
            store(to, _interleaved(doubts, _joined(grey, grey)))
        for x in range(width & ~7, width):
            confidence_features(0, y, x, *layers, gsd, height_per_disparity, out)


@inlined
def _nodes(address: int) -> Any:
    return _even(load(np.float32, 8, address), load(np.float32, 8, address + 32))


@inlined
def _radii(ring: tuple[int, int], width: int) -> tuple[int, int, int, int]:
    """In cells of the flattened plane."""
    return ring[0], ring[0] * width, ring[1] * (width + 1), ring[1] * (width - 1)


@inlined
def _curvatures(centre: int, ring: tuple[int, int], width: int, limit: float32) -> tuple:
    own = _nodes(centre)
    concave = convex = total = splat(np.float32, 8, 0)
    for radius in _radii(ring, width):
        curvature = (_nodes(centre - 4 * radius) - own) + (_nodes(centre + 4 * radius) - own)
        curvature = where(curvature == curvature, curvature, 0)
        concave, convex = maximum(concave, curvature), maximum(convex, 0 - curvature)
        total = total + minimum(magnitude(curvature), limit)
    return concave / (concave + limit), convex / (convex + limit), total / (float32(4) * limit)


@inlined
def _around(centre: int, ring: tuple[int, int], width: int) -> tuple[Any, Any]:
    total = splat(np.float32, _SPAN, 0)
    for radius in _radii(ring, width):
        before, after = centre - 4 * FEATURES * radius, centre + 4 * FEATURES * radius
        total = total + (load(np.float32, _SPAN, before) + load(np.float32, _SPAN, after))
    return _match_errors(total, total) * 0.125, _moves(total, total) * 0.125


@inlined
def _predict(network: np.ndarray, inputs: tuple) -> Any:
    total = splat(np.float32, 8, 0)
    for unit in range(0, UNITS, 2):  # two sums at once keep the adder busy
        a = splat(np.float32, 8, network[len(inputs), unit])
        b = splat(np.float32, 8, network[len(inputs), unit + 1])
        for k in range(len(inputs)):
            a, b = a + inputs[k] * network[k, unit], b + inputs[k] * network[k, unit + 1]
        total = total + maximum(a, 0) * network[len(inputs) + 1, unit]
        total = total + maximum(b, 0) * network[len(inputs) + 1, unit + 1]
    value = maximum(total / (1 << SQUARINGS) + 1, LEAST_BASE)
    for _ in range(SQUARINGS):
        value = value * value
    return value


@kernel
def error_rows(
    start: int,
    stop: int,
    heights: np.ndarray,
    errors: np.ndarray,
    features: np.ndarray,
    network: np.ndarray,
    gsd: float32,
    height_per_disparity: float32,
    agreement: float32,
    out: np.ndarray,
) -> None:
    (_, height, width), columns = heights.shape, out.shape[2]
    given = heights, errors, features, network, gsd, height_per_disparity, agreement, out
    limit, margin = gsd * float32(CURVATURE_PX), max(FAR)
    steepness = splat(np.float32, 8, gsd / (gsd + height_per_disparity))
    unlike = splat(np.float32, 8, float32(1) - agreement)
    for row in range(start, stop):
        column = 0
        while column < columns:
            y, x = 2 * row, 2 * column
            if not (margin <= y < height - margin and margin <= x <= width - margin - 16):
                estimate_error(0, row, column, *given)
                column += 1
                continue
            at, to = 4 * (y * width + x), address_of(out) + 4 * (row * columns + column)
            centre, described = address_of(heights) + at, address_of(features) + FEATURES * at
            error = own = _nodes(centre)
            if true_bits(own == own):
                cell = load(np.float32, _SPAN, described)
                inputs = (
                    *_curvatures(centre, CLOSE, width, limit),
                    *_curvatures(centre, MIDDLE, width, limit),
                    *_curvatures(centre, FAR, width, limit),
                    *(_match_errors(cell, cell), _intensities(cell, cell), steepness),
                    *_around(described, NEAR, width),
                    *_around(described, MIDDLE, width),
                    unlike,
                )
                error, matched = _predict(network, inputs) * gsd, _nodes(address_of(errors) + at)
                error = where(matched == matched, error, 0 - error)
            store(to, where(own == own, error, np.nan))
            column += 8


@kernel
def spread_rows(
    start: int,
    stop: int,
    heights: np.ndarray,
    errors: np.ndarray,
    nodes: np.ndarray,
    lone: float32,
    out: np.ndarray,
) -> None:
    _, height, width = heights.shape
    inner = max(width - 8, 0) & ~7  # the nodes of these cells lie in a whole vector
    for y in range(start, stop):
        for x in range(0, inner, 8):
            own, matched = _eight(heights, y, x), _eight(errors, y, x)
            total = weights = splat(np.float32, 8, 0)
            for j in range(2):
                line = _eight(nodes, min(y + j >> 1, nodes.shape[1] - 1), x >> 1)
                for node in (_left(line, line), _right(line, line)):
                    unlike = (node > 0) ^ (matched == matched)
                    weight = where(unlike, splat(np.float32, 8, 1), LIKE_WEIGHT)
                    total = total + where(node == node, weight * magnitude(node), 0)
                    weights = weights + where(node == node, weight, 0)
            error, to = where(weights > 0, total / weights, lone), address_of(out[0, y]) + 4 * x
            error = where(matched == matched, error, 0 - error)
            store(to, own)
            store(to + 4 * height * width, where(own == own, error, np.nan))
        for x in range(inner, width):
            spread_errors(0, y, x, heights, errors, nodes, lone, out)

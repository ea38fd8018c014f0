"""A weighted mode filter on heights, whose weights a small network predicts.

A matching window spreads a roof over the shadow beside it, and makes a ramp of a low wall. The
network recognises such cells by their heights and confidence features, and gives the most weight to
the neighbours that are likely to lie on the true surface. Unlike a mean, the mode is always one of
the surfaces that meet at the cell.

`taps` is (tap, 2) of the neighbours' rows and columns, with the cell itself first.
"""

import numpy as np
from numpy import float32

from gpu_stereo.backends.arrays import Array, Float32_1D, Float32_2D, Float32_3D, Int32_2D, Real
from gpu_stereo.backends.portable.decorators import portable, stage
from gpu_stereo.backends.portable.network import predict, softsign
from gpu_stereo.backends.portable.uncertainty import FEATURES, FILTER_MOVE, INTENSITY, MATCH_ERROR

TOLERANCE_M = 1.0
STOREY_M, CURVATURE_M, CONTRAST = 6.0, 2.0, 0.08
"""Differences at which an input is half of its most."""
CELL_DISTANCE_M = 0.02
"""Among nodes of like height, the nearest is followed."""
MAJORITY, LEAST_SHARE = 0.45, 0.02
"""Of all the weight: a height with the first wins at once, and a candidate needs the second."""


@portable
def clamped(heights: Array, y: int, x: int) -> tuple[np.uint32, np.uint32]:
    _, rows, columns = heights.shape
    return np.uint32(min(max(y, 0), rows - 1)), np.uint32(min(max(x, 0), columns - 1))


@portable
def _slope(heights: Array, y: int, x: int, dy: int, dx: int) -> Real:
    """The gentlest of four strides, if all go one way, as on a hillside and not at a wall."""
    low, high, zero = float32(np.inf), float32(-np.inf), float32(0)
    for k in range(-2, 2):
        j, i = clamped(heights, y + k * dy, x + k * dx)
        v, u = clamped(heights, y + (k + 1) * dy, x + (k + 1) * dx)
        rise = heights[0, v, u] - heights[0, j, i]
        rise = rise if rise == rise else zero
        low, high = min(low, rise), max(high, rise)
    return (max(low, zero) + min(high, zero)) / float32(dy + dx)


@stage
def local_slope(z: int, y: int, x: int, heights: Float32_3D, stride: int, out: Float32_3D) -> None:
    """`out` is (row, column, 2): the rise for each row and for each column."""
    out[y, x, 0], out[y, x, 1] = _slope(heights, y, x, stride, 0), _slope(heights, y, x, 0, stride)


@portable
def tilt(slopes: Array, y: int, x: int, dy: int, dx: int) -> Real:
    return slopes[y, x, 0] * float32(dy) + slopes[y, x, 1] * float32(dx)


@portable
def _rise(heights: Array, slopes: Array, y: int, x: int, dy: int, dx: int) -> Real:
    """Of a tap over the plane through the cell; NaN outside."""
    j, i = clamped(heights, y + dy, x + dx)
    plane = tilt(slopes, y, x, dy, dx)
    inside = j == y + dy and i == x + dx
    return (heights[0, j, i] - heights[0, y, x]) - plane if inside else float32(np.nan)


@stage
def neighbour_weights(
    tap: int,
    y: int,
    x: int,
    heights: Float32_3D,
    slopes: Float32_3D,
    features: Float32_3D,
    taps: Int32_2D,
    distances: Float32_1D,
    network: Float32_2D,
    base_to_height: Real,
    out: Float32_3D,
) -> None:
    """`distances` tells the ring of each tap, and `base_to_height` how wide the pair is."""
    dy, dx = taps[tap, 0], taps[tap, 1]
    rise, out[tap, y, x] = _rise(heights, slopes, y, x, dy, dx), 0
    if rise != rise:
        return
    curvature = rise + _rise(heights, slopes, y, x, -dy, -dx)
    curvature = abs(softsign(curvature, CURVATURE_M)) if curvature == curvature else float32(0)
    j, i = clamped(heights, y + dy, x + dx)
    small, large = softsign(rise, TOLERANCE_M), softsign(rise, STOREY_M)
    inputs = (
        *(small, abs(small), large, abs(large), curvature),
        abs(softsign(features[j, i, INTENSITY] - features[y, x, INTENSITY], CONTRAST)),
        *(features[j, i, MATCH_ERROR], features[j, i, FILTER_MOVE], features[j, i, INTENSITY]),
        *(features[y, x, MATCH_ERROR], features[y, x, FILTER_MOVE], features[y, x, INTENSITY]),
        *(distances[tap], base_to_height),
    )
    out[tap, y, x] = predict(network, inputs)


@portable
def _support(
    heights: Array,
    slopes: Array,
    weights: Array,
    taps: Array,
    y: int,
    x: int,
    rise: Real,
) -> tuple[Real, Real]:
    """The weight of the neighbours near a height difference, and their mean."""
    support = moment = float32(0)
    for tap in range(len(taps)):
        apart = _rise(heights, slopes, y, x, taps[tap, 0], taps[tap, 1]) - rise
        vote = weights[tap, y, x] * (float32(1) - apart * apart * float32(TOLERANCE_M**-2))
        if vote > float32(0):
            support, moment = support + vote, moment + vote * apart
    return support, rise + moment / support


@stage
def weighted_mode(
    z: int,
    y: int,
    x: int,
    heights: Float32_3D,
    slopes: Float32_3D,
    weights: Float32_3D,
    taps: Int32_2D,
    out: Float32_3D,
) -> None:
    """Holes stay holes."""
    best: Real = float32(0)
    total = move = best
    for tap in range(len(taps)):
        total += weights[tap, y, x]
    for tap in range(len(taps)):
        if best >= float32(MAJORITY) * total:
            break
        if tap == 0 or weights[tap, y, x] > float32(LEAST_SHARE) * total:
            rise = _rise(heights, slopes, y, x, taps[tap, 0], taps[tap, 1])
            support, mean = _support(heights, slopes, weights, taps, y, x, rise)
            if support > best:
                best, move = support, mean
    out[0, y, x] = heights[0, y, x] + move


@stage
def sample_nodes(
    z: int,
    y: int,
    x: int,
    heights: Float32_3D,
    features: Float32_3D,
    step: int,
    node_heights: Float32_3D,
    node_features: Float32_3D,
) -> None:
    """Every `step`-th cell. Surfaces are wide, so their modes need be found only there."""
    node_heights[0, y, x] = heights[0, step * y, step * x]
    for feature in range(FEATURES):
        node_features[y, x, feature] = features[step * y, step * x, feature]


@stage
def follow_nodes(
    z: int,
    y: int,
    x: int,
    heights: Float32_3D,
    nodes: Float32_3D,
    modes: Float32_3D,
    slopes: Float32_3D,
    steep: Real,
    step: int,
    strength: Real,
    out: Float32_3D,
) -> None:
    """A cell follows that of the four nodes around it whose height is the most like its own.

    If the node has changed surface, the cell joins it there. Else it takes `strength` of the
    node's move, and so keeps its own detail. Both fade out towards a slope of `steep`, where
    what looks like a wall or a bump is rock.
    """
    own, (top, left) = (
        heights[0, y, x],
        (np.uint32(y) // np.uint32(step), np.uint32(x) // np.uint32(step)),
    )
    least, node, mode, slope = float32(np.inf), own, own, float32(0)
    for j in range(2):
        for i in range(2):
            v, u = clamped(nodes, np.int64(top) + j, np.int64(left) + i)  # type: ignore[arg-type]
            cells = abs(y - step * np.int64(v)) + abs(x - step * np.int64(u))
            unlike = abs(nodes[0, v, u] - own) + float32(CELL_DISTANCE_M) * float32(cells)
            if unlike < least:
                least, node, mode = unlike, nodes[0, v, u], modes[0, v, u]
                slope = abs(slopes[v, u, 0]) + abs(slopes[v, u, 1])
    moved = abs(mode - node) > float32(TOLERANCE_M) and slope < steep
    share = strength * max(float32(1) - slope / steep, float32(0))
    out[0, y, x] = mode if moved else own + share * (mode - node)

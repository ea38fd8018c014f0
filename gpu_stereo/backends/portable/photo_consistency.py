"""What a pair's images say about the candidate heights of candidates.py.

A level patch at each height is projected into both images. A view counts only as far as the
surface around lets it see the patch. See projection.py for `cubics`.
"""

import math
from typing import Any

import numpy as np
from numpy import float32

from gpu_stereo.backends.arrays import Array, Float32_2D, Float32_3D, Float32_4D, Int32_2D, Real
from gpu_stereo.backends.portable.candidates import (
    CANDIDATES,
    CORRELATION,
    DIFFERENCE,
    DISSENT,
    HIDING,
    LEAST_LIKE,
    LIKE,
    LIKE_SHARE,
    RING,
    SEEN,
    SEEN_ONCE,
    TEXTURE,
    VOTES,
)
from gpu_stereo.backends.portable.decorators import NAN, portable, stage
from gpu_stereo.backends.portable.mode_filter import TOLERANCE_M, clamped
from gpu_stereo.backends.portable.network import softsign
from gpu_stereo.backends.portable.projection import position
from gpu_stereo.backends.portable.resample import blend
from gpu_stereo.backends.portable.uncertainty import MATCH_ERROR
from gpu_stereo.geometry.lattice import SPACING

VIEW = 10
(
    COLUMN, ROW, COLUMN_ACROSS, ROW_ACROSS, COLUMN_DOWN, ROW_DOWN, COLUMN_UP, ROW_UP,
    HORIZON, CEILING,
) = range(VIEW)  # fmt: skip
"""A node's place in an image, and how that moves for each node and each metre. Below its horizon
the node is hidden, and above its ceiling it would hide ground that was matched."""
RAY_STEPS, FIRST_NODES, GROWTH, LEAST_STRIDE = 13, 1.5, 1.2, 0.8
FADE_M, HIDING_M = 2.0, 3.0
CONTRAST, RELATIVE_CONTRAST, NOISE, STRONG = 6.0, 0.12, 2.0, 25.0
"""In grey levels of the images, stretched to 255."""


@stage
def view_nodes(
    z: int,
    y: int,
    x: int,
    nodes: Float32_3D,
    features: Float32_3D,
    candidates: Float32_3D,
    step: int,
    cubics: Float32_4D,
    halvings: int,
    middle: Real,
    half: Real,
    out: Float32_3D,
) -> None:
    """`out` is (row, column, VIEW). Settled nodes are left out."""
    if candidates[y, x, 1] != candidates[y, x, 1]:
        return
    column, row = position(cubics, halvings, step * y, step * x, (nodes[0, y, x] - middle) / half)
    j, i = (step * y << halvings) // SPACING, (step * x << halvings) // SPACING
    scale = float32(step << halvings) / float32(SPACING)
    a = (cubics[j, i + 1, 0, 0] - cubics[j, i, 0, 0]) * scale
    b = (cubics[j, i + 1, 1, 0] - cubics[j, i, 1, 0]) * scale
    c = (cubics[j + 1, i, 0, 0] - cubics[j, i, 0, 0]) * scale
    d = (cubics[j + 1, i, 1, 0] - cubics[j, i, 1, 0]) * scale
    p, q = cubics[j, i, 0, 1] / half, cubics[j, i, 1, 1] / half
    across, down = (c * q - d * p) / (a * d - b * c), (b * p - a * q) / (a * d - b * c)
    rise = float32(1) / float32(math.sqrt(across * across + down * down + float32(1e-6)))
    horizon, ceiling, reach = float32(-np.inf), float32(np.inf), float32(FIRST_NODES)
    for _ in range(RAY_STEPS):
        up = reach * rise
        dy = int(math.floor(up * down + float32(0.5)))  # noqa: RUF046
        dx = int(math.floor(up * across + float32(0.5)))  # noqa: RUF046
        v, u = clamped(nodes, y + dy, x + dx)
        if nodes[0, v, u] - up > horizon:
            horizon = nodes[0, v, u] - up
        v, u = clamped(nodes, y - dy, x - dx)
        if nodes[0, v, u] + up < ceiling and features[v, u, MATCH_ERROR] < float32(1):
            ceiling = nodes[0, v, u] + up
        reach = reach * float32(GROWTH) + float32(LEAST_STRIDE)
    out[y, x, COLUMN], out[y, x, ROW], out[y, x, COLUMN_UP], out[y, x, ROW_UP] = column, row, p, q
    out[y, x, COLUMN_ACROSS], out[y, x, ROW_ACROSS] = a, b
    out[y, x, COLUMN_DOWN], out[y, x, ROW_DOWN] = c, d
    out[y, x, HORIZON], out[y, x, CEILING] = horizon, ceiling


@portable
def _grey(seen: tuple, y: int, x: int, dy: int, dx: int, rise: Real) -> Real:
    """Bilinear, at a neighbour that lies `rise` above the node."""
    image, low, gain, view = seen
    column = view[y, x, COLUMN] + view[y, x, COLUMN_UP] * rise
    column += view[y, x, COLUMN_ACROSS] * float32(dx) + view[y, x, COLUMN_DOWN] * float32(dy)
    row = view[y, x, ROW] + view[y, x, ROW_UP] * rise
    row += view[y, x, ROW_ACROSS] * float32(dx) + view[y, x, ROW_DOWN] * float32(dy)
    height, width = image.shape
    if not (float32(0) <= column < float32(width - 1) and float32(0) <= row < float32(height - 1)):
        return NAN
    i, j, one = np.uint32(column), np.uint32(row), np.uint32(1)
    top = blend(image[j, i], image[j, i + one], column - float32(i))
    bottom = blend(image[j + one, i], image[j + one, i + one], column - float32(i))
    return (blend(top, bottom, row - float32(j)) - low) * gain


@portable
def _likeness(change: Real, own: Any) -> Real:
    contrast = float32(CONTRAST) + float32(RELATIVE_CONTRAST) * abs(own)
    return contrast * contrast / (contrast * contrast + change * change)


@portable
def _visibility(view: Array, y: int, x: int, height: Real) -> Real:
    depth = (view[y, x, HORIZON] - height) / float32(FADE_M)
    return min(max(float32(1) - depth, float32(0)), float32(1))


@stage
def add_pair_evidence(
    z: int,
    y: int,
    x: int,
    nodes: Float32_3D,
    candidates: Float32_3D,
    taps: Int32_2D,
    layers: Float32_4D,
    pair: int,
    step: int,
    left_image: Float32_2D,
    left_low: Real,
    left_gain: Real,
    left_view: Float32_3D,
    right_image: Float32_2D,
    right_low: Real,
    right_gain: Real,
    right_view: Float32_3D,
    evidence: Float32_4D,
) -> None:
    """`layers` has the pairs' own heights, from `stack`.

    Photo-consistency alone is weak across seasons. So each image is also asked whether the patch's
    centre looks like the neighbours that lie at its height, which needs no second image.
    """
    if candidates[y, x, 1] != candidates[y, x, 1]:
        return
    left = left_image, left_low, left_gain, left_view
    right = right_image, right_low, right_gain, right_view
    zero, half, each = float32(0), float32(0.5), float32(0.5 / RING)
    for k in range(CANDIDATES):
        height = candidates[y, x, k]
        if height != height:
            break
        rise = height - nodes[0, y, x]
        own_a, own_b = _grey(left, y, x, 0, 0, rise), _grey(right, y, x, 0, 0, rise)
        sum_a = sum_b = aa = bb = ab = level = like_a = like_b = all_a = all_b = zero
        for tap in range(2 * RING):
            dy, dx = taps[tap, 0], taps[tap, 1]
            a, b = _grey(left, y, x, dy, dx, rise) - own_a, _grey(right, y, x, dy, dx, rise) - own_b
            sum_a, sum_b, aa, bb, ab = sum_a + a, sum_b + b, aa + a * a, bb + b * b, ab + a * b
            j, i = clamped(nodes, y + dy, x + dx)
            on = float32(abs(nodes[0, j, i] - height) < float32(TOLERANCE_M))
            a, b = _likeness(a, own_a), _likeness(b, own_b)
            level, like_a, like_b = level + on, like_a + on * a, like_b + on * b
            all_a, all_b = all_a + a, all_b + b
        if ab != ab:
            continue
        sees_a, sees_b = _visibility(left_view, y, x, height), _visibility(right_view, y, x, height)
        both, ceiling = sees_a * sees_b, min(left_view[y, x, CEILING], right_view[y, x, CEILING])
        spread_a = float32(
            math.sqrt(max(aa - sum_a * sum_a * each, zero) * each + float32(NOISE**2))
        )
        spread_b = float32(
            math.sqrt(max(bb - sum_b * sum_b * each, zero) * each + float32(NOISE**2))
        )
        evidence[y, x, k, SEEN] += both
        evidence[y, x, k, SEEN_ONCE] += max(sees_a, sees_b)
        evidence[y, x, k, HIDING] += softsign(max(height - ceiling, zero), HIDING_M)
        evidence[y, x, k, TEXTURE] += softsign(spread_a + spread_b, STRONG)
        evidence[y, x, k, LIKE] += half * (sees_a * like_a + sees_b * like_b) / (level + half)
        evidence[y, x, k, LEAST_LIKE] += min(like_a, like_b) / (level + half)
        shares = sees_a * like_a / (all_a + half) + sees_b * like_b / (all_b + half)
        evidence[y, x, k, LIKE_SHARE] += half * shares
        covariance = (ab - sum_a * sum_b * each) * each
        evidence[y, x, k, CORRELATION] += both * covariance / (spread_a * spread_b)
        evidence[y, x, k, DIFFERENCE] += both * softsign(abs(own_a - own_b), STRONG)
        if layers[pair, 1, step * y, step * x] > zero:
            agrees = abs(layers[pair, 0, step * y, step * x] - height) < float32(TOLERANCE_M)
            evidence[y, x, k, VOTES if agrees else DISSENT] += both

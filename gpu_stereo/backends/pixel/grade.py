"""Each cell's expected error, from what lies around it.

A network weighs the signs: weak or missing matches, heights that the medians had to move, shadow,
and bends that no slope explains, as beside a wall, where a cell may belong to either side.
"""

import numpy as np
from numpy import float32

from gpu_stereo.backends.pixel.network import respond, squashed
from gpu_stereo.backends.pixel.shared import NAN, shared

SIGNS = 3
"""Of a cell, each from 0 to 1: its matching error, the medians' move, and its brightness."""
HOLE_PX = 3.0
"""The matching error that a filled cell stands for."""
MOVE_PX, BEND_PX = 3.0, 12.0
"""Heights, in pixels on the ground, at which these signs are half of their most."""
NEAR, CLOSE, MIDDLE, FAR = (2, 1), (4, 3), (8, 6), (22, 16)
"""Rings of 8 cells: their distances along the axes, and along both on the diagonals."""


@shared
def unrest(
    z: int,
    y: int,
    x: int,
    heights: np.ndarray,
    raw: np.ndarray,
    errors: np.ndarray,
    shades: np.ndarray,
    pixel: float32,
    metres_per_pixel: float32,
    out: np.ndarray,
) -> None:
    """`out` is (row, column, SIGNS)."""
    error = errors[0, y, x] / (metres_per_pixel * float32(HOLE_PX))
    move = squashed(abs(heights[0, y, x] - raw[0, y, x]) / pixel, MOVE_PX)
    out[y, x, 0] = error if error < float32(1) else float32(1)
    out[y, x, 1] = move if move < float32(1) else float32(1)
    out[y, x, 2] = shades[0, y, x] / float32(255)


@shared
def _ends(y: int, x: int, dy: int, dx: int) -> tuple:
    return np.uint32(y - dy), np.uint32(x - dx), np.uint32(y + dy), np.uint32(x + dx)


@shared
def _diameters(shape: tuple[int, ...], y: int, x: int, ring: tuple[int, int]) -> tuple:
    """Four of (row, column, opposite row, opposite column). The ring shrinks at the edge."""
    room = min(min(y, shape[1] - 1 - y), min(x, shape[2] - 1 - x))
    a, b = min(ring[0], room), min(ring[1], room)
    along = _ends(y, x, 0, a), _ends(y, x, a, 0)
    return along[0], along[1], _ends(y, x, b, b), _ends(y, x, b, -b)


@shared
def _bends(
    heights: np.ndarray, y: int, x: int, ring: tuple[int, int], pixel: float32
) -> tuple[float32, float32, float32]:
    """The deepest hollow, the highest hump, and the mean of either, up to a limit."""
    own, limit = heights[0, y, x], pixel * float32(BEND_PX)
    hollow = hump = total = float32(0)
    diameters = _diameters(heights.shape, y, x, ring)
    for k in range(4):
        j, i, v, u = diameters[k]
        bend = (heights[0, j, i] - own) + (heights[0, v, u] - own)
        bend = bend if bend == bend else float32(0)
        hollow, hump, total = max(hollow, bend), max(hump, -bend), total + min(abs(bend), limit)
    return hollow / (limit + hollow), hump / (limit + hump), total / (float32(4) * limit)


@shared
def _around(
    signs: np.ndarray, shape: tuple[int, ...], y: int, x: int, ring: tuple[int, int], sign: int
) -> float32:
    total, diameters = float32(0), _diameters(shape, y, x, ring)
    for k in range(4):
        j, i, v, u = diameters[k]
        total += signs[j, i, sign] + signs[v, u, sign]
    return total * float32(0.125)


@shared
def grade(
    z: int,
    y: int,
    x: int,
    heights: np.ndarray,
    errors: np.ndarray,
    signs: np.ndarray,
    network: np.ndarray,
    pixel: float32,
    metres_per_pixel: float32,
    out: np.ndarray,
) -> None:
    """`out` is the height, and its expected error: positive if it was measured, else negative."""
    own, shape = heights[0, y, x], heights.shape
    out[0, y, x], out[1, y, x] = own, NAN
    if own != own:
        return
    a, b, c = _bends(heights, y, x, CLOSE, pixel)
    d, e, f = _bends(heights, y, x, MIDDLE, pixel)
    g, h, i = _bends(heights, y, x, FAR, pixel)
    inputs = (
        *(a, b, c, d, e, f, g, h, i),
        *(signs[y, x, 0], signs[y, x, 2], pixel / (pixel + metres_per_pixel)),
        *(_around(signs, shape, y, x, NEAR, 0), _around(signs, shape, y, x, NEAR, 1)),
        *(_around(signs, shape, y, x, MIDDLE, 0), _around(signs, shape, y, x, MIDDLE, 1)),
    )
    error = pixel * respond(network, inputs)
    out[1, y, x] = error if errors[0, y, x] == errors[0, y, x] else -error

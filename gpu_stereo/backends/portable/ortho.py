"""A true orthoimage: each cell takes an image's brightness only if no higher ground hides it.

`slopes` is (2, node row, node column): the cells across and down that a ray passes for each metre
of height, at nodes 2 ** `shift` cells apart. `heights` is the first plane of its array.
"""

import math

import numpy as np
from numpy import float32

from gpu_stereo.backends.arrays import (
    Array,
    Float32_2D,
    Float32_3D,
    Float32_4D,
    Real,
    Uint8_2D,
)
from gpu_stereo.backends.portable.decorators import portable, stage
from gpu_stereo.backends.portable.projection import brightness, position

SQUARE_BITS = 4
SQUARE = 1 << SQUARE_BITS
"""The side, in cells, of the squares whose highest cells tell a ray where to stop."""


@stage
def square_extremes(z: int, y: int, x: int, heights: Float32_3D, out: Float32_3D) -> None:
    """The lowest and the highest height of each square."""
    low, high = float32(np.inf), float32(-np.inf)
    for j in range(SQUARE * y, min(SQUARE * (y + 1), heights.shape[1])):
        for i in range(SQUARE * x, min(SQUARE * (x + 1), heights.shape[2])):
            value = heights[0, np.uint32(j), np.uint32(i)]
            low, high = value if value < low else low, value if value > high else high
    out[0, y, x], out[1, y, x] = low, high


@portable
def ray_step(slopes: Array, shift: int, y: int, x: int) -> tuple[Real, Real, Real]:
    """The step across, down and up that takes a ray one cell on."""
    across, down = slopes[0, y >> shift, x >> shift], slopes[1, y >> shift, x >> shift]
    up = float32(1) / max(max(abs(across), abs(down)), float32(1e-6))
    return across * up, down * up, up


@stage
def ray_ceilings(
    z: int, y: int, x: int, extremes: Float32_3D, slopes: Float32_3D, shift: int, out: Float32_2D
) -> None:
    """The highest ground that could block a ray from each square."""
    out[y, x] = ray_ceiling(extremes, slopes, shift, y, x, float32(np.inf))


@portable
def ray_ceiling(extremes: Array, slopes: Array, shift: int, y: int, x: int, summit: Real) -> Real:
    """No ground is higher than `summit`, so the search ends when the ray is."""
    _, rows, columns = extremes.shape
    across, down, up = ray_step(slopes, shift, SQUARE * y, SQUARE * x)
    floor, ceiling = extremes[0, y, x], float32(-np.inf)
    for k in range(max(rows, columns) if floor < float32(np.inf) else 0):
        u = np.int32(math.floor(float32(x) + float32(k) * across + float32(0.5)))
        v = np.int32(math.floor(float32(y) + float32(k) * down + float32(0.5)))
        ray = floor + float32((k - 2) * SQUARE) * up
        if ray >= summit or not (-1 <= u <= columns and -1 <= v <= rows):
            break
        for j in range(-1, 2):
            for i in range(-1, 2):
                row, column = min(max(v + j, 0), rows - 1), min(max(u + i, 0), columns - 1)
                top = extremes[1, np.uint32(row), np.uint32(column)]  # type: ignore[arg-type]
                ceiling = top if top > max(ceiling, ray) else ceiling
    return ceiling


@portable
def _occluder_distance(
    heights: Array, slopes: Array, shift: int, ceilings: Array, clearance: Real, y: int, x: int
) -> int:
    """The cells along a cell's ray to the ground that blocks it; 0 if none does."""
    across, down, up = ray_step(slopes, shift, y, x)
    ceiling, ray = ceilings[y >> SQUARE_BITS, x >> SQUARE_BITS], heights[0, y, x] + clearance
    column, row, distance = float32(x) + float32(0.5), float32(y) + float32(0.5), 0
    columns, rows = float32(heights.shape[2]), float32(heights.shape[1])
    while True:
        ray, column, row, distance = ray + up, column + across, row + down, distance + 1
        if not (ray < ceiling and float32(0) <= column < columns and float32(0) <= row < rows):
            return 0
        if heights[0, np.uint32(row), np.uint32(column)] > ray:
            return distance


@stage
def hidden_cells(
    z: int,
    y: int,
    x: int,
    heights: Float32_3D,
    slopes: Float32_3D,
    shift: int,
    ceilings: Float32_2D,
    clearance: Real,
    left: int,
    top: int,
    out: Uint8_2D,
) -> None:
    """Whether the cells from (`left`, `top`) on are hidden by over `clearance` metres."""
    out[y, x] = (
        _occluder_distance(heights, slopes, shift, ceilings, clearance, top + y, left + x) > 0
    )


@stage
def orthorectify(
    z: int,
    y: int,
    x: int,
    heights: Float32_3D,
    slopes: Float32_3D,
    shift: int,
    ceilings: Float32_2D,
    clearance: Real,
    image: Float32_2D,
    cubics: Float32_4D,
    halvings: int,
    middle: Real,
    half: Real,
    taps: int,
    gain: Real,
    offset: Real,
    reach: int,
    far_occlusions: Uint8_2D,
    hidden: Uint8_2D,
    out: Float32_3D,
) -> None:
    """Fills the cells of `out` that no earlier image showed.

    A square of `far_occlusions` is set if something over `reach` cells away hides a cell of it.
    A cell of `hidden` is set if the image has data for it, but shows something in front of it.
    """
    height = heights[0, y, x]
    if height != height or out[0, y, x] == out[0, y, x]:
        return
    column, row = position(cubics, halvings, y, x, (height - middle) / half)
    value, rays = (
        brightness(image, column, row, taps),
        (heights, slopes, shift, ceilings, clearance),
    )
    keep_if_seen(value * gain + offset, rays, y, x, reach, far_occlusions, hidden, out)


@portable
def keep_if_seen(
    value: Real,
    rays: tuple,
    y: int,
    x: int,
    reach: int,
    far_occlusions: Array,
    hidden: Array,
    out: Array,
) -> None:
    distance = _occluder_distance(rays[0], rays[1], rays[2], rays[3], rays[4], y, x)
    if distance > reach:
        far_occlusions[y >> SQUARE_BITS, x >> SQUARE_BITS] = 1
    if distance == 0:
        out[0, y, x] = value
    elif value == value:
        hidden[y, x] = 1

"""Each cell's expected error, from what lies around it.

Three signs multiply: weak or missing matches, heights that the medians had to move, and bends that
no slope explains, as beside a wall, where a cell may belong to either side.
"""

import numpy as np
from numpy import float32

from gpu_stereo.backends.pixel.shared import NAN, shared

TAPS, REACH = ((0, 3), (3, 0), (2, 2), (2, -2), (4, 9), (9, -4)), 9
"""(dy, dx), each with its opposite. Within REACH of the edge, a cell has only itself."""
HOLE_PX = 3.0
"""The matching error that a filled cell stands for."""
MOVE_LIMIT, BEND_LIMIT = 9.0, 14.0
"""In pixels on the ground: a higher wall is no more doubtful."""
MATCH_SHARE, DOUBT_SHARE = 0.25, 0.35


@shared
def unrest(
    z: int,
    y: int,
    x: int,
    heights: np.ndarray,
    raw: np.ndarray,
    errors: np.ndarray,
    pixel: float32,
    metres_per_pixel: float32,
    out: np.ndarray,
) -> None:
    """`out` is (row, column, 2): the matching error and the medians' move, both in pixels."""
    error = errors[0, y, x] / metres_per_pixel
    move = abs(heights[0, y, x] - raw[0, y, x]) / pixel
    out[y, x, 0] = error if error < float32(HOLE_PX) else float32(HOLE_PX)
    out[y, x, 1] = move if move < float32(MOVE_LIMIT) else float32(MOVE_LIMIT)


@shared
def grade(
    z: int,
    y: int,
    x: int,
    heights: np.ndarray,
    errors: np.ndarray,
    signs: np.ndarray,
    pixel: float32,
    metres_per_pixel: float32,
    out: np.ndarray,
) -> None:
    """`out` is the height, and its expected error: positive if it was measured, else negative."""
    _, rows, columns = heights.shape
    own, one = heights[0, y, x], float32(1)
    out[0, y, x], out[1, y, x] = own, NAN
    if own != own:
        return
    match, move, bends = signs[y, x, 0], signs[y, x, 1], float32(0)
    limit = float32(BEND_LIMIT) * pixel
    if REACH <= y < rows - REACH and REACH <= x < columns - REACH:
        for tap in range(len(TAPS)):
            dy, dx = TAPS[tap]
            above, below = np.uint64(y - dy), np.uint64(y + dy)
            left, right = np.uint64(x - dx), np.uint64(x + dx)
            bend = abs((heights[0, above, left] - own) + (heights[0, below, right] - own))
            bends += bend if bend < limit else limit
            match += signs[above, left, 0] + signs[below, right, 0]
            move += signs[above, left, 1] + signs[below, right, 1]
        match, move = match / float32(2 * len(TAPS) + 1), move / float32(2 * len(TAPS) + 1)
    doubt = (one + move) * (pixel + bends / float32(len(TAPS)))
    error = match * (float32(MATCH_SHARE) * metres_per_pixel + float32(DOUBT_SHARE) * doubt)
    out[1, y, x] = error if errors[0, y, x] == errors[0, y, x] else -error

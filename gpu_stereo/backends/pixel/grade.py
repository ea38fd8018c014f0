"""Each cell's expected error, from what lies around it.

Three signs multiply: weak or missing matches, heights that the medians had to move, and bends that
no slope explains, as beside a wall, where a cell may belong to either side.
"""

import math

import numpy as np
from numpy import float32

from gpu_stereo.backends.pixel.shared import NAN, shared

NEAR, FAR, REACH = ((0, 2), (2, 0), (1, 1), (1, -1)), ((0, 10), (10, 0), (7, 7), (7, -7)), 10
"""(dy, dx), each with its opposite. Within REACH of the edge, a cell has only itself."""
HOLE_PX = 3.0
"""The matching error that a filled cell stands for."""
MOVE_LIMIT = 9.0
"""In pixels on the ground."""
MATCH_FLOOR, FLOOR, MATCH_SHARE, DOUBT_SHARE = 0.5, 0.7, 0.1, 0.3
"""Fitted to lidar."""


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
    own = heights[0, y, x]
    out[0, y, x], out[1, y, x] = own, NAN
    if own != own:
        return
    match, move, bend = signs[y, x, 0], signs[y, x, 1], float32(0)
    if REACH <= y < rows - REACH and REACH <= x < columns - REACH:
        for tap in range(len(NEAR)):
            for dy, dx in (NEAR[tap], (-NEAR[tap][0], -NEAR[tap][1])):
                match += signs[np.uint64(y + dy), np.uint64(x + dx), 0]
                move += signs[np.uint64(y + dy), np.uint64(x + dx), 1]
            dy, dx = FAR[tap]
            before = heights[0, np.uint64(y - dy), np.uint64(x - dx)] - own
            here = abs(before + (heights[0, np.uint64(y + dy), np.uint64(x + dx)] - own))
            bend = here if here > bend else bend
        match, move = match / float32(2 * len(NEAR) + 1), move / float32(2 * len(NEAR) + 1)
    doubt = (float32(FLOOR) + move) * math.sqrt(pixel * (float32(FLOOR) * pixel + bend))
    match += float32(MATCH_FLOOR)
    error = match * (float32(MATCH_SHARE) * metres_per_pixel + float32(DOUBT_SHARE) * doubt)
    out[1, y, x] = error if errors[0, y, x] == errors[0, y, x] else -error

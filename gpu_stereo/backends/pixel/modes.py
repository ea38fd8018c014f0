"""Filters that take the commonest value among 5 x 5 pixels, `step` apart.

A median leaves the ramp that a matching window makes of a wall, and a ramp is wrong all along. The
mode is always one of the surfaces that meet there. The inner 3 x 3 pixels are the candidates.
"""

import numpy as np
from numpy import float32

from gpu_stereo.backends.pixel.shared import shared

CANDIDATES = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1))
MAJORITY = 0.6
"""The first candidate with this share of the weight wins at once."""
LEAST_LIKENESS = 0.03


@shared
def _tap(planes: np.ndarray, view: int, y: int, x: int) -> float32:
    _, height, width = planes.shape
    return planes[view, np.uint32(min(max(y, 0), height - 1)), np.uint32(min(max(x, 0), width - 1))]


@shared
def _vote(
    field: np.ndarray,
    images: np.ndarray,
    place: tuple[int, int, int, int],
    plane: tuple[float32, float32, float32],
    fade: float32,
    tolerance: float32,
) -> tuple[float32, float32]:
    """The share of the weight that lies on a `plane` (value, slopes), and its mean value."""
    view, y, x, step = place
    one, sharpness = float32(1), float32(1) / (tolerance * tolerance)
    total = support = moment = float32(0)
    for j in range(-2, 3):
        for i in range(-2, 3):
            weight = float32(9 - i * i - j * j)
            if fade > float32(0):
                change = abs(_tap(images, view, y + j * step, x + i * step) - images[view, y, x])
                like = one - change * fade
                weight *= like if like > float32(LEAST_LIKENESS) else float32(LEAST_LIKENESS)
            expected = plane[0] + (plane[1] * float32(i) + plane[2] * float32(j))
            apart = _tap(field, view, y + j * step, x + i * step) - expected
            vote = weight * (one - apart * apart * sharpness)
            total += weight
            if vote > float32(0):
                support, moment = support + vote, moment + vote * apart
    return support / total, plane[0] + moment / max(support, float32(1e-9))


@shared
def _slope(heights: np.ndarray, y: int, x: int, dy: int, dx: int) -> float32:
    """Half the gentlest of four strides, if all go one way, as on a hillside and not at a wall."""
    low, high, zero = float32(np.inf), float32(-np.inf), float32(0)
    for k in range(-2, 2):
        rise = _tap(heights, 0, y + (k + 1) * dy, x + (k + 1) * dx)
        rise -= _tap(heights, 0, y + k * dy, x + k * dx)
        rise = rise if rise == rise else zero
        low, high = min(low, rise), max(high, rise)
    return (max(low, zero) + min(high, zero)) * float32(0.5)


@shared
def terrace(
    z: int,
    y: int,
    x: int,
    heights: np.ndarray,
    step: int,
    tolerance: float32,
    reach: float32,
    out: np.ndarray,
) -> None:
    """Moves a height by under `reach` to the mode along the local slope. Holes stay holes."""
    own, best = heights[0, y, x], float32(0)
    out[0, y, x] = own
    if own != own:
        return
    across, down = _slope(heights, y, x, 0, 2 * step), _slope(heights, y, x, 2 * step, 0)
    for j, i in CANDIDATES:
        value = _tap(heights, 0, y + j * step, x + i * step)
        value -= across * float32(i) + down * float32(j)
        if best < float32(MAJORITY) and abs(value - own) < reach:
            plane = value, across, down
            share, mean = _vote(heights, heights, (0, y, x, step), plane, float32(0), tolerance)
            if share > best:
                best, out[0, y, x] = share, mean


@shared
def extend(
    view: int,
    y: int,
    x: int,
    field: np.ndarray,
    images: np.ndarray,
    step: int,
    fade: float32,
    tolerance: float32,
    least: float32,
    out: np.ndarray,
) -> None:
    """Gives a hole the mode of the pixels that look like it, if that has the share `least`."""
    own, best, zero = field[view, y, x], least, float32(0)
    out[view, y, x] = own
    if own == own or images[view, y, x] != images[view, y, x]:
        return
    for j, i in CANDIDATES:
        value = _tap(field, view, y + j * step, x + i * step)
        if best < float32(MAJORITY) and value == value:
            plane = value, zero, zero
            share, mean = _vote(field, images, (view, y, x, step), plane, fade, tolerance)
            if share > best:
                best, out[view, y, x] = share, mean

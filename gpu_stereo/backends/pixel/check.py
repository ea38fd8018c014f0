"""Rejecting unreliable offsets."""

import math

import numpy as np
from numpy import float32

from gpu_stereo.backends.pixel.shared import NAN, shared


@shared
def cross_check(
    view: int,
    y: int,
    x: int,
    field: np.ndarray,
    dy: np.ndarray,
    margin: np.ndarray,
    low: float32,
    high: float32,
    tolerance: float32,
    least_margin: int,
    out: np.ndarray,
) -> None:
    """Keeps an offset that is within the range, unique, and confirmed by the other view."""
    offset, kept = field[view, y, x], NAN
    if low <= (offset if view else -offset) <= high and margin[view, y, x] >= least_margin:
        row, column = y + dy[view, y, x], x + np.int32(math.floor(offset + float32(0.5)))
        inside = 0 <= row < field.shape[1] and 0 <= column < field.shape[2]
        if inside and abs(field[1 - view, row, column] + offset) <= tolerance:
            kept = offset
    out[view, y, x] = kept

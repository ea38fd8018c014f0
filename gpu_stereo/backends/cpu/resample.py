"""Bicubic resampling of 8 pixels at a time."""

import math
from typing import Any

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.lines import prefetch_below
from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    floor,
    keep,
    lane,
    load,
    prefetch,
    ramp,
    shuffler,
    store,
    store_first,
    where,
)
from gpu_stereo.backends.portable.resample import blend
from gpu_stereo.geometry.lattice import SPACING
from gpu_stereo.jit import inlined, kernel

LEAD_PX = 16

_joined = shuffler(range(8))
# Within each half of two vectors: the steps of a 4 x 4 transposition.
_low, _high = (shuffler(h + n + k for h in (0, 4) for k in (0, 8, 1, 9)) for n in (0, 2))
_lower, _upper = (shuffler(h + n + k for h in (0, 4) for k in (0, 1, 8, 9)) for n in (0, 2))


@inlined
def _weights(t: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """Catmull-Rom."""
    s = 1 - t
    side, first = t * s * -0.5, t * t * (t * 1.5 - 2.5) + 1
    return side * s, first, 1 - side - first, side * t


@inlined
def four_pixels(line: int, starts: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """For each lane, the 4 pixels from `starts` on."""
    a = _joined(_four(line, starts, 0), _four(line, starts, 4))
    b = _joined(_four(line, starts, 1), _four(line, starts, 5))
    c = _joined(_four(line, starts, 2), _four(line, starts, 6))
    d = _joined(_four(line, starts, 3), _four(line, starts, 7))
    a, b, c, d = _low(a, b), _low(c, d), _high(a, b), _high(c, d)
    return _lower(a, b), _upper(a, b), _lower(c, d), _upper(c, d)


@inlined
def _across(line: int, starts: np.ndarray, weights: tuple[Any, Any, Any, Any]) -> np.ndarray:
    a, b, c, d = four_pixels(line, starts)
    return a * weights[0] + b * weights[1] + (c * weights[2] + d * weights[3])


@inlined
def _four(line: int, starts: np.ndarray, k: int) -> np.ndarray:
    return load(np.float32, 4, line + 4 * np.int64(lane(starts, k)))


@inlined
def bicubic_line(
    image: np.ndarray, places: np.ndarray, count: int, ahead: int, turn: int = 0
) -> None:
    """`places` has rows of columns, of rows, and for the results; each has 8 places to spare.

    A result is NaN if any of its 16 pixels is, or lies outside. The image is contiguous.
    `ahead` is how many pixels further on in it a later line lies: a line that runs askew meets new
    memory at every few pixels, and no processor guesses where. `turn` is the line's number.
    """
    height, width = image.shape
    if height < 4 or width < 4:
        for x in range(count):
            places[2, x] = np.nan
        return
    base, length, pitch = address_of(places), 4 * places.shape[1], 4 * width
    for at in range(base, base + 4 * count, 32):
        column, row = load(np.float32, 8, at), load(np.float32, 8, at + length)
        inside = (column >= 1) & (column < width - 2) & (row >= 1) & (row < height - 2)
        i, j = floor(where(inside, column, 1)), floor(where(inside, row, 1))
        starts = (convert(np.uint32, j) - 1) * width + convert(np.uint32, i) - 1
        across, down, top = _weights(column - i), _weights(row - j), address_of(image)
        # The lanes take turns, so that every row of the image is asked for.
        prefetch(top + 4 * (np.int64(lane(starts, turn & 7)) + ahead))
        prefetch(top + 4 * (np.int64(lane(starts, turn + 4 & 7)) + ahead))
        total = _across(top, starts, across) * down[0]
        total = total + _across(top + pitch, starts, across) * down[1]
        total = total + _across(top + 2 * pitch, starts, across) * down[2]
        total = total + _across(top + 3 * pitch, starts, across) * down[3]
        store(at + 2 * length, where(inside, total, np.nan))


@inlined
def lead(width: int, across: float, down: float, reach: int) -> int:
    """`ahead` by `reach` pixels in an image of that width, from the step between lines."""
    length = math.hypot(across, down)
    if not 0 < length < np.inf:
        return 0
    return round(down / length * reach) * width + round(across / length * reach)


@kernel
def resample_rows(
    start: int,
    stop: int,
    image: np.ndarray,
    lattice: np.ndarray,
    halvings: int,
    spans: np.ndarray,
    low: float32,
    gain: float32,
    view: int,
    out: np.ndarray,
) -> None:
    """The stage `resample`, down one column of the lattice's cells at a time."""
    spacing = SPACING >> halvings
    share = float32(1 / spacing)
    places = np.zeros((3, spacing + 8), np.float32)
    across, down = lattice[1, 0, 0] - lattice[0, 0, 0], lattice[1, 0, 1] - lattice[0, 0, 1]
    ahead = lead(image.shape[1], across, down, LEAD_PX)
    (_, height, width), pitch = out.shape, out.strides[1]
    for i in range(-(-width // spacing)):
        for y in range(start, stop):
            j, t, left = y // spacing, float32(y % spacing) * share, i * spacing
            first, last = max(spans[y, 0], 0), min(spans[y, 1], width)
            to = address_of(out) + (view * height + y) * pitch + 4 * left
            prefetch_below(to, 4 * spacing, pitch)
            if first < left + spacing and left < last:
                for axis in range(2):
                    a, b = lattice[j, i, axis], lattice[j, i + 1, axis]
                    c, d = lattice[j + 1, i, axis], lattice[j + 1, i + 1, axis]
                    for x in range(0, spacing, 8):
                        s = (ramp(np.float32, 8) + x) * share
                        place = blend(blend(a, b, s), blend(c, d, s), t)
                        store(address_of(places[axis]) + 4 * x, place)
                bicubic_line(image, places, spacing, ahead, y)
            for x in range(0, spacing, 8):
                columns = ramp(np.int32, 8) + (left + x)
                value = (load(np.float32, 8, address_of(places[2]) + 4 * x) - low) * gain
                value = where((columns >= first) & (columns < last), value, np.nan)
                store_first(to + 4 * x, value, min(spacing, width - left) - x)
    keep(places)

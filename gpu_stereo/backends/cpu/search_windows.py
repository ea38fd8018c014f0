"""The stage `guided_windows`, for 8 coarse pixels at a time.

The extremes around each pixel are taken down the rows and then along.
"""

from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    keep,
    load,
    load_first,
    maximum,
    minimum,
    shuffler,
    splat,
    store,
    store_first,
    where,
)
from gpu_stereo.backends.layout import CHUNK, NO_WINDOW, ZERO_CHUNK
from gpu_stereo.backends.portable.search_windows import SLACK
from gpu_stereo.jit import inlined, kernel

_doubled, _all_doubled = (shuffler(k // 2 for k in range(lanes)) for lanes in (8, 16))


@inlined
def _down(plane: np.ndarray, y: int, reach: int, spacing: int, count: int, out: np.ndarray) -> None:
    """The least and greatest taps above and below row y, with the ends repeated around `count`."""
    (height, width), margin = plane.shape, reach * spacing
    for x in range(0, width, 8):
        low, high = splat(np.float32, 8, np.inf), splat(np.float32, 8, -np.inf)
        for j in range(-reach, reach + 1):
            line = address_of(plane) + 4 * width * min(max(y + j * spacing, 0), height - 1)
            value = load_first(np.float32, 8, line + 4 * x, width - x)
            low, high = minimum(value, low), maximum(value, high)
        store(address_of(out) + 4 * (margin + x), low)
        store(address_of(out) + 4 * (margin + x) + out.strides[0], high)
    for k in range(2):
        for x in range(margin):
            out[k, x] = out[k, margin]
        for x in range(margin + width, count + 2 * margin):
            out[k, x] = out[k, margin + width - 1]


@inlined
def _along(lines: np.ndarray, x: int, reach: int, spacing: int) -> tuple[Any, Any]:
    low, high = splat(np.float32, 8, np.inf), splat(np.float32, 8, -np.inf)
    for i in range(2 * reach + 1):
        at = address_of(lines) + 4 * (x + i * spacing)
        low = minimum(load(np.float32, 8, at), low)
        high = maximum(load(np.float32, 8, at + lines.strides[0]), high)
    return low, high


@inlined
def _centred(twice_offset: Any, chunks: int) -> Any:
    return (twice_offset - (chunks - 1) * CHUNK) >> 4


@inlined
def _runs(own: Any, low: Any, high: Any, chunks: int) -> Any:
    """The first chunks of both runs, packed."""
    run, first = chunks // 2, _centred(low + high, chunks)
    fits = (first * CHUNK <= low - SLACK) & (high + SLACK < (first + chunks) * CHUNK)
    a, b = (low - SLACK) >> 3, ((high + SLACK) >> 3) - run + 1
    between = (own + SLACK >= (a + run) * CHUNK) & (own - SLACK < b * CHUNK)
    a = where(between & (own - low < high - own), _centred(own * 2, run), a)
    b = where(between & (own - low >= high - own), _centred(own * 2, run), b)
    first, joined = where(fits, first, _centred(own * 2, chunks)), fits | (b < a + run)
    a, b = where(joined, first, a), where(joined, first + run, b)
    return (a + ZERO_CHUNK) | (b + ZERO_CHUNK) << 12


@kernel
def windows_rows(
    start: int,
    stop: int,
    images: np.ndarray,
    raw: np.ndarray,
    checked: np.ndarray,
    proposals: np.ndarray,
    spacing: int,
    chunks: int,
    out: np.ndarray,
) -> None:
    (_, height, width), (_, rows, columns) = raw.shape, out.shape
    found = np.zeros((2, width + 4 * spacing + 8), np.float32)
    proposed = np.zeros((2, max(width, proposals.shape[2]) + 16), np.float32)
    for row in range(start, stop):
        view, y = divmod(row, height)
        _down(checked[view], y, 2, spacing, width, found)
        _down(proposals[view], y >> 1, 1, 1, (width + 1) // 2, proposed)
        for x in range(0, width, 8):
            (low, high), more = _along(found, x, 2, spacing), _along(proposed, x >> 1, 1, 1)
            at = 4 * (row * width + x)
            own = load_first(np.float32, 8, address_of(checked) + at, width - x)
            guess = load_first(np.float32, 8, address_of(raw) + at, width - x)
            own = where(own == own, own, where(low > high, guess, low if view else high))
            own = where(own == own, own, 0)
            low = convert(np.int32, minimum(minimum(low, own) * 2, _doubled(more[0], more[0])))
            high = convert(np.int32, maximum(maximum(high, own) * 2, _doubled(more[1], more[1])))
            runs = _runs(convert(np.int32, own * 2), low, high, chunks)
            for j in range(2 * y, min(2 * y + 2, rows)):
                at, left = 4 * ((view * rows + j) * columns + 2 * x), columns - 2 * x
                grey = load_first(np.float32, 16, address_of(images) + at, left)
                level = convert(np.int32, minimum(maximum(grey, 0), 255)) >> 1
                packed = where(grey == grey, _all_doubled(runs, runs) | level << 24, NO_WINDOW)
                store_first(address_of(out) + at, packed, left)
    keep((found, proposed))

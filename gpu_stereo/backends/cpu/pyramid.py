"""The stage `downsample`, for 8 pixels at a time."""

from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.lines import copy_floats
from gpu_stereo.backends.cpu.simd import (
    address_of,
    keep,
    load,
    shuffler,
    splat,
    store,
    store_first,
    where,
)
from gpu_stereo.jit import inlined, kernel

_even = shuffler(range(0, 16, 2))


@inlined
def _line(place: int) -> tuple[Any, Any]:
    total = weight = splat(np.float32, 8, 0)
    for i in range(4):
        value = _even(load(np.float32, 8, place + 4 * i), load(np.float32, 8, place + 4 * i + 32))
        share = splat(np.float32, 8, 3 if 0 < i < 3 else 1)
        total = total + where(value == value, value * share, 0)
        weight = weight + where(value == value, share, 0)
    return total, weight


@kernel
def downsample_rows(start: int, stop: int, images: np.ndarray, out: np.ndarray) -> None:
    (_, height, width), (_, rows, columns) = images.shape, out.shape
    line = np.zeros(width + 24, np.float32)
    # Each source row's totals and weights serve two rows of the result.
    ring = np.empty((4, 2, columns + 8), np.float32)
    for row in range(start, stop):
        view, y = divmod(row, rows)
        for j in range(2 * y - 1 if row == start or y == 0 else 2 * y + 1, 2 * y + 3):
            source, to = images[view, min(max(j, 0), height - 1)], address_of(ring[j & 3])
            copy_floats(address_of(source), address_of(line) + 4, width)
            line[0] = source[0]
            line[width + 1] = line[width + 2] = source[width - 1]
            for x in range(0, 4 * columns, 32):
                total, weight = _line(address_of(line) + 2 * x)
                store(to + x, total)
                store(to + ring.strides[1] + x, weight)
        for x in range(0, columns, 8):
            total = weight = splat(np.float32, 8, 0)
            for j in range(4):
                at = address_of(ring) + (2 * y - 1 + j & 3) * ring.strides[0] + 4 * x
                share = 3 if 0 < j < 3 else 1
                total = total + load(np.float32, 8, at) * share
                weight = weight + load(np.float32, 8, at + ring.strides[1]) * share
            mean = where(weight >= 32, total / weight, np.nan)
            store_first(address_of(out) + 4 * (row * columns + x), mean, columns - x)
    keep((line, ring))

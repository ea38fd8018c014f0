"""The weighted median of 16 pixels at a time, by counting the weight at or below each value."""

import numpy as np

from gpu_stereo.backends.cpu.compile import inlined, kernel
from gpu_stereo.backends.cpu.lines import copy_floats, copy_line
from gpu_stereo.backends.cpu.simd import (
    address_of,
    first_true,
    floor,
    load,
    magnitude,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from gpu_stereo.backends.search import FULL_WEIGHT


@inlined
def _slope(centre: int, reach: int) -> np.ndarray:
    own = load(np.float32, 16, centre)
    a, b = own - load(np.float32, 16, centre - reach), load(np.float32, 16, centre + reach) - own
    return where(a * b > 0, where(a > 0, minimum(a, b), maximum(a, b)), 0) * 0.5


@kernel
def median_rows(
    start: int,
    stop: int,
    field: np.ndarray,
    images: np.ndarray,
    step: int,
    fade: float,
    blend: float,
    share: float,
    out: np.ndarray,
) -> None:
    _, height, width = field.shape
    lines = np.full((11, width + 4 * step + 16), np.nan, np.float32)
    taps = np.empty(51 * 16, np.float32)
    for row in range(start, stop):
        # Named in the loop: Numba frees an array after its last mention, whoever holds its address.
        pitch, first = 4 * lines.shape[1], address_of(lines) + 8 * step
        values = address_of(taps) + 63 & ~63
        weights, result = values + 25 * 64, first + 10 * pitch
        view, y = divmod(row, height)
        for j in range(5):
            copy_line(field[view], y + (j - 2) * step, first + j * pitch)
            copy_line(images[view], y + (j - 2) * step, first + (5 + j) * pitch)
        for x in range(0, 4 * width, 64):
            own = load(np.float32, 16, first + 2 * pitch + x)
            if first_true(own == own) == 16:
                store(result + x, own)
                continue
            centre = load(np.float32, 16, first + 7 * pitch + x)
            across = _slope(first + 2 * pitch + x, 8 * step)
            down = _slope(first + 2 * pitch + x, 2 * pitch)
            total = splat(np.float32, 16, 0)
            for j in range(5):
                for i in range(5):
                    place = first + j * pitch + x + 4 * (i - 2) * step
                    value = load(np.float32, 16, place) - (across * (i - 2) + down * (j - 2))
                    contrast = magnitude(load(np.float32, 16, place + 5 * pitch) - centre)
                    weight = maximum(FULL_WEIGHT - floor(contrast * fade), 1)
                    weight = where(value == value, weight, 0)
                    store(values + 64 * (5 * j + i), value)
                    store(weights + 64 * (5 * j + i), weight)
                    total = total + weight

            wanted = total * (1 - share if view else share)
            middle = splat(np.float32, 16, np.inf)
            # Five candidates at once, so that their sums do not wait for each other.
            for k in range(values, weights, 5 * 64):
                a, b = load(np.float32, 16, k), load(np.float32, 16, k + 64)
                c, d = load(np.float32, 16, k + 128), load(np.float32, 16, k + 192)
                e = load(np.float32, 16, k + 256)
                sa = sb = sc = sd = se = splat(np.float32, 16, 0)
                for j in range(25):
                    value = load(np.float32, 16, values + 64 * j)
                    weight = load(np.float32, 16, weights + 64 * j)
                    sa = where(value <= a, sa + weight, sa)
                    sb = where(value <= b, sb + weight, sb)
                    sc = where(value <= c, sc + weight, sc)
                    sd = where(value <= d, sd + weight, sd)
                    se = where(value <= e, se + weight, se)
                for value, below in ((a, sa), (b, sb), (c, sc), (d, sd), (e, se)):
                    middle = where(wanted <= below, minimum(value, middle), middle)

            moment = total = splat(np.float32, 16, 0)
            for j in range(25):
                apart = load(np.float32, 16, values + 64 * j) - middle
                weight = load(np.float32, 16, weights + 64 * j)
                near = magnitude(apart) <= blend
                moment = where(near, moment + weight * apart, moment)
                total = where(near, total + weight, total)
            store(result + x, where(own == own, middle + moment / total, own))
        copy_floats(result, address_of(out) + 4 * row * width, width)

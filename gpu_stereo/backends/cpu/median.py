"""The weighted median of 8 pixels at a time, by sorting values with their weights inside them."""

import numpy as np

from gpu_stereo.backends.cpu.lines import copy_floats, copy_line
from gpu_stereo.backends.cpu.simd import (
    address_of,
    ceil,
    convert,
    first_true,
    floor,
    keep,
    load,
    magnitude,
    maximum,
    minimum,
    reinterpret,
    splat,
    store,
    true_bits,
    where,
)
from gpu_stereo.backends.cpu.sorting import sort_lanes
from gpu_stereo.backends.layout import FULL_WEIGHT
from gpu_stereo.jit import inlined, kernel

_WEIGHT_BITS = 2 * FULL_WEIGHT - 1
_FAR = 1e30
_TAPS_BYTES = 25 * 32


@inlined
def _slope(centre: int, reach: int) -> np.ndarray:
    own = load(np.float32, 8, centre)
    a, b = own - load(np.float32, 8, centre - reach), load(np.float32, 8, centre + reach) - own
    return where(a * b > 0, where(a > 0, minimum(a, b), maximum(a, b)), 0) * 0.5


@inlined
def _weigh(place: int, strides: tuple[int, int], guide: int, fade: float, taps: int) -> tuple:
    """Stores the values around `place` without their slope, and their weights.

    Gives the sum of the weights, the weighted mean, and the span of the values. The images' lines
    lie `guide` bytes after those of the values.
    """
    own, centre = load(np.float32, 8, place), load(np.float32, 8, place + guide)
    across, down = _slope(place, 2 * strides[0]), _slope(place, 2 * strides[1])
    total = moment = splat(np.float32, 8, 0)
    low = high = own
    for j in range(5):
        for i in range(5):
            at, tap = place + (j - 2) * strides[1] + (i - 2) * strides[0], taps + 32 * (5 * j + i)
            value = load(np.float32, 8, at) - (across * (i - 2) + down * (j - 2))
            contrast = magnitude(load(np.float32, 8, at + guide) - centre)
            weight = where(value == value, maximum(FULL_WEIGHT - floor(contrast * fade), 1), 0)
            store(tap, value)
            store(tap + _TAPS_BYTES, weight)
            low, high = minimum(value, low), maximum(value, high)
            total, moment = total + weight, moment + weight * minimum(value - own, _FAR)
    return total, own + moment / total, high - low


@inlined
def _plain_mean(place: int, strides: tuple[int, int]) -> tuple:
    """The mean and span of `_weigh` for equal weights, in a third of the steps; NaN by a hole."""
    own, moment = load(np.float32, 8, place), splat(np.float32, 8, 0)
    across, down = _slope(place, 2 * strides[0]), _slope(place, 2 * strides[1])
    low = high = own
    for j in range(5):
        for i in range(5):
            at = place + (j - 2) * strides[1] + (i - 2) * strides[0]
            value = load(np.float32, 8, at) - (across * (i - 2) + down * (j - 2))
            low, high, moment = minimum(value, low), maximum(value, high), moment + (value - own)
    return own + moment / 25, high - low


@inlined
def _quantile(values: int, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A key is a value's distance from `own`, with its weight in place of the last bits."""
    keys = values + 2 * _TAPS_BYTES
    for tap in range(0, _TAPS_BYTES, 32):
        apart = reinterpret(np.int32, minimum(load(np.float32, 8, values + tap) - own, _FAR))
        weight = convert(np.int32, load(np.float32, 8, values + _TAPS_BYTES + tap))
        store(keys + tap, apart & ~_WEIGHT_BITS | weight)
    sort_lanes(keys, 25)
    below, found = splat(np.int32, 8, 0), load(np.int32, 8, keys)
    for j in range(25):
        key = load(np.int32, 8, keys + 32 * j)
        found = where(below < wanted, key, found)
        below = below + (key & _WEIGHT_BITS)
    middle = own
    for j in range(25):
        value = load(np.float32, 8, values + 32 * j)
        same = (reinterpret(np.int32, value - own) | _WEIGHT_BITS) == (found | _WEIGHT_BITS)
        middle = where(same, value, middle)
    return middle


@inlined
def _blended(values: int, weights: int, middle: np.ndarray, blend: float) -> np.ndarray:
    moment = total = splat(np.float32, 8, 0)
    for j in range(25):
        apart = load(np.float32, 8, values + 32 * j) - middle
        weight = load(np.float32, 8, weights + 32 * j)
        near = magnitude(apart) <= blend
        moment, total = moment + where(near, weight * apart, 0), total + where(near, weight, 0)
    return middle + moment / total


@kernel
def median_rows(
    start: int,
    stop: int,
    offset_map: np.ndarray,
    images: np.ndarray,
    step: int,
    fade: float,
    blend: float,
    share: float,
    holes: np.ndarray,
    out: np.ndarray,
) -> None:
    _, height, width = offset_map.shape
    lines = np.full((11, width + 4 * step + 16), np.nan, np.float32)
    pitch, first = 4 * lines.shape[1], address_of(lines) + 8 * step
    taps = np.empty(76 * 8, np.float32)
    values = address_of(taps) + 31 & ~31
    result = first + 10 * pitch
    unguided = address_of(images) == address_of(offset_map)
    plain, smooth = unguided and not fade, False
    for row in range(start, stop):
        view, y = divmod(row, height)
        for j in range(5):
            copy_line(offset_map[view], y + (j - 2) * step, first + j * pitch)
            if not unguided:
                copy_line(images[view], y + (j - 2) * step, first + (5 + j) * pitch)
        for x in range(0, 4 * width, 32):
            own = load(np.float32, 8, first + 2 * pitch + x)
            idle = first_true(own == own) == 8
            if holes.size and x + 32 <= 4 * width:
                known = load(np.float32, 8, address_of(holes) + 4 * row * width + x)
                idle |= first_true(where(known == known, splat(np.int32, 8, 0), 1) > 0) == 8
            if idle:
                store(result + x, own)
                continue
            place, strides = first + 2 * pitch + x, (4 * step, pitch)
            if plain and smooth:
                middle, span = _plain_mean(place, strides)
                if true_bits((span <= blend) & (middle == middle)) == 255:
                    store(result + x, middle)
                    continue
            total, middle, span = _weigh(place, strides, 0 if unguided else 5 * pitch, fade, values)
            # Values that are all near each other are all blended, whichever is their median.
            smooth = blend > 0 and not true_bits(span > blend)
            if not smooth:
                wanted = convert(np.int32, ceil(total * (1 - share if view else share)))
                middle = _quantile(values, own, wanted)
                if blend:
                    middle = where(span > blend, middle, own)  # as beside smooth neighbours
                    middle = _blended(values, values + _TAPS_BYTES, middle, blend)
            store(result + x, where(own == own, middle, own))
        copy_floats(result, address_of(out) + 4 * row * width, width)
    keep((lines, taps))

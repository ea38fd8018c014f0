"""The stage `splat`. Weights are made 8 at a time, for one place under the pixels' tents."""

import math

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.cubics import arguments, cell_row, cubics_lead
from gpu_stereo.backends.cpu.simd import (
    address_of,
    ceil,
    convert,
    floor,
    keep,
    load,
    load_first,
    lowest_bit,
    magnitude,
    maximum,
    minimum,
    peek,
    poke,
    prefetch,
    splat,
    store,
    true_bits,
    where,
)
from gpu_stereo.backends.portable.gridding import (
    HEIGHT,
    HEIGHT_STEPS,
    HIGHEST,
    INTENSITY_BIT,
    LIFT,
    PACKED,
    SUMS,
    WEIGHT,
    WEIGHT_STEPS,
)
from gpu_stereo.geometry.lattice import SPACING
from gpu_stereo.jit import inlined, kernel

_WEIGHTS, _CELLS, _HEIGHTS, _PACKED = range(0, 16 * SPACING, 4 * SPACING)
"""The places of lines in the work room. The last has 8 bytes for a pixel, and the others 4."""
_LEAD_PX = 4
# HIGHEST and LOWEST follow each other and fit 32 bits, so that one maximum serves both.
_SIGNS, _LIFTS = np.array([1, 0, -1, 0], np.int32), np.array([LIFT, 0, LIFT, 0], np.int32)


@inlined
def _values(metres: int, greys: int, uniqueness: int, count: int, work: int) -> None:
    for x in range(0, count, 8):
        height = floor(load(np.float32, 8, metres + 4 * x) * HEIGHT_STEPS + 0.5)
        store(work + _HEIGHTS + 4 * x, convert(np.int32, where(height == height, height, 0)))
        grey = minimum(maximum(load_first(np.float32, 8, greys + 4 * x, count - x), 0), 255)
        packed = convert(np.int64, load_first(np.uint8, 8, uniqueness + x, count - x))
        packed = packed | convert(np.int64, convert(np.int32, grey)) << INTENSITY_BIT
        store(work + _PACKED + 8 * x, packed)


@inlined
def _weights(
    ground: np.ndarray, j: int, i: int, radius: float32, shape: tuple[int, ...], work: int
) -> int:
    """Of the cells `j` down and `i` across in each tent. Gives a bit for each that is not 0."""
    fade, found = float32(1) / radius, 0
    for x in range(0, SPACING, 8):
        at = address_of(ground) + 4 * x
        column, row = load(np.float32, 8, at), load(np.float32, 8, at + 4 * SPACING)
        v, u = ceil(row - radius) + j, ceil(column - radius) + i
        down = maximum(1 - magnitude(v - row) * fade, 0) * WEIGHT_STEPS
        weight = down * (1 - magnitude(u - column) * fade) + 0.5
        counts = (weight >= 1) & (v >= 0) & (v < shape[0]) & (u >= 0) & (u < shape[1])
        v, u = where(counts, v, 0), where(counts, u, 0)
        store(work + _WEIGHTS + 4 * x, convert(np.int32, where(counts, weight, 0)))
        store(work + _CELLS + 4 * x, convert(np.int32, v) * shape[1] + convert(np.int32, u))
        found |= true_bits(counts) << x
    return found


@inlined
def _add(address: int, value: int) -> None:
    poke(np.int64, address, peek(np.int64, address) + value)


@inlined
def _scatter(pixels: int, work: int, sums: int, ahead: int) -> None:
    signs, lifts = load(np.int32, 4, address_of(_SIGNS)), load(np.int32, 4, address_of(_LIFTS))
    while pixels:
        x, pixels = lowest_bit(pixels), pixels & pixels - 1
        cell = sums + 8 * SUMS * np.int64(peek(np.int32, work + _CELLS + 4 * x))
        weight = np.int64(peek(np.int32, work + _WEIGHTS + 4 * x))
        height = peek(np.int32, work + _HEIGHTS + 4 * x)
        prefetch(cell + ahead)
        _add(cell + 8 * WEIGHT, weight)
        _add(cell + 8 * HEIGHT, weight * height)
        _add(cell + 8 * PACKED, weight * peek(np.int64, work + _PACKED + 8 * x))
        ends = splat(np.int32, 4, height) * signs + lifts
        store(cell + 8 * HIGHEST, maximum(load(np.int32, 4, cell + 8 * HIGHEST), ends))


@kernel
def splat_rows(
    start: int,
    stop: int,
    offset_map: np.ndarray,
    uniqueness: np.ndarray,
    images: np.ndarray,
    cubics: np.ndarray,
    middle: float32,
    half: float32,
    radius: float32,
    sums: np.ndarray,
) -> None:
    (_, height, width), taps = offset_map.shape, math.ceil(2 * radius)
    ts, ground = np.empty(SPACING, np.float32), np.empty((3, SPACING), np.float32)
    room = np.empty(_PACKED + 8 * SPACING, np.uint8)
    work = address_of(room)
    for row in range(start, stop):
        view, y = divmod(row, height)
        own, centre = cubics[view], middle if view else -middle
        ahead = 8 * SUMS * cubics_lead(own, sums.shape[1], _LEAD_PX)
        for first in range(0, width, SPACING):
            count, at = min(SPACING, width - first), row * width + first
            if not arguments(address_of(offset_map) + 4 * at, count, centre, half, ts):
                continue
            cell_row(own, y, first // SPACING, 1, ts, ground)
            pixels = address_of(images) + 4 * at, address_of(uniqueness) + at
            _values(address_of(ground) + 8 * SPACING, *pixels, count, work)
            for j in range(taps):
                for i in range(taps):
                    found = _weights(ground, j, i, radius, sums.shape, work)
                    _scatter(found, work, address_of(sums), ahead)
    keep((room, ts, ground))

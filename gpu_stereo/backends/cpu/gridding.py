"""The stage `splat`. Weights are made 8 at a time, for one place under the pixels' tents."""

import math

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.cubics import arguments, cell_row, cubics_lead
from gpu_stereo.backends.cpu.lines import prefetch_below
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
_LEAD_PX = 6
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
def _side(
    places: np.ndarray, k: int, radius: float32, cells: int, stride: int, out: np.ndarray
) -> int:
    """Along one axis, each tent's height over its `k`-th cell, and that cell times `stride`.

    Gives a bit for each height that could make a weight.
    """
    fade, found = float32(1) / radius, 0
    for x in range(0, SPACING, 8):
        place = load(np.float32, 8, address_of(places) + 4 * x)
        cell = ceil(place - radius) + k
        share = 1 - magnitude(cell - place) * fade
        counts = (share > 0.25 / WEIGHT_STEPS) & (cell >= 0) & (cell < cells)
        to = address_of(out) + 4 * x
        store(to, where(counts, share, 0))
        store(to + 4 * SPACING, convert(np.int32, where(counts, cell, 0)) * stride)
        found |= true_bits(counts) << x
    return found


@inlined
def _weights(down: int, across: int, work: int) -> int:
    """From two results of `_side`. Gives a bit for each weight that is not 0."""
    found = 0
    for x in range(0, SPACING, 8):
        a, b = down + 4 * x, across + 4 * x
        weight = load(np.float32, 8, a) * WEIGHT_STEPS * load(np.float32, 8, b) + 0.5
        cell = load(np.int32, 8, a + 4 * SPACING) + load(np.int32, 8, b + 4 * SPACING)
        store(work + _WEIGHTS + 4 * x, convert(np.int32, weight))
        store(work + _CELLS + 4 * x, cell)
        found |= true_bits(weight >= 1) << x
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
def splat_strips(
    offset_map: np.ndarray,
    uniqueness: np.ndarray,
    images: np.ndarray,
    cubics: np.ndarray,
    middle: float32,
    half: float32,
    radius: float32,
    sums: np.ndarray,
) -> None:
    (views, height, width), taps = offset_map.shape, math.ceil(2 * radius)
    strips, bits = -(-width // SPACING), np.empty((2, taps), np.int64)
    tents = np.empty((2, taps, 2, SPACING), np.float32)
    ts, ground = np.empty(SPACING, np.float32), np.empty((3, SPACING), np.float32)
    room = np.empty(_PACKED + 8 * SPACING, np.uint8)
    work, (rows, columns, _) = address_of(room), sums.shape
    for strip in range(views * strips):
        view, first = strip // strips, strip % strips * SPACING
        own, centre = cubics[view], middle if view else -middle
        ahead = 8 * SUMS * cubics_lead(own, columns, _LEAD_PX)
        for y in range(height):
            count, at = min(SPACING, width - first), (view * height + y) * width + first
            prefetch_below(address_of(offset_map) + 4 * at, 4 * SPACING, 4 * width)
            prefetch_below(address_of(images) + 4 * at, 4 * SPACING, 4 * width)
            prefetch_below(address_of(uniqueness) + at, SPACING, width)
            if not arguments(address_of(offset_map) + 4 * at, count, centre, half, ts):
                continue
            cell_row(own, y, first // SPACING, 1, ts, ground)
            pixels = address_of(images) + 4 * at, address_of(uniqueness) + at
            _values(address_of(ground) + 8 * SPACING, *pixels, count, work)
            for k in range(taps):
                bits[0, k] = _side(ground[1], k, radius, rows, columns, tents[0, k])
                bits[1, k] = _side(ground[0], k, radius, columns, 1, tents[1, k])
            for j in range(taps):
                for i in range(taps):
                    if bits[0, j] & bits[1, i]:
                        found = _weights(address_of(tents[0, j]), address_of(tents[1, i]), work)
                        _scatter(found, work, address_of(sums), ahead)
    keep((room, ts, ground, tents))

"""Stages that sample an image under a surface, on a lattice with no halvings and with one tap."""

from typing import Any

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.cubics import arguments, cell_row, cubics_lead
from gpu_stereo.backends.cpu.resample import LEAD_PX, bicubic_line
from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    gather,
    keep,
    load,
    load_first,
    lowest_bit,
    ramp,
    splat,
    store_first,
    true_bits,
    where,
)
from gpu_stereo.backends.portable.evidence import STRIDE
from gpu_stereo.backends.portable.ortho import SQUARE_BITS, ray_step
from gpu_stereo.backends.portable.projection import brightness
from gpu_stereo.geometry.lattice import SPACING
from gpu_stereo.jit import inlined, kernel


@inlined
def _gaps(values: int, count: int) -> int:
    """A bit for each NaN."""
    found = 0
    for x in range(0, count, 8):
        value = load_first(np.float32, 8, values + 4 * x, count - x)
        found |= true_bits(value != value) << x
    return found


@inlined
def _sample(
    image: np.ndarray, places: np.ndarray, count: int, wanted: int, ahead: int, y: int
) -> None:
    """`bicubic_line`, with the nearest pixel beside no data for the places that are `wanted`."""
    bicubic_line(image, places, count, ahead, y)
    missing = wanted & _gaps(address_of(places[2]), count)
    while missing:
        x, missing = lowest_bit(missing), missing & missing - 1
        places[2, x] = brightness(image, places[0, x], places[1, x], 1)


@inlined
def _occluder_distances(rays: tuple, y: int, x: int, height: Any) -> Any:
    """For 8 cells from a multiple of 8 on, which share their slope and ceiling. NaN gives 0."""
    heights, slopes, shift, ceilings, clearance = rays
    (_, rows, columns), (across, down, up) = heights.shape, ray_step(slopes, shift, y, x)
    ceiling, ray = ceilings[y >> SQUARE_BITS, x >> SQUARE_BITS], height + clearance
    column, row = ramp(np.float32, 8) + (x + 0.5), float32(y) + float32(0.5)
    found, distance = splat(np.int32, 8, 0), 0
    while True:
        ray, column, row, distance = ray + up, column + across, row + down, distance + 1
        going = (ray < ceiling) & (column >= 0) & (column < columns) & (found == 0)
        if not (true_bits(going) and 0 <= row < rows):
            return found
        line = address_of(heights) + 4 * columns * int(row)
        ground = gather(np.float32, line, convert(np.int32, where(going, column, 0)))
        found = where(going & (ground > ray), distance, found)


@kernel
def sample_rows(
    start: int,
    stop: int,
    heights: np.ndarray,
    image: np.ndarray,
    cubics: np.ndarray,
    halvings: int,
    middle: float32,
    half: float32,
    taps: int,
    view: int,
    samples: np.ndarray,
) -> None:
    width, side = samples.shape[2], SPACING // STRIDE
    ts, places = np.empty(side, np.float32), np.zeros((3, side + 8), np.float32)
    ahead = cubics_lead(cubics, image.shape[1], LEAD_PX)
    for y in range(start, stop):
        for first in range(0, width, side):
            count, out = min(side, width - first), address_of(samples[view, y]) + 4 * first
            own = address_of(heights[0, y]) + 4 * first
            known = arguments(own, count, middle, half, ts)
            wanted = known & _gaps(out, count)
            if not wanted:
                continue
            cell_row(cubics, STRIDE * y, first // side, STRIDE, ts, places)
            _sample(image, places, count, wanted, ahead, y)
            for x in range(0, count, 8):
                old = load_first(np.float32, 8, out + 4 * x, count - x)
                new = load(np.float32, 8, address_of(places[2]) + 4 * x)
                store_first(out + 4 * x, where(old == old, old, new), count - x)
    keep((ts, places))


@kernel
def orthorectify_rows(
    start: int,
    stop: int,
    heights: np.ndarray,
    slopes: np.ndarray,
    shift: int,
    ceilings: np.ndarray,
    clearance: float32,
    image: np.ndarray,
    cubics: np.ndarray,
    halvings: int,
    middle: float32,
    half: float32,
    taps: int,
    gain: float32,
    offset: float32,
    reach: int,
    far_occlusions: np.ndarray,
    hidden: np.ndarray,
    out: np.ndarray,
) -> None:
    """The nodes of `slopes` must be at least 8 cells apart."""
    width, rays = heights.shape[2], (heights, slopes, shift, ceilings, clearance)
    ts, places = np.empty(SPACING, np.float32), np.zeros((3, SPACING + 8), np.float32)
    ahead = cubics_lead(cubics, image.shape[1], LEAD_PX)
    for y in range(start, stop):
        for first in range(0, width, SPACING):
            count, to = min(SPACING, width - first), address_of(out[0, y]) + 4 * first
            own = address_of(heights[0, y]) + 4 * first
            wanted = _gaps(to, count)
            if wanted:
                wanted &= arguments(own, count, middle, half, ts)
            if not wanted:
                continue
            cell_row(cubics, y, first // SPACING, 1, ts, places)
            _sample(image, places, count, wanted, ahead, y)
            for x in range(0, count, 8):
                height = load_first(np.float32, 8, own + 4 * x, count - x)
                old = load_first(np.float32, 8, to + 4 * x, count - x)
                new = load(np.float32, 8, address_of(places[2]) + 4 * x) * gain + offset
                distance = _occluder_distances(
                    rays, y, first + x, where(old == old, np.nan, height)
                )
                store_first(to + 4 * x, where((distance == 0) & (old != old), new, old), count - x)
                if true_bits(distance > reach):
                    far_occlusions[y >> SQUARE_BITS, first + x >> SQUARE_BITS] = 1
                behind = true_bits((distance > 0) & (new == new))
                while behind:
                    hidden[y, first + x + lowest_bit(behind)], behind = 1, behind & behind - 1
    keep((ts, places))

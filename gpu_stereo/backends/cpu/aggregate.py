"""Aggregation in two sweeps of four paths; the first makes the costs, the second picks winners."""

import numpy as np

from gpu_stereo.backends.cpu.cost import row_costs, scratch_bytes
from gpu_stereo.backends.cpu.lines import copy_floats
from gpu_stereo.backends.cpu.paths import Stretch, Terms, advance, row_jumps
from gpu_stereo.backends.cpu.paths32 import SLOT_BYTES, advance32
from gpu_stereo.backends.cpu.simd import address_of, keep, poke
from gpu_stereo.backends.cpu.winner_takes_all import MOST_PIXELS, WORK_BYTES, pick_winners
from gpu_stereo.backends.layout import CHUNK, NO_WINDOW
from gpu_stereo.jit import inlined, kernel

_STRETCH_BYTES = 32 * MOST_PIXELS
"""Of costs. The sums of so many stay in the nearest cache until their winners are picked."""


@inlined
def _aligned(array: np.ndarray) -> int:
    """An address within the first 128 bytes, with room before it."""
    return address_of(array) + 127 & ~63


@inlined
def _data_span(search_windows: np.ndarray) -> tuple[int, int]:
    start, stop = 0, len(search_windows)
    while start < stop and search_windows[start] == NO_WINDOW:
        start += 1
    while start < stop and search_windows[stop - 1] == NO_WINDOW:
        stop -= 1
    return start, stop


@inlined
def _sweeps(
    given: tuple,
    terms: Terms,
    penalties: tuple[int, ...],
    chunks: int,
    planes: int,
    volumes: int,
    room: tuple[int, int, int, int],
    winners: tuple[np.ndarray, ...],
) -> None:
    (descriptors, search_windows, gain, view), (slots, lines, sums, scratch) = given, room
    (_, height, width), candidates = search_windows.shape, planes * chunks * CHUNK
    narrow, length = candidates == 32, _STRETCH_BYTES // candidates & ~1
    pitch, lag = (SLOT_BYTES, 0) if narrow else (32 + candidates, 1)
    jumps, path = lines + 8 * (width + 2), width + 2 * height + 2
    for n in range(2 * height):
        y, step = min(n, 2 * height - 1 - n), 1 if n < height else -1
        own, before = lines + (n & 1) * 4 * (width + 2), lines + (~n & 1) * 4 * (width + 2)
        for x in range(-1, width + 1 if n % height == 0 else -1):
            poke(np.uint32, own + 4 * x, NO_WINDOW)
            poke(np.uint32, before + 4 * x, NO_WINDOW)
        copy_floats(address_of(search_windows[view, y]), own, width)
        costs = volumes + 2 * y * width * candidates
        kept, (start, stop) = costs + width * candidates, _data_span(search_windows[view, y])
        if step > 0:
            row_costs(descriptors, own, (view, y), gain, chunks, planes, scratch, costs)
        span = own + 4 * start, before + 4 * start, stop - start
        row_jumps(*span, step, chunks, penalties, jumps + 4 * start)
        # A path's slots move with it from row to row, so that a row's state fits the cache.
        r = n % height
        falling = slots + pitch * (2 * height - (1 + lag) * r)
        straight = slots + pitch * (path + height - lag * r)
        rising = slots + pitch * (2 * path + (1 - lag) * r)
        for done in range(0, stop - start, length):
            count = min(length, stop - start - done)
            x = start + done if step > 0 else stop - 1 - done
            at, slot = x * candidates, pitch * (x if step > 0 else width - 1 - x)
            halves = kept + at if step > 0 else sums + (count - 1) * candidates
            paths = falling + slot, straight + slot, rising + slot
            windows = own + 4 * x, before + 4 * x, jumps + 4 * x
            stretch = Stretch(count, step, *windows, costs + at, kept + at, halves, *paths)
            if narrow:
                advance32(stretch, terms)
            else:
                advance(stretch, terms, chunks, planes)
            if step < 0:
                x -= count - 1
                at, pixel = x * candidates, y * width + x
                to = (
                    address_of(winners[0]) + 4 * pixel,
                    address_of(winners[1]) + pixel,
                    address_of(winners[2]) + pixel,
                    address_of(winners[3]) + pixel,
                )
                parts, shape = (costs + at, kept + at, sums), (count, chunks, planes)
                pick_winners(own + 4 * x, parts, penalties[5], *shape, sums + _STRETCH_BYTES, to)


@kernel
def aggregate_view(
    descriptors: np.ndarray,
    search_windows: np.ndarray,
    gain: int,
    view: int,
    penalties: tuple[int, ...],
    chunks: int,
    planes: int,
    volumes: np.ndarray,
    winners: tuple[np.ndarray, ...],
) -> None:
    """`volumes` is room for the costs and for the first sweep's sums, and 128 bytes more."""
    p1, _, _, _, p1_vertical, _ = penalties
    (_, height, width), offsets = search_windows.shape, chunks * CHUNK
    narrow, pitch = planes * offsets == 32, 32 + planes * offsets
    ends = np.zeros((2, offsets + 1), np.uint8)
    ends[0, 0] = ends[1, 0] = ends[0, offsets] = ends[1, offsets] = ends[1, offsets // 2] = 255
    slots = np.full(3 * (width + 2 * height + 2) * pitch + 192, 255 * narrow, np.uint8)
    level, lines = np.zeros(6 * pitch + 192, np.uint8), np.empty(3 * width + 16, np.uint32)
    sums = np.empty(_STRETCH_BYTES + WORK_BYTES + 128, np.uint8)
    scratch = np.empty(scratch_bytes(descriptors), np.uint8)
    terms = Terms(p1, p1_vertical, address_of(ends), _aligned(level))
    room = _aligned(slots), address_of(lines) + 4, _aligned(sums), address_of(scratch)
    given = descriptors, search_windows, gain, view
    if narrow:  # with constants, the loops over a pixel's vectors disappear
        _sweeps(given, terms, penalties, 4, 1, _aligned(volumes), room, winners)
    else:
        _sweeps(given, terms, penalties, chunks, planes, _aligned(volumes), room, winners)
    keep((ends, slots, level, lines, sums, scratch))

"""Advancing the paths for the usual window of 32 offsets, which is one vector.

A slot holds a path's costs less their least, and then a 255 that stands for the offsets beyond the
window. A pixel reads and writes the same slot. The path along the row stays in registers.
"""

from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.paths import (
    IRREGULAR,
    WINDOW_BITS,
    Stretch,
    Terms,
    first_jump,
    floors,
    half_sum,
    look_ahead,
    window_at,
)
from gpu_stereo.backends.cpu.simd import (
    address_of,
    load,
    minimum,
    peek,
    saturating_add,
    shuffler,
    splat,
    store,
)
from gpu_stereo.backends.layout import NO_WINDOW
from gpu_stereo.jit import inlined, outlined

SLOT_BYTES = 33
# 255 where a run that starts from -2 to 2 chunks after a neighbour's lies outside that.
_OUTSIDE = np.repeat(np.array([255, 0, 255], np.uint8), 16)

_joined = shuffler(range(32))
_below, _above = shuffler(range(31, 63)), shuffler(range(1, 33))


@inlined
def _overlap(run: int, chunks: int) -> Any:
    start = 8 * min(max(chunks, -2), 2)
    return load(np.uint8, 16, run + start) | load(np.uint8, 16, address_of(_OUTSIDE) + 16 + start)


@inlined
def _aligned(slot: int, theirs: int, search_window: int) -> Any:
    """A neighbour's path costs, where the same offsets lie in this pixel's window."""
    if not (theirs ^ search_window) & WINDOW_BITS:
        return load(np.uint8, 32, slot)
    a, b = search_window & 0xFFF, search_window >> 12 & 0xFFF
    low, high = theirs & 0xFFF, theirs >> 12 & 0xFFF
    return _joined(
        _overlap(slot, a - low) & _overlap(slot + 16, a - high),
        _overlap(slot, b - low) & _overlap(slot + 16, b - high),
    )


@inlined
def _spread(same: Any, ends: tuple[Any, Any], p1: int) -> Any:
    """The least cost of arriving at each offset without a jump. `ends` mark a gap's two sides."""
    beyond = splat(np.uint8, 32, 255)
    near = minimum(_below(beyond, same) | ends[0], _above(same, beyond) | ends[1])
    return minimum(same, saturating_add(near, p1))


@inlined
def _spread_slot(slot: int, p1: int) -> Any:
    """Likewise, where the neighbour has the same window and that has no gap."""
    near = minimum(load(np.uint8, 32, slot - 1), load(np.uint8, 32, slot + 1))
    return minimum(load(np.uint8, 32, slot), saturating_add(near, p1))


@inlined
def _arrive(stretch: Stretch, m: int, spread: tuple, first: int) -> tuple[Any, Any]:
    """Completes the `m`-th pixel, and gives the costs of the path along the row and their least."""
    jumps, at = stretch.jumps + 4 * m * stretch.step, 32 * m * stretch.step
    a, b = minimum(spread[0], first), minimum(spread[1], peek(np.uint8, jumps + 1))
    c = minimum(spread[2], peek(np.uint8, jumps + 2))
    d = minimum(spread[3], peek(np.uint8, jumps + 3))
    store(stretch.halves + at, half_sum(a, b, c, d))
    cost = load(np.uint8, 32, stretch.costs + at)
    look_ahead(stretch, at)
    a, b, c, d = a + cost, b + cost, c + cost, d + cost
    floor_a, floor_b, floor_c, floor_d = floors(a, b, c, d)
    store(stretch.falling + SLOT_BYTES * m, a - floor_a)
    store(stretch.straight + SLOT_BYTES * m, b - floor_b)
    store(stretch.rising + SLOT_BYTES * m, c - floor_c)
    return d, floor_d


@outlined
def advance32(stretch: Stretch, terms: Terms) -> None:
    step, p1, level, m = stretch.step, terms.p1, terms.level + 32, 0
    # The least is taken off this path a step late, so that finding it does not hold up the next.
    last, floor = load(np.uint8, 32, level), load(np.uint8, 32, level - 32)
    while m < stretch.length:
        while m < stretch.length and not first_jump(stretch, m) & IRREGULAR:
            jump = first_jump(stretch, m)
            a = _spread_slot(stretch.falling + SLOT_BYTES * m, p1)
            b = _spread_slot(stretch.straight + SLOT_BYTES * m, p1)
            c = _spread_slot(stretch.rising + SLOT_BYTES * m, p1)
            last, floor = _arrive(stretch, m, (a, b, c, _spread(last, (0, 0), p1) - floor), jump)
            m += 1
        if m == stretch.length:
            break
        to_a, to_b = stretch.falling + SLOT_BYTES * m, stretch.straight + SLOT_BYTES * m
        to_c, jump = stretch.rising + SLOT_BYTES * m, first_jump(stretch, m)
        own, before = stretch.windows + 4 * m * step, stretch.windows_before + 4 * m * step
        search_window = window_at(own)
        if search_window != NO_WINDOW:
            gap = (search_window >> 12 & 0xFFF) != (search_window & 0xFFF) + 2
            row = terms.ends + 33 * gap
            ends = load(np.uint8, 32, row), load(np.uint8, 32, row + 1)
            store(level, last)
            a = _spread(_aligned(to_a, window_at(before - 4 * step), search_window), ends, p1)
            b = _spread(_aligned(to_b, window_at(before), search_window), ends, p1)
            c = _spread(_aligned(to_c, window_at(before + 4 * step), search_window), ends, p1)
            d = _spread(_aligned(level, window_at(own - 4 * step), search_window), ends, p1)
            last, floor = _arrive(stretch, m, (a, b, c, d - floor), jump & ~IRREGULAR)
        m += 1
    store(level, last)
    store(level - 32, floor)

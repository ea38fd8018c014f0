"""Advancing a sweep's four paths along a stretch of a row, for any window.

A path's *slot* holds its least cost 32 times, and then its costs. A pixel reads the slot after the
one that it writes. The paths come from the three pixels in the row before, and the pixel before.
"""

from typing import Any, NamedTuple

import numpy as np

from gpu_stereo.backends.cpu.simd import (
    load,
    maximum,
    minimum,
    peek,
    reinterpret,
    saturating_add,
    shuffler,
    splat,
    store,
    where,
)
from gpu_stereo.backends.layout import CHUNK, NO_WINDOW
from gpu_stereo.jit import inlined

WINDOW_BITS = 0xFFFFFF
IRREGULAR = 0x80


class Stretch(NamedTuple):
    """Addresses for the first of `length` pixels, which follow in the direction `step`."""

    length: int
    step: int
    windows: int
    windows_before: int
    """Those of the row before. Both rows have NO_WINDOW beyond their ends."""
    jumps: int
    """From `row_jumps`."""
    costs: int
    kept: int
    """The first sweep's `halves`."""
    halves: int
    """For half of what the four paths add to the costs."""
    falling: int
    straight: int
    rising: int


class Terms(NamedTuple):
    p1: int
    p1_vertical: int
    ends: int
    """Two rows, without and with a gap, of 255 before each candidate with no neighbour below."""
    level: int
    """Room for two slots of the path along the row, and then for four that are realigned."""


def _pairing(size: int, half: int) -> Any:
    """Interleaves groups of `size` bytes, from the lower or upper half of each 16."""
    starts = (16 * lane + 8 * half + k for lane in (0, 1) for k in range(0, 8, size))
    return shuffler(start + side + k for start in starts for side in (0, 32) for k in range(size))


_low4, _high4, _low8, _high8 = (_pairing(size, half) for size in (4, 8) for half in (0, 1))
_middle = shuffler(range(16, 48))
_swap2, _swap1 = (shuffler(k ^ bit for k in range(32)) for bit in (2, 1))
_first, _second, _third, _fourth = (shuffler(k & 16 | 4 * n for k in range(32)) for n in range(4))


@inlined
def floors(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Each one's minimum in all lanes. Folding four at once takes less than half of the steps."""
    ab, cd = minimum(_low4(a, b), _high4(a, b)), minimum(_low4(c, d), _high4(c, d))
    low, high = _low8(ab, cd), _high8(ab, cd)
    four = minimum(minimum(low, high), minimum(_middle(low, high), _middle(high, low)))
    four = minimum(four, _swap2(four, four))
    four = minimum(four, _swap1(four, four))
    return _first(four, four), _second(four, four), _third(four, four), _fourth(four, four)


@inlined
def half_sum(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Rounded up."""
    a, b = a + b, c + d
    return (a | b) - ((a ^ b) >> 1)


@inlined
def window_at(address: int) -> int:
    return np.int64(peek(np.uint32, address))  # type: ignore[return-value]


@inlined
def row_jumps(
    own: int, before: int, count: int, step: int, chunks: int, penalties: tuple, out: int
) -> None:
    """Four bytes for each of `count` search windows, or up to 7 more: the P2 of each path.

    The first also has the bit IRREGULAR, unless all five windows are the same and have no gap.
    """
    _, p2, edge_slope, edge_reach, _, _ = penalties
    for x in range(0, 4 * count, 32):
        windows = load(np.uint32, 8, own + x)
        a, b = load(np.uint32, 8, before + x - 4 * step), load(np.uint32, 8, before + x)
        c, d = load(np.uint32, 8, before + x + 4 * step), load(np.uint32, 8, own + x - 4 * step)
        differ = (a ^ windows | b ^ windows | c ^ windows | d ^ windows) & WINDOW_BITS
        gap = (windows >> 12) - windows - chunks // 2 & 0xFFF
        theirs = reinterpret(np.int8, a >> 24 | b >> 24 << 8 | c >> 24 << 16 | d >> 24 << 24)
        apart = theirs - reinterpret(np.int8, (windows >> 24) * 0x01010101)
        steps = reinterpret(np.uint16, minimum(maximum(apart, 0 - apart), min(edge_reach, 127)))
        jumps = reinterpret(np.uint32, p2 * 0x0101 - steps * edge_slope)
        store(out + x, where((differ | gap) == 0, jumps, jumps | IRREGULAR))


@inlined
def _realign(
    source: int, theirs: int, search_window: int, chunks: int, planes: int, target: int
) -> None:
    """Copy a neighbour's path costs to where the same offsets lie in this pixel's window."""
    run = chunks // 2
    for k in range(chunks):
        chunk = (search_window & 0xFFF) + k if k < run else (search_window >> 12 & 0xFFF) + k - run
        low, high = chunk - (theirs & 0xFFF), chunk - (theirs >> 12 & 0xFFF)
        found = low if 0 <= low < run else run + high if 0 <= high < run else -1
        absent = 255 if found < 0 else 0
        for plane in range(planes):
            costs = load(np.uint8, 8, source + (plane * chunks + max(found, 0)) * CHUNK)
            store(target + (plane * chunks + k) * CHUNK, costs | absent)


@inlined
def _source(
    slot: int, theirs: int, search_window: int, chunks: int, planes: int, jump: int, spare: int
) -> tuple[int, Any, Any]:
    """The address of a neighbour's path costs in this pixel's window, their least, and P2."""
    costs = slot + 32
    if (theirs ^ search_window) & WINDOW_BITS:
        _realign(costs, theirs, search_window, chunks, planes, spare + 32)
        costs = spare + 32
    return costs, load(np.uint8, 32, slot), splat(np.uint8, 32, peek(np.uint8, jump) & ~IRREGULAR)


@inlined
def _arrive(source: tuple[int, Any, Any], i: int, beside: tuple, terms: Terms) -> Any:
    """The least cost of arriving at 32 candidates from the `i`-th on."""
    (costs, floor, p2), (lowest, highest, up, down) = source, beside
    at = costs + i
    near = minimum(load(np.uint8, 32, at - 1) | lowest, load(np.uint8, 32, at + 1) | highest)
    best = minimum(load(np.uint8, 32, at), saturating_add(near, terms.p1))
    if up or down:
        near = minimum(load(np.uint8, 32, at - up), load(np.uint8, 32, at + down))
        best = minimum(best, saturating_add(near, terms.p1_vertical))
    return minimum(best - floor, p2)


@inlined
def advance(stretch: Stretch, terms: Terms, chunks: int, planes: int) -> None:
    """`stretch.length` must be even, unless the row ends with it."""
    width, step = chunks * CHUNK, stretch.step
    candidates = planes * width
    pitch = 32 + candidates
    for m in range(stretch.length):
        own, before = stretch.windows + 4 * m * step, stretch.windows_before + 4 * m * step
        search_window = window_at(own)
        if search_window == NO_WINDOW:
            continue
        gap = (search_window >> 12 & 0xFFF) != (search_window & 0xFFF) + chunks // 2
        ends, spare = terms.ends + gap * (width + 1), terms.level + 2 * pitch
        to_a, to_b = stretch.falling + m * pitch, stretch.straight + m * pitch
        to_c, to_d = stretch.rising + m * pitch, terms.level + (m & 1) * pitch
        given, jumps = (search_window, chunks, planes), stretch.jumps + 4 * m * step
        from_a = _source(to_a + pitch, window_at(before - 4 * step), *given, jumps, spare)
        from_b = _source(to_b + pitch, window_at(before), *given, jumps + 1, spare + pitch)
        from_c = _source(
            to_c + pitch, window_at(before + 4 * step), *given, jumps + 2, spare + 2 * pitch
        )
        last = terms.level + (~m & 1) * pitch
        from_d = _source(last, window_at(own - 4 * step), *given, jumps + 3, spare + 3 * pitch)
        least_a = least_b = least_c = least_d = splat(np.uint8, 32, 255)
        for i in range(0, candidates, 32):
            k, at = ends + (i & (width - 1)), m * step * candidates + i
            planes_beside = width * (i >= width), width * (i + width < candidates)
            beside = load(np.uint8, 32, k), load(np.uint8, 32, k + 1), *planes_beside
            a, b = _arrive(from_a, i, beside, terms), _arrive(from_b, i, beside, terms)
            c, d = _arrive(from_c, i, beside, terms), _arrive(from_d, i, beside, terms)
            store(stretch.halves + at, half_sum(a, b, c, d))
            cost = load(np.uint8, 32, stretch.costs + at)
            a, b, c, d = a + cost, b + cost, c + cost, d + cost
            store(to_a + 32 + i, a)
            store(to_b + 32 + i, b)
            store(to_c + 32 + i, c)
            store(to_d + 32 + i, d)
            least_a, least_b = minimum(least_a, a), minimum(least_b, b)
            least_c, least_d = minimum(least_c, c), minimum(least_d, d)
        a, b, c, d = floors(least_a, least_b, least_c, least_d)
        store(to_a, a)
        store(to_b, b)
        store(to_c, c)
        store(to_d, d)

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
    prefetch,
    reinterpret,
    saturating_add,
    shuffler,
    splat,
    store,
    where,
)
from gpu_stereo.backends.layout import CHUNK, NO_WINDOW
from gpu_stereo.jit import inlined, outlined

WINDOW_BITS = 0xFFFFFF
IRREGULAR = 0x80
_LEAD_BYTES = 2048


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
def first_jump(stretch: Stretch, m: int) -> int:
    return peek(np.uint8, stretch.jumps + 4 * m * stretch.step)


@inlined
def look_ahead(stretch: Stretch, at: int) -> None:
    prefetch(stretch.costs + at + stretch.step * _LEAD_BYTES)
    prefetch(stretch.kept + at + stretch.step * _LEAD_BYTES)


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
def _realigned(
    slot: int, theirs: int, search_window: int, chunks: int, planes: int, spare: int
) -> int:
    """A neighbour's slot, with its costs where the same offsets lie in this pixel's window."""
    if not (theirs ^ search_window) & WINDOW_BITS:
        return slot
    run = chunks // 2
    store(spare, load(np.uint8, 32, slot))
    for k in range(chunks):
        chunk = (search_window & 0xFFF) + k if k < run else (search_window >> 12 & 0xFFF) + k - run
        low, high = chunk - (theirs & 0xFFF), chunk - (theirs >> 12 & 0xFFF)
        found = low if 0 <= low < run else run + high if 0 <= high < run else -1
        absent = 255 if found < 0 else 0
        for plane in range(planes):
            costs = load(np.uint8, 8, slot + 32 + (plane * chunks + max(found, 0)) * CHUNK)
            store(spare + 32 + (plane * chunks + k) * CHUNK, costs | absent)
    return spare


@inlined
def _source(slot: int, jump: int) -> tuple[int, Any, Any]:
    """The address of a path's costs, their least, and P2."""
    p2 = splat(np.uint8, 32, peek(np.uint8, jump) & ~IRREGULAR)
    return slot + 32, load(np.uint8, 32, slot), p2


@inlined
def _arrive(source: tuple[int, Any, Any], i: int, beside: tuple, terms: Terms) -> Any:
    """The least cost of arriving at 32 candidates from the `i`-th on."""
    (costs, floor, p2), (lowest, highest, up, down, planes) = source, beside
    at = costs + i
    near = minimum(load(np.uint8, 32, at - 1) | lowest, load(np.uint8, 32, at + 1) | highest)
    best = minimum(load(np.uint8, 32, at), saturating_add(near, terms.p1))
    if planes > 1:
        near = minimum(load(np.uint8, 32, at - up), load(np.uint8, 32, at + down))
        best = minimum(best, saturating_add(near, terms.p1_vertical))
    return minimum(best - floor, p2)


@inlined
def _targets(stretch: Stretch, terms: Terms, m: int, pitch: int) -> tuple[int, int, int, int]:
    """The slots that the `m`-th pixel writes."""
    at = m * pitch
    level = terms.level + (m & 1) * pitch
    return stretch.falling + at, stretch.straight + at, stretch.rising + at, level


@inlined
def _complete(
    stretch: Stretch, terms: Terms, m: int, sources: tuple, gap: bool, chunks: int, planes: int
) -> None:
    width = chunks * CHUNK
    candidates, ends = planes * width, terms.ends + gap * (width + 1)
    to_a, to_b, to_c, to_d = _targets(stretch, terms, m, 32 + candidates)
    least_a = least_b = least_c = least_d = splat(np.uint8, 32, 255)
    for i in range(0, candidates, 32):
        k, at = ends + (i & (width - 1)), m * stretch.step * candidates + i
        up, down = width * (i >= width), width * (i + width < candidates)
        beside = load(np.uint8, 32, k), load(np.uint8, 32, k + 1), up, down, planes
        a, b = _arrive(sources[0], i, beside, terms), _arrive(sources[1], i, beside, terms)
        c, d = _arrive(sources[2], i, beside, terms), _arrive(sources[3], i, beside, terms)
        store(stretch.halves + at, half_sum(a, b, c, d))
        cost = load(np.uint8, 32, stretch.costs + at)
        look_ahead(stretch, at)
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


@outlined
def _advance_regular(stretch: Stretch, terms: Terms, m: int, chunks: int) -> int:
    """In one plane, from the `m`-th pixel up to the next irregular one, whose number it gives."""
    pitch = 32 + chunks * CHUNK
    while m < stretch.length and not first_jump(stretch, m) & IRREGULAR:
        a, b, c, d = _targets(stretch, terms, m + 1, pitch)
        at = stretch.jumps + 4 * m * stretch.step
        sources = _source(a, at), _source(b, at + 1), _source(c, at + 2), _source(d, at + 3)
        _complete(stretch, terms, m, sources, False, chunks, 1)
        m += 1
    return m


@outlined
def advance(stretch: Stretch, terms: Terms, chunks: int, planes: int) -> None:
    """`stretch.length` must be even, unless the row ends with it."""
    step, pitch, m = stretch.step, 32 + planes * chunks * CHUNK, 0
    while m < stretch.length:
        if planes == 1 and not first_jump(stretch, m) & IRREGULAR:
            m = _advance_regular(stretch, terms, m, chunks)
            continue
        own, before = stretch.windows + 4 * m * step, stretch.windows_before + 4 * m * step
        search_window = window_at(own)
        if search_window != NO_WINDOW:
            gap = (search_window >> 12 & 0xFFF) != (search_window & 0xFFF) + chunks // 2
            given, spare = (search_window, chunks, planes), terms.level + 2 * pitch
            a, b, c, d = _targets(stretch, terms, m + 1, pitch)
            a = _realigned(a, window_at(before - 4 * step), *given, spare)
            b = _realigned(b, window_at(before), *given, spare + pitch)
            c = _realigned(c, window_at(before + 4 * step), *given, spare + 2 * pitch)
            d = _realigned(d, window_at(own - 4 * step), *given, spare + 3 * pitch)
            at = stretch.jumps + 4 * m * step
            sources = _source(a, at), _source(b, at + 1), _source(c, at + 2), _source(d, at + 3)
            _complete(stretch, terms, m, sources, gap, chunks, planes)
        m += 1

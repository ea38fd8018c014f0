"""The best candidate of each pixel's summed costs.

A *key* is a sum with its lane in the last five bits, so the least key is the first of equal sums.
"""

from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    least,
    load,
    maximum,
    minimum,
    peek,
    poke,
    ramp,
    splat,
    store,
    store_first,
    where,
)
from gpu_stereo.backends.layout import CHUNK, MAX_CHUNKS, NO_WINDOW, ZERO_CHUNK
from gpu_stereo.jit import inlined

MOST_PIXELS = 64
_LINE = 4 * MOST_PIXELS
_BEST, _SECOND, _BELOW, _ABOVE, _COST, _KEYS = range(0, 6 * _LINE, _LINE)
"""The places in the work room of five numbers for each pixel, and of all the keys."""
WORK_BYTES = _KEYS + 64 * MOST_PIXELS + 2
_MOST = MAX_CHUNKS * CHUNK
# All bits are set at the middle and beside it.
_BESIDE = np.zeros(2 * _MOST + 1, np.uint16)
_BESIDE[_MOST - 1 : _MOST + 2] = 0xFFFF


@inlined
def _bytes(address: int) -> np.ndarray:
    return convert(np.uint16, load(np.uint8, 32, address))


@inlined
def _find_best(parts: tuple[int, ...], weight: int, count: int, candidates: int, work: int) -> None:
    """Stores the keys, and each pixel's least sum << 8 | its candidate."""
    for x in range(count):
        lowest = 1 << 30
        for k in range(0, candidates, 32):
            i = x * candidates + k
            total = _bytes(parts[0] + i) * weight + _bytes(parts[1] + i) + _bytes(parts[2] + i)
            key = total << 5 | ramp(np.uint16, 32)
            store(work + _KEYS + 2 * i, key)
            first: Any = np.int64(least(key))
            lowest = min(lowest, first >> 5 << 8 | k | first & 31)
        poke(np.int32, work + _BEST + 4 * x, lowest)


@inlined
def _find_others(costs: int, count: int, width: int, planes: int, work: int) -> None:
    """The keys beside the best and the least of the others, and the best one's cost."""
    for x in range(count):
        to, first = work + 4 * x, x * planes * width
        candidate = np.int64(peek(np.int32, to + _BEST)) & 255
        keys, others = work + _KEYS + 2 * first, splat(np.uint16, 32, 0xFFFF)
        beside = address_of(_BESIDE) + 2 * (_MOST - (candidate & width - 1))
        for i in range(0, planes * width, 32):
            near = load(np.uint16, 32, beside + 2 * (i & width - 1))
            others = minimum(others, load(np.uint16, 32, keys + 2 * i) | near)
        poke(np.int32, to + _SECOND, least(others))
        poke(np.int32, to + _BELOW, peek(np.uint16, keys + 2 * candidate - 2))
        poke(np.int32, to + _ABOVE, peek(np.uint16, keys + 2 * candidate + 2))
        poke(np.int32, to + _COST, peek(np.uint8, costs + first + candidate))


@inlined
def pick_winners(
    windows: int,
    parts: tuple[int, int, int],
    weight: int,
    count: int,
    chunks: int,
    planes: int,
    work: int,
    winners: tuple[int, ...],
) -> None:
    """Offset, dy, uniqueness over the best other offset, and cost, at the addresses `winners`.

    `parts` are the addresses of the costs and of what each sweep adds. Three short loops are faster
    than one long one, since the processor then overlaps several pixels.
    """
    width, run = chunks * CHUNK, chunks * CHUNK // 2
    _find_best(parts, weight, count, planes * width, work)
    _find_others(parts[0], count, width, planes, work)
    for x in range(0, count, 8):
        at, left = work + 4 * x, count - x
        search_windows, best = load(np.int32, 8, windows + 4 * x), load(np.int32, 8, at + _BEST)
        known, lowest, k = search_windows != NO_WINDOW, best >> 8, best & width - 1
        low, high = search_windows & 0xFFF, search_windows >> 12 & 0xFFF
        whole = (where(k < run, low, high) - ZERO_CHUNK) * CHUNK + (k & run - 1)
        last = where(high == low + chunks // 2, splat(np.int32, 8, width - 1), run - 1)
        below, above = load(np.int32, 8, at + _BELOW) >> 5, load(np.int32, 8, at + _ABOVE) >> 5
        rise = convert(np.float32, (maximum(below, above) - lowest) * 2)
        between = (k & last > 0) & (k & last < last)
        fraction = where(between, convert(np.float32, below - above) / rise, 0)
        offset = where(known, convert(np.float32, whole) + fraction, np.nan)
        store_first(winners[0] + 4 * x, offset, left)
        if planes > 1:
            dy = (best & 255) // width - planes // 2
            store_first(winners[1] + x, convert(np.int8, where(known, dy, 0)), left)
        uniqueness = minimum((load(np.int32, 8, at + _SECOND) >> 5) - lowest, 255)
        store_first(winners[2] + x, convert(np.uint8, where(known, uniqueness, 0)), left)
        cost = where(known, load(np.int32, 8, at + _COST), 0)
        store_first(winners[3] + x, convert(np.uint8, cost), left)

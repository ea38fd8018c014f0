"""Finding what was too thin for the level above, by a full search where that fitted ill."""

import numpy as np
from numpy import float32

from gpu_stereo.backends.arrays import Array, Float32_3D, Real, Uint8_3D, Uint32_4D
from gpu_stereo.backends.layout import NO_DESCRIPTOR, PAD
from gpu_stereo.backends.portable.decorators import NAN, count_bits, portable, stage

SEARCH_SQUARE = 4
POOR_COST = 4 * 11
"""Of the 2 x 2 coarser pixels under a block."""
CORE_LIMIT = 4 * 10
"""An offset is given up when the block's middle 2 x 2 pixels cost more."""
GOOD_COST = 16 * 12
MISS = 1000


@portable
def square_cost(census: Array, view: int, y: int, x: int, size: int, offset: int) -> int:
    total = 0
    for j in range(size):
        for i in range(size):
            row, own, other = np.uint32(y + j), np.uint32(x + i), np.uint32(x + i + offset)
            a, b = census[view, 0, row, own], census[1 - view, 0, row, other]
            total += count_bits(a ^ b) + (MISS if (a | b) & NO_DESCRIPTOR else 0)
            total += count_bits(census[view, 1, row, own] ^ census[1 - view, 1, row, other])
    return total


@portable
def offsets_to_search(
    view: int, y: int, x: int, census: Array, checked: Array, cost: Array, low: int, high: int
) -> tuple[int, int]:
    """The first and the last for block (x, y). There are none if the level above fitted well."""
    top, left, width = SEARCH_SQUARE * y, SEARCH_SQUARE * x, census.shape[3] - 2 * PAD
    if top + SEARCH_SQUARE > census.shape[2] or left + SEARCH_SQUARE > width:
        return 0, -1
    misfit = 0
    for j in range(2 * y, 2 * y + 2):
        for i in range(2 * x, 2 * x + 2):
            misfit += (
                cost[view, j, i] if checked[view, j, i] == checked[view, j, i] else POOR_COST // 2
            )
    if misfit < POOR_COST or census[view, 0, top + 1, left + 1 + PAD] & NO_DESCRIPTOR:
        return 0, -1
    first, last = (low, high) if view else (-high, -low)
    return max(first, -left), min(last, width - SEARCH_SQUARE - left)


@portable
def ranked(leader: tuple[int, int, int], total: int, offset: int) -> tuple[int, int, int]:
    """The best cost, the best one apart from it, and the best offset, after one more offset."""
    best, second, found = leader
    if total < MISS and offset - found > 2:
        second = min(second, max(total, best))
    return (total, second, offset) if total < best else (best, second, found)


@portable
def clear_offset(leader: tuple[int, int, int]) -> Real:
    best, second, found = leader
    return float32(found) if best <= GOOD_COST and 5 * best <= 4 * second else NAN


@stage
def full_range_search(
    view: int,
    y: int,
    x: int,
    census: Uint32_4D,
    checked: Float32_3D,
    cost: Uint8_3D,
    low: int,
    high: int,
    out: Float32_3D,
) -> None:
    """The offset of block (x, y) if one among the disparities `low`..`high` stands out, or NaN."""
    first, last = offsets_to_search(view, y, x, census, checked, cost, low, high)
    top, left, leader = SEARCH_SQUARE * y, SEARCH_SQUARE * x + PAD, (MISS, MISS, first - 3)
    for offset in range(first, last + 1):
        if square_cost(census, view, top + 1, left + 1, 2, offset) <= CORE_LIMIT:
            leader = ranked(
                leader, square_cost(census, view, top, left, SEARCH_SQUARE, offset), offset
            )
    out[view, y, x] = clear_offset(leader)

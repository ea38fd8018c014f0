"""The stage `full_range_search`, which costs 8 offsets at a time."""

from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.simd import (
    address_of,
    count_bits,
    lane,
    load,
    lowest_bit,
    peek,
    ramp,
    reinterpret,
    splat,
    true_bits,
    where,
)
from gpu_stereo.backends.layout import PAD
from gpu_stereo.backends.portable.full_range_search import (
    CORE_LIMIT,
    MISS,
    SEARCH_SQUARE,
    clear_offset,
    offsets_to_search,
    ranked,
)
from gpu_stereo.jit import inlined, kernel


@inlined
def _square_costs(own: int, other: int, size: int, strides: tuple[int, ...]) -> Any:
    """`square_cost`, except that no data costs only one MISS, which is enough to lose."""
    total, missing = splat(np.int32, 8, 0), splat(np.int32, 8, 0)
    for j in range(size):
        counts = splat(np.uint8, 32, 0)
        for i in range(size):
            for word in range(2):
                at = word * strides[1] + j * strides[2] + 4 * i
                a, b = peek(np.int32, own + at), load(np.int32, 8, other + at)
                counts = counts + count_bits(reinterpret(np.uint8, b ^ a))
                if not word:
                    missing = missing | b | a
        halves = reinterpret(np.int32, counts)
        total = total + (halves & 0xFF00FF) + (halves >> 8 & 0xFF00FF)
    return where(missing < 0, MISS, (total >> 16) + (total & 0xFFFF))


@kernel
def search_rows(
    start: int,
    stop: int,
    census: np.ndarray,
    checked: np.ndarray,
    cost: np.ndarray,
    low: int,
    high: int,
    out: np.ndarray,
) -> None:
    """Lanes beyond the last offset lie in the descriptors' margin."""
    (_, rows, columns), strides = out.shape, census.strides
    for row in range(start, stop):
        view, y = divmod(row, rows)
        for x in range(columns):
            first, last = offsets_to_search(view, y, x, census, checked, cost, low, high)
            corner = address_of(census) + SEARCH_SQUARE * (y * strides[2] + 4 * x) + 4 * PAD
            own, core = corner + view * strides[0], strides[2] + 4
            leader = MISS, MISS, first - 3
            for offset in range(first, last + 1, 8):
                other = corner + (1 - view) * strides[0] + 4 * offset
                likely = _square_costs(own + core, other + core, 2, strides) <= CORE_LIMIT
                bits = true_bits(likely & (ramp(np.int32, 8) <= last - offset))
                if not bits:
                    continue
                totals = _square_costs(own, other, SEARCH_SQUARE, strides)
                while bits:
                    k, bits = lowest_bit(bits), bits & bits - 1
                    leader = ranked(leader, int(lane(totals, k)), offset + k)
            out[view, y, x] = clear_offset(leader)

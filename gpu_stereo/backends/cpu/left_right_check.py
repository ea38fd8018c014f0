"""The stage `left_right_check`, for 8 pixels at a time."""

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    floor,
    gather,
    load_first,
    magnitude,
    ramp,
    store_first,
    where,
)
from gpu_stereo.jit import kernel


@kernel
def check_rows(
    start: int,
    stop: int,
    offset_map: np.ndarray,
    dy: np.ndarray,
    low: float32,
    high: float32,
    tolerance: float32,
    out: np.ndarray,
) -> None:
    _, height, width = offset_map.shape
    for row in range(start, stop):
        view, y = divmod(row, height)
        other = address_of(offset_map[1 - view])
        for x in range(0, width, 8):
            at, left = row * width + x, width - x
            offset = load_first(np.float32, 8, address_of(offset_map) + 4 * at, left)
            disparity = offset * (2 * view - 1)
            kept = (disparity >= low) & (disparity <= high)
            i = convert(np.int32, floor(where(kept, offset, 0) + 0.5)) + ramp(np.int32, 8) + x
            j = convert(np.int32, load_first(np.int8, 8, address_of(dy) + at, left)) + y
            kept = kept & (j >= 0) & (j < height) & (i >= 0) & (i < width)
            back = gather(np.float32, other, where(kept, j * width + i, 0))
            kept = kept & (magnitude(back + offset) <= tolerance)
            store_first(address_of(out) + 4 * at, where(kept, offset, np.nan), left)

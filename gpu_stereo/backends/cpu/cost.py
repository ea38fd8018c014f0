"""Matching costs, 32 offsets at a time."""

import numpy as np

from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    count_bits,
    keep,
    load,
    maximum,
    minimum,
    peek,
    reinterpret,
    shuffler,
    splat,
    store,
    where,
)
from gpu_stereo.backends.layout import (
    ACROSS_STEPS,
    CHUNK,
    MAX_COST,
    NO_WINDOW,
    PAD,
    UNKNOWN_COST,
    ZERO_CHUNK,
)
from gpu_stereo.jit import inlined, kernel

_LINES = 5
_ACROSS_BITS = len(ACROSS_STEPS)
_joined = shuffler(range(32))


@inlined
def _census_bytes(words: int, plane: int, count: int, lines: int) -> None:
    """Splits a row of descriptors into _LINES lines of bytes, so that a vector holds 32 pixels.

    Three have the comparisons. The gradients' bits fill up from the lowest, so their counts differ
    by their Hamming distance. The last line is negative for no data.
    """
    for start in range(0, count, 32):
        x = min(start, count - 32)
        first, second = (
            load(np.uint32, 32, words + 4 * x),
            load(np.uint32, 32, words + plane + 4 * x),
        )
        for k in range(3):
            store(lines + k * count + x, convert(np.uint8, first >> 8 * k))
        across = count_bits(convert(np.uint16, second) & (1 << _ACROSS_BITS) - 1)
        down = count_bits(convert(np.uint8, second >> _ACROSS_BITS))
        store(lines + 3 * count + x, convert(np.uint8, across))
        store(lines + 4 * count + x, down | convert(np.uint8, first >> 24))


@inlined
def _runs(low: int, high: int, joined: bool) -> np.ndarray:
    if joined:
        return load(np.int8, 32, low)
    return _joined(load(np.int8, 16, low), load(np.int8, 16, high))


@inlined
def _hamming(own: int, low: int, high: int, pitch: int, joined: bool) -> np.ndarray:
    """Of the 16 pixels from `low` on, and of those from `high` on, which follow if `joined`."""
    total = theirs = splat(np.int8, 32, 0)
    for k in range(_LINES):
        mine = peek(np.int8, own + k * pitch)
        theirs = _runs(low + k * pitch, high + k * pitch, joined)
        apart = theirs - mine
        total = total + (count_bits(theirs ^ mine) if k < 3 else maximum(apart, 0 - apart))
    return where(theirs < 0, UNKNOWN_COST, minimum(total, MAX_COST))


@inlined
def _dot(own: int, other: int, words: int, plane: int) -> np.ndarray:
    # Descriptors are unit vectors scaled by 127, so every partial sum fits in 16 bits.
    total = splat(np.int16, 32, 0)
    for word in range(words):
        a = reinterpret(np.int16, splat(np.uint32, 16, peek(np.uint32, own + word * plane)))
        b = load(np.int16, 32, other + word * plane)
        total = total + (a >> 8) * (b >> 8) + ((a << 8) >> 8) * ((b << 8) >> 8)
    halves = reinterpret(np.int32, total)
    return (halves >> 16) + ((halves << 16) >> 16)


@inlined
def _dissimilarity(own: int, other: int, words: int, plane: int, gain: int) -> np.ndarray:
    cost = maximum(((127 * 127 - _dot(own, other, words, plane)) * gain) >> 14, 0)
    known = load(np.int32, 16, other) >= 0
    return convert(np.int8, where(known, minimum(cost, MAX_COST), UNKNOWN_COST))


@inlined
def _run_start(x: int, search_window: int, k: int, chunks: int, width: int) -> int:
    """The padded column of the other view at which a window's `k`-th chunk begins."""
    run = chunks // 2
    chunk = (search_window & 0xFFF) + k if k < run else (search_window >> 12 & 0xFFF) + k - run
    start = x + PAD + (chunk - ZERO_CHUNK) * CHUNK
    return start if np.uint64(start) <= np.uint64(width + PAD) else 0


@inlined
def scratch_bytes(descriptors: np.ndarray) -> int:
    return 2 * _LINES * descriptors.shape[3]


@inlined
def row_costs(
    descriptors: np.ndarray,
    windows: int,
    place: tuple[int, int],
    gain: int,
    chunks: int,
    planes: int,
    scratch: int,
    costs: int,
) -> None:
    """The costs of the row at `place`, a view and y, whose search windows are at `windows`."""
    (_, words, height, padded), (view, y) = descriptors.shape, place
    width, plane, lines = padded - 2 * PAD, 4 * height * padded, scratch + _LINES * padded
    own = address_of(descriptors) + view * words * plane + 4 * y * padded
    if not gain:
        _census_bytes(own, plane, padded, scratch)
    for j in range(planes):
        row = min(max(y + j - planes // 2, 0), height - 1)
        other = address_of(descriptors) + (1 - view) * words * plane + 4 * row * padded
        if not gain:
            _census_bytes(other, plane, padded, lines)
        for x in range(width):
            search_window = np.int64(peek(np.uint32, windows + 4 * x))
            if search_window == NO_WINDOW:
                continue
            for k in range(0, chunks, 4):
                low = _run_start(x, search_window, k, chunks, width)
                high = _run_start(x, search_window, k + 2, chunks, width)
                if gain:
                    mine = own + 4 * (x + PAD)
                    cost = _joined(
                        _dissimilarity(mine, other + 4 * low, words, plane, gain),
                        _dissimilarity(mine, other + 4 * high, words, plane, gain),
                    )
                elif high == low + 16:
                    cost = _hamming(scratch + x + PAD, lines + low, 0, padded, True)
                else:
                    cost = _hamming(scratch + x + PAD, lines + low, lines + high, padded, False)
                store(costs + ((x * planes + j) * chunks + k) * CHUNK, cost)


@kernel
def cost_view(
    descriptors: np.ndarray,
    search_windows: np.ndarray,
    gain: int,
    chunks: int,
    planes: int,
    view: int,
    volume: np.ndarray,
) -> None:
    scratch = np.empty(scratch_bytes(descriptors), np.uint8)
    for y in range(len(volume)):
        windows, costs = address_of(search_windows[view, y]), address_of(volume[y])
        row_costs(descriptors, windows, (view, y), gain, chunks, planes, address_of(scratch), costs)
    keep(scratch)

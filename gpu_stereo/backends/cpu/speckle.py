"""Dropping small patches, by union-find over runs of pixels.

Neighbours are compared as vectors, which leaves a bit for each pixel. Only the ends of runs, and
the places where two runs first touch, are then visited.
"""

import numpy as np

from gpu_stereo.backends.cpu.simd import (
    address_of,
    load_first,
    lowest_bit,
    magnitude,
    shuffler,
    splat,
    store_first,
    true_bits,
)
from gpu_stereo.backends.portable.decorators import count_bits
from gpu_stereo.jit import inlined, kernel

_WORD = 32
_before = shuffler(range(7, 15))


@inlined
def _root(parent: np.ndarray, run: int) -> int:
    while parent[run] != run:
        parent[run] = parent[parent[run]]
        run = parent[run]
    return run


@inlined
def _word(offset_map: np.ndarray, y: int, x: int, out: np.ndarray) -> tuple[int, int, int]:
    """Copies _WORD pixels. Gives the bits of those with data, joined leftwards, and upwards."""
    width, known, left, up = offset_map.shape[1], 0, 0, 0
    last = splat(np.float32, 8, offset_map[y, x - 1] if x else np.nan)
    for k in range(0, _WORD, 8):
        at, count = 4 * (y * width + x + k), width - x - k
        value = load_first(np.float32, 8, address_of(offset_map) + at, count)
        above = load_first(np.float32, 8, address_of(offset_map) + at - 4 * width, count * (y > 0))
        store_first(address_of(out) + at, value, count)
        known |= true_bits(value == value) << k
        left |= true_bits(magnitude(value - _before(last, value)) <= 1) << k
        up |= true_bits(magnitude(value - above) <= 1) << k
        last = value
    return known, left, up


@kernel
def filter_speckles_view(offset_map: np.ndarray, size: int, out: np.ndarray) -> None:
    height, width = offset_map.shape
    room = np.empty((3, offset_map.size), np.int32)
    parent, firsts, ends = room[0], room[1], room[2]
    # For each word of the row above: the runs before it, and the bits of those that start in it.
    words = width // _WORD + 1
    earlier, starts_above = np.zeros(words, np.int64), np.zeros(words, np.int64)
    runs = ended = 0
    for y in range(height):
        known = up = 0
        for word in range(words):
            known_before, up_before = known >> _WORD - 1, up >> _WORD - 1
            known, left, up = _word(offset_map, y, _WORD * word, out)
            starts, place, before = known & ~left, y * width + _WORD * word, runs
            bits = starts
            while bits:
                parent[runs], firsts[runs] = runs, place + lowest_bit(bits)
                runs, bits = runs + 1, bits & bits - 1
            bits = (known << 1 | known_before) & ~left & (1 << _WORD) - 1
            while bits:
                ends[ended] = place + lowest_bit(bits)
                ended, bits = ended + 1, bits & bits - 1
            bits = up & (~(up << 1 | up_before) | starts | starts_above[word])
            while bits:
                so_far, bits = bits ^ bits - 1, bits & bits - 1
                a = _root(parent, before + count_bits(starts & so_far) - 1)
                b = _root(parent, earlier[word] + count_bits(starts_above[word] & so_far) - 1)
                parent[max(a, b)] = min(a, b)
            earlier[word], starts_above[word] = before, starts
    # Parents come before their children, so one pass points every run at its root.
    pixels, flat = np.zeros(runs, np.int32), out.reshape(-1)
    for k in range(runs):
        parent[k] = parent[parent[k]]
        pixels[parent[k]] += ends[k] - firsts[k]
    for k in range(runs):
        if pixels[parent[k]] < size:
            for place in range(firsts[k], ends[k]):
                flat[place] = np.nan

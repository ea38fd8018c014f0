"""Rows with margins of no data, so that vectors load without checks."""

import numpy as np

from gpu_stereo.backends.cpu.simd import address_of, load, prefetch, splat, store
from gpu_stereo.jit import inlined

_LEAD_ROWS = 4


@inlined
def copy_floats(source: int, target: int, count: int) -> None:
    whole = count & ~15
    for x in range(0, whole, 16):
        store(target + 4 * x, load(np.float32, 16, source + 4 * x))
    for x in range(whole, count):
        store(target + 4 * x, load(np.float32, 1, source + 4 * x))


@inlined
def copy_line(plane: np.ndarray, y: int, target: int) -> None:
    """Row y, or NaN if there is no such row."""
    height, width = plane.shape
    if 0 <= y < height:
        copy_floats(address_of(plane) + 4 * y * width, target, width)
    else:
        for x in range(width):
            store(target + 4 * x, splat(np.float32, 1, np.nan))


@inlined
def prefetch_below(address: int, size: int, pitch: int) -> None:
    """Asks for `size` bytes a few rows further down a strip, which no processor guesses.

    A kernel whose rows run askew through another array goes down narrow strips, since that keeps
    the part of that array which is in use within the nearest cache.
    """
    for k in range(0, size + 63, 64):
        prefetch(address + _LEAD_ROWS * pitch + k)

"""The Lucas-Kanade step: residuals row by row, then their sums for 8 pixels at a time."""

import numpy as np

from gpu_stereo.backends.cpu.resample import four_pixels
from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    floor,
    keep,
    load,
    load_first,
    magnitude,
    maximum,
    minimum,
    ramp,
    shuffler,
    splat,
    store,
    store_first,
    true_bits,
    where,
)
from gpu_stereo.jit import inlined, kernel

_shifted = shuffler(range(7, 15))


@inlined
def _residuals(
    offset_map: np.ndarray, dy: np.ndarray, images: np.ndarray, view: int, y: int, line: np.ndarray
) -> None:
    """Fills `line` with offset, slope and residual, two columns in; with NaN for none."""
    (_, height, width), pitch = offset_map.shape, line.strides[0]
    for x in range(0, width, 8):
        to, at, left = address_of(line) + 4 * x + 8, (view * height + y) * width + x, width - x
        store(to, splat(np.float32, 8, np.nan))
        if not 0 <= y < height:
            continue
        offset = load_first(np.float32, 8, address_of(offset_map) + 4 * at, left)
        whole, columns = floor(offset), ramp(np.int32, 8) + x
        i = whole + convert(np.float32, columns)
        j = convert(np.int32, load_first(np.int8, 8, address_of(dy) + at, left)) + y
        inside = (i >= 1) & (i < width - 2) & (j >= 0) & (j < height)
        inside = inside & (columns >= 1) & (columns < width - 1)
        if not true_bits(inside):
            continue
        starts = where(inside, j * width + convert(np.int32, where(inside, i, 0)) - 1, 0)
        a, b, c, d = four_pixels(address_of(images) + 4 * (1 - view) * height * width, starts)
        t, k1, k2 = offset - whole, (c - a) * 0.5, a - b * 2.5 + c * 2 - d * 0.5
        k3, own = (d - a) * 0.5 + (b - c) * 1.5, address_of(images) + 4 * at
        here = load_first(np.float32, 8, own, left)
        before = load_first(np.float32, 8, own - 4, left) if x else _shifted(here, here)
        rise = load_first(np.float32, 8, own + 4, left - 1) - before
        slope = (k1 + t * (k2 * 2 + t * 3 * k3)) * 0.5 + rise * 0.25
        residual = here - (b + t * (k1 + t * (k2 + t * k3)))
        store(to, where(inside & (slope == slope) & (residual == residual), offset, np.nan))
        store(to + pitch, slope)
        store(to + 2 * pitch, residual)


@kernel
def subpixel_rows(
    start: int,
    stop: int,
    offset_map: np.ndarray,
    dy: np.ndarray,
    images: np.ndarray,
    damping: float,
    out: np.ndarray,
) -> None:
    _, height, width = offset_map.shape
    ring = np.full((5, 3, width + 12), np.nan, np.float32)
    pitch, base = ring.strides[1], address_of(ring)
    for row in range(start, stop):
        view, y = divmod(row, height)
        for j in range(-2 if row == start or y == 0 else 2, 3):
            _residuals(offset_map, dy, images, view, y + j, ring[(y + j) % 5])
        top = (y + 3) % 5
        for x in range(0, width, 8):
            at = 4 * (row * width + x)
            own = load_first(np.float32, 8, address_of(offset_map) + at, width - x)
            if not true_bits(own == own):
                store_first(address_of(out) + at, own, width - x)
                continue
            n = sg = se = gg = ge = ee = splat(np.float32, 8, 0)
            for j in range(top, top + 5):
                for i in range(5):
                    place = base + (j if j < 5 else j - 5) * 3 * pitch + 4 * (x + i)
                    apart = load(np.float32, 8, place) - own
                    g, counts = load(np.float32, 8, place + pitch), magnitude(apart) <= 1
                    e = load(np.float32, 8, place + 2 * pitch) + g * apart
                    g, e = where(counts, g, 0), where(counts, e, 0)
                    n, sg, se = n + where(counts, splat(np.float32, 8, 1), 0), sg + g, se + e
                    gg, ge, ee = gg + g * g, ge + g * e, ee + e * e
            gg, ge, ee = gg - sg * sg / n + 0.01, ge - sg * se / n, ee - se * se / n
            noise = maximum(ee - ge * ge / gg, 0)
            step = minimum(maximum(ge / (gg + noise * damping), -0.75), 0.75)
            store_first(address_of(out) + at, where(n > 8, own + step, own), width - x)
    keep(ring)

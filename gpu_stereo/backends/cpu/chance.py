"""The stages `square_figures`, where a square's row is one vector, and `fill_sources`."""

import math
from typing import Any

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.simd import (
    address_of,
    convert,
    floor,
    gather,
    lane,
    load,
    load_first,
    maximum,
    minimum,
    ramp,
    splat,
    store,
    true_bits,
    where,
)
from gpu_stereo.backends.portable.chance import (
    CORRELATION,
    LEAST,
    MATCHES,
    MOST,
    PIXELS,
    SOURCE_SAMPLES,
    SQUARE,
    fill_sources,
)
from gpu_stereo.backends.portable.decorators import count_bits
from gpu_stereo.jit import inlined, kernel


@inlined
def _gradients(image: int, places: Any, width: int) -> tuple[Any, Any]:
    across = gather(np.float32, image + 4, places) - gather(np.float32, image - 4, places)
    below = gather(np.float32, image + 4 * width, places)
    return across, below - gather(np.float32, image - 4 * width, places)


@inlined
def _sum(vector: Any) -> float32:
    total = float32(0)
    for k in range(SQUARE):
        total += lane(vector, k)
    return total


@inlined
def _row(planes: np.ndarray, view: int, y: int, x: int) -> Any:
    _, height, width = planes.shape
    at = address_of(planes) + 4 * ((view * height + y) * width + x)
    return load_first(np.float32, 8, at, width - x if y < height else 0)


@kernel
def figures_rows(
    start: int, stop: int, offset_map: np.ndarray, images: np.ndarray, out: np.ndarray
) -> None:
    (_, height, width), (_, rows, columns, _) = images.shape, out.shape
    for row in range(start, stop):
        view, j = divmod(row, rows)
        for i in range(columns):
            x, pixels, matches = SQUARE * i, 0, 0
            both = own = other = splat(np.float32, 8, 0)
            least, most = splat(np.float32, 8, np.inf), splat(np.float32, 8, -np.inf)
            for y in range(SQUARE * j, SQUARE * (j + 1), 2):
                upper, lower = _row(offset_map, view, y, x), _row(offset_map, view, y + 1, x)
                for k in range(2):
                    grey, offset = _row(images, view, y + k, x), lower if k else upper
                    pixels += count_bits(true_bits(grey == grey))
                    matches += count_bits(true_bits(offset == offset))
                    least, most = minimum(offset, least), maximum(offset, most)
                # The chequerboard's pixels of two rows fill one vector.
                at, v = ramp(np.int32, 8) + x, (ramp(np.int32, 8) & 1 ^ 1) + y
                u = floor(where(v == y, upper, lower) + 0.5) + convert(np.float32, at)
                used = (v > 0) & (v < height - 1) & (at > 0) & (at < width - 1)
                used = used & (u > 0) & (u < width - 1)
                if not true_bits(used):
                    continue
                line = where(used, v, 1) * width
                a, b = _gradients(address_of(images[view]), line + where(used, at, 1), width)
                places = line + convert(np.int32, where(used, u, 1))
                c, d = _gradients(address_of(images[1 - view]), places, width)
                product = a * c + b * d
                used = used & (product == product)
                both, own = both + where(used, product, 0), own + where(used, a * a + b * b, 0)
                other = other + where(used, c * c + d * d, 0)
            low, high = lane(least, 0), lane(most, 0)
            for k in range(1, SQUARE):
                low, high = min(low, lane(least, k)), max(high, lane(most, k))
            figures = out[view, j, i]
            figures[PIXELS], figures[MATCHES] = pixels, matches
            figures[LEAST], figures[MOST] = low, high
            figures[CORRELATION] = _sum(both) / math.sqrt(_sum(own) * _sum(other) + float32(1e-6))


@inlined
def _sources(heights: np.ndarray, y: int, x: int, radius: int) -> Any:
    """For 8 cells whose rings do not reach beyond the ends of the rows."""
    own, found = _row(heights, 0, y, x), splat(np.int32, 8, 0)
    for ring in range(1, 3):
        for j in range(-1, 2):
            if not true_bits((own == own) & (found < SOURCE_SAMPLES)):
                return own
            if 0 <= y + j * ring * radius < heights.shape[1]:
                line = address_of(heights) + 4 * (y + j * ring * radius) * heights.shape[2]
                for i in range(-1, 2, 1 if j else 2):
                    other = load(np.float32, 8, line + 4 * (x + i * ring * radius))
                    found = where(other == other, found + 1, found)
    return where(found < SOURCE_SAMPLES, np.nan, own)


@kernel
def sources_rows(start: int, stop: int, heights: np.ndarray, radius: int, out: np.ndarray) -> None:
    width = heights.shape[2]
    for y in range(start, stop):
        x = 0
        while x < width:
            if 2 * radius <= x <= width - 2 * radius - 8:
                store(address_of(out) + 4 * (y * width + x), _sources(heights, y, x, radius))
                x += 8
            else:
                fill_sources(0, y, x, heights, radius, out)
                x += 1

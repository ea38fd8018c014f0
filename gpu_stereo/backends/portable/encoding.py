"""From a tile's heights to the blocks of its TIFF files, ready for DEFLATE.

Until it is predicted, a raster of any type is float32 (band, row, column), with NaN for no data.
"""

import math

import numpy as np
from numpy import float32

from gpu_stereo.backends.arrays import (
    Array,
    Float32_2D,
    Float32_3D,
    Real,
    Samples,
    Uint8_3D,
)
from gpu_stereo.backends.portable.decorators import NAN, portable, stage
from gpu_stereo.backends.portable.resample import blend, lattice_cell

MEASURED, FILLED = 1, 2
"""The first band of quality.tif. The second is the expected error, in centimetres."""
MAX_CENTIMETRES = 65534
SEGMENT = 64
"""Cells are counted in runs of this length."""
MEAN, ROUNDED_MEAN, NEAREST = range(3)
"""The ways to make an overview."""
_NAN_BITS = 0x7FC00000


@portable
def _feathered(height: Real, beyond: Real, step: int, steps: int, limit: Real) -> Real:
    apart = beyond - height
    share = float32(steps - step) / float32(steps + 1)
    return height + apart * share if -limit < apart < limit else height


@stage
def cut_window(
    band: int, y: int, x: int, values: Float32_3D, left: int, top: int, out: Float32_3D
) -> None:
    out[band, y, x] = values[band, np.uint32(top + y), np.uint32(left + x)]


@stage
def finish_cells(
    z: int,
    y: int,
    x: int,
    surface: Float32_3D,
    west: Float32_2D,
    north: Float32_2D,
    limit: Real,
    undulations: Float32_2D,
    heights: Float32_3D,
    quality: Float32_3D,
) -> None:
    """Fades in from the heights that the `west` and `north` tiles found for the first cells, where
    they are within `limit`, takes off the geoid's lattice, and quantises the error."""
    height, error = surface[0, y, x], surface[1, y, x]
    if x < west.shape[1]:
        height = _feathered(height, west[y, x], x, west.shape[1], limit)
    if y < north.shape[0]:
        height = _feathered(height, north[y, x], y, north.shape[0], limit)
    if undulations.shape[0] > 1:
        (i, across), (j, down) = lattice_cell(x), lattice_cell(y)
        top = blend(undulations[j, i], undulations[j, i + 1], across)
        height -= blend(top, blend(undulations[j + 1, i], undulations[j + 1, i + 1], across), down)
    heights[0, y, x] = height
    centimetres = float32(100) * abs(error)
    centimetres = (
        centimetres if centimetres < float32(MAX_CENTIMETRES) else float32(MAX_CENTIMETRES)
    )
    known = height == height
    quality[0, y, x] = (
        (float32(MEASURED) if error > float32(0) else float32(FILLED)) if known else NAN
    )
    quality[1, y, x] = float32(np.int32(math.ceil(centimetres))) if known else NAN


@stage
def count_cells(z: int, y: int, x: int, quality: Float32_3D, out: Uint8_3D) -> None:
    """For each run of a row: its measured and its filled cells, and the places in it of the first
    of them and after the last."""
    measured = filled = last = 0
    first = SEGMENT
    for i in range(min(SEGMENT, quality.shape[2] - SEGMENT * x)):
        status = quality[0, y, np.uint32(SEGMENT * x + i)]
        measured, filled = (
            measured + (status == float32(MEASURED)),
            filled + (status == float32(FILLED)),
        )
        first, last = (
            min(first, i if status == status else SEGMENT),
            max(last, i + 1 if status == status else 0),
        )
    out[0, y, x], out[1, y, x], out[2, y, x], out[3, y, x] = measured, filled, first, last


@stage
def quantise(band: int, y: int, x: int, highest: Real, values: Float32_3D) -> None:
    """Whole numbers from 1 to `highest`, since 0 will mark no data."""
    value = values[band, y, x]
    if value == value:
        value = min(max(value, float32(1)), highest)
        values[band, y, x] = float32(np.int32(value + float32(0.5)))


@stage
def overview(band: int, y: int, x: int, values: Float32_3D, method: int, out: Float32_3D) -> None:
    """Half the size. A mean is no data only if all four of its cells are."""
    if method == NEAREST:
        out[band, y, x] = values[band, 2 * y, 2 * x]
        return
    total = count = float32(0)
    for j in range(2):
        for i in range(2):
            row, column = min(2 * y + j, values.shape[1] - 1), min(2 * x + i, values.shape[2] - 1)
            value = values[band, np.uint32(row), np.uint32(column)]
            total += value * float32(0.25) if value == value else float32(0)
            count += float32(0.25) if value == value else float32(0)
    mean = total / count if count > float32(0) else NAN
    if method == ROUNDED_MEAN and mean == mean:
        mean = float32(np.int32(mean + float32(0.5)))
    out[band, y, x] = mean


@portable
def _cell(values: Array, band: int, y: int, x: int) -> Real:
    inside = y < values.shape[1] and x < values.shape[2]
    return values[band, np.uint32(y), np.uint32(x)] if inside else NAN


@portable
def _corner(block: int, across: int, side: int) -> tuple[int, int]:
    row = np.uint32(block) // np.uint32(across)
    return np.int64(row) * side, (block - np.int64(row) * across) * side  # type: ignore[return-value]


@portable
def _bits(value: Real) -> int:
    """A GPU's NaN has other bits than a CPU's."""
    return np.int64(float32(value).view(np.int32)) if value == value else _NAN_BITS  # type: ignore[return-value]


@stage
def predict_floats(
    z: int, y: int, x: int, values: Float32_3D, first: int, across: int, out: Uint8_3D
) -> None:
    """TIFF's floating-point predictor for block `z` of one band, which has `across` in a row.

    `out` is (block, row, byte), and takes them from its `first` block on. In a row of a
    block come all the cells' highest bytes, then their next ones, each less the byte before it.
    """
    side = out.shape[1]
    (top, left), block = _corner(z, across, side), np.uint32(first + z)
    own = _bits(_cell(values, 0, top + y, left + x))
    before = _bits(_cell(values, 0, top + y, left + (x - 1 if x else side - 1)))
    before = before if x else before >> 8 & 0xFFFFFF
    for k in range(4):
        out[block, y, np.uint32(k * side + x)] = (own >> 24 - 8 * k) - (before >> 24 - 8 * k) & 255


@portable
def _whole(value: Real) -> np.int32:
    return np.int32(value if value == value else float32(0))


@stage
def predict_integers(
    z: int, y: int, x: int, values: Float32_3D, first: int, across: int, out: Samples
) -> None:
    """Likewise, TIFF's horizontal predictor: each sample less the one of the cell before it."""
    bands, side = values.shape[0], out.shape[1]
    (top, left), block = _corner(z, across, side), np.uint32(first + z)
    for band in range(bands):
        before = _whole(_cell(values, band, top + y, left + x - 1)) if x else 0
        out[block, y, np.uint32(x * bands + band)] = (
            _whole(_cell(values, band, top + y, left + x)) - before & 0xFFFF
        )

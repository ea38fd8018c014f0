"""Rasters as pictures. No data is NaN going in, and transparent coming out."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_stereo.io.atomic import PathLike, atomic_path
from gpu_stereo.jit import kernel
from gpu_stereo.percentiles import percentiles

Picture = NDArray[np.uint8]

# Both ramps stay readable with red-green colour blindness.
TERRAIN = ((38, 84, 124), (64, 145, 140), (150, 190, 120), (232, 212, 140), (250, 246, 238))
DIVERGING = ((33, 102, 172), (146, 197, 222), (247, 247, 247), (244, 165, 130), (178, 24, 43))
_LEVELS = 1025


def value_range(values: np.ndarray, percent: float = 1.0) -> tuple[float, float]:
    """The range left when `percent` is dropped at each end; never empty."""
    valid = values[np.isfinite(values)]
    if not valid.size:
        return 0.0, 1.0
    low, high = map(
        float, percentiles(valid.astype(np.result_type(valid, "f4")), percent, 100 - percent)
    )
    return (low, high) if high > low else (low - 0.5, low + 0.5)


def stretch(values: np.ndarray, limits: tuple[float, float] | None = None) -> Picture:
    """Brightness in 8 bits, black where there is no data."""
    return _looked_up(values, limits, np.append(np.arange(256), 0).astype(np.uint8))


def _looked_up(values: np.ndarray, limits: tuple[float, float] | None, table: np.ndarray) -> Any:
    """The table's entries span the limits, except for the last, which is for no data."""
    low, high = map(np.float32, limits or value_range(values))
    flat = np.ascontiguousarray(values, np.float32).ravel()
    return _entries(flat, low, high, table).reshape(values.shape)


@kernel
def _entries(values: np.ndarray, low: float, high: float, table: np.ndarray) -> np.ndarray:
    out, last = np.empty(len(values), table.dtype), np.float32(len(table) - 2)
    for k in range(len(values)):
        place = min(max((values[k] - low) / (high - low) * last, np.float32(0)), last)
        out[k] = table[
            np.uint32(
                np.rint(place)
                if abs(values[k]) < np.inf and place == place
                else last + np.float32(1)
            )
        ]
    return out


def colorize(
    values: np.ndarray,
    limits: tuple[float, float] | None = None,
    ramp: tuple[tuple[int, int, int], ...] = TERRAIN,
) -> Picture:
    """(rows, columns, RGBA) along a ramp of evenly spaced colours."""
    levels, stops = np.linspace(0, 1, _LEVELS), np.linspace(0, 1, len(ramp))
    channels = [np.interp(levels, stops, channel) for channel in zip(*ramp, strict=True)]
    table = np.rint(np.column_stack([*channels, np.full(_LEVELS, 255)])).astype(np.uint8)
    colours = _looked_up(values, limits, np.append(table.view(np.uint32), np.uint32(0)))
    return colours[..., None].view(np.uint8)


def hillshade(heights: np.ndarray, dx: float = 1.0, dy: float | None = None) -> np.ndarray:
    """Light from the north-west, 45 degrees up, in [0, 1]. Cell sizes are in the heights' unit."""
    padded = np.pad(heights.astype(np.float32, copy=False), 1, mode="edge")
    return _light(padded, np.float32(0.5 / dx), np.float32(0.5 / (dy or dx)))


@kernel
def _light(padded: np.ndarray, across: np.float32, down: np.float32) -> np.ndarray:
    out = np.empty((padded.shape[0] - 2, padded.shape[1] - 2), np.float32)
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    for y in range(out.shape[0]):
        above, own, below = padded[y], padded[y + 1], padded[y + 2]
        for x in range(out.shape[1]):
            east, south = (own[x + 2] - own[x]) * across, (below[x + 1] - above[x + 1]) * down
            east, south = east if east == east else zero, south if south == south else zero
            light = (np.sqrt(half) + half * (east + south)) / np.sqrt(one + east**2 + south**2)
            out[y, x] = min(max(light, zero), one) + zero * own[x + 1]
    return out


@kernel
def _shade(picture: Picture, light: np.ndarray) -> None:
    for y in range(light.shape[0]):
        for x in range(light.shape[1]):
            gain = int(256 * (0.35 + 0.85 * light[y, x])) if light[y, x] == light[y, x] else 0
            for channel in range(3):
                picture[y, x, channel] = min(picture[y, x, channel] * gain >> 8, 255)


def color_relief(
    heights: np.ndarray,
    dx: float = 1.0,
    dy: float | None = None,
    limits: tuple[float, float] | None = None,
) -> Picture:
    """Heights in colour under a hillshade, as (rows, columns, RGBA)."""
    picture = colorize(heights, limits)
    _shade(picture, hillshade(heights, dx, dy))
    return picture


def png_bytes(picture: Picture) -> bytes:
    """A grey, RGB or RGBA picture (channels last) as a PNG."""
    from PIL import Image

    buffer = io.BytesIO()
    Image.fromarray(picture).save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def save_png(path: PathLike, picture: Picture) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(png_bytes(picture))

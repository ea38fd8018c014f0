"""From a tile's heights to the blocks of its TIFF files, ready for DEFLATE."""

import numpy as np

from gpu_stereo.backends.numpy.resample import spread
from gpu_stereo.backends.numpy.tiff_predictor import predicted
from gpu_stereo.backends.portable import encoding as terms


def cut_window(values: np.ndarray, left: int, top: int, out: np.ndarray) -> None:
    out[:] = values[:, top : top + out.shape[1], left : left + out.shape[2]]


def finish_cells(
    surface: np.ndarray,
    west: np.ndarray,
    north: np.ndarray,
    limit: float,
    undulations: np.ndarray,
    heights: np.ndarray,
    quality: np.ndarray,
) -> None:
    heights[0] = surface[0]
    for own, beyond in ((heights[0].T, west.T), (heights[0], north)):
        steps, cut = len(beyond), min(len(beyond), len(own))
        share = np.arange(steps, 0, -1, dtype=np.float32)[:cut, None] / np.float32(steps + 1)
        apart = beyond[:cut] - own[:cut]
        own[:cut] += np.where(np.abs(apart) < limit, apart * share, 0)
    if len(undulations) > 1:
        heights[0] -= spread(undulations, *np.indices(heights.shape[1:]))
    quality[0] = np.where(surface[1] > 0, terms.MEASURED, terms.FILLED)
    quality[1] = np.ceil(np.fmin(100 * np.abs(surface[1]), terms.MAX_CENTIMETRES))
    quality[:, np.isnan(heights[0])] = np.nan


def count_cells(quality: np.ndarray, out: np.ndarray) -> None:
    padding = (0, 0), (0, -quality.shape[2] % terms.SEGMENT)
    runs = np.pad(quality[0], padding, constant_values=np.nan).reshape(*out.shape[1:], -1)
    known, places = ~np.isnan(runs), np.arange(terms.SEGMENT)
    out[0], out[1] = ((runs == status).sum(axis=-1) for status in (terms.MEASURED, terms.FILLED))
    out[2] = np.where(known, places, terms.SEGMENT).min(axis=-1)
    out[3] = np.where(known, places + 1, 0).max(axis=-1)


def quantise(highest: float, values: np.ndarray) -> None:
    values[:] = np.floor(values.clip(1, highest) + 0.5)


def overview(values: np.ndarray, method: int, out: np.ndarray) -> None:
    if method == terms.NEAREST:
        out[:] = values[:, ::2, ::2]
        return
    even = np.pad(values, [(0, 0), *((0, size % 2) for size in values.shape[1:])], "edge")
    four = [even[:, j::2, i::2] for j, i in np.ndindex(2, 2)]
    count = sum(np.float32(0.25) * ~np.isnan(each) for each in four)
    out[:] = sum(np.nan_to_num(each) * np.float32(0.25) for each in four) / count
    if method == terms.ROUNDED_MEAN:
        out[:] = np.floor(out + 0.5)


def _predict(values: np.ndarray, blank: float, first: int, across: int, out: np.ndarray) -> None:
    side = out.shape[1]
    padding = [(0, 0), *((0, -size % side) for size in values.shape[1:])]
    cells = np.moveaxis(np.pad(values, padding, constant_values=blank), 0, -1)
    for z in range(len(cells) // side * across):
        top, left = (side * place for place in divmod(z, across))
        out[first + z] = predicted(cells[top : top + side, left : left + side].copy())


def predict_floats(values: np.ndarray, first: int, across: int, out: np.ndarray) -> None:
    _predict(np.where(np.isnan(values), np.float32(np.nan), values), np.nan, first, across, out)


def predict_integers(values: np.ndarray, first: int, across: int, out: np.ndarray) -> None:
    _predict(np.nan_to_num(values).astype(out.dtype), 0, first, across, out)

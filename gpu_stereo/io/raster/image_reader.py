"""Reading an image's pixels, window by window."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.epipolar import UINT16_VOID, Crop
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.atomic import PathLike
from gpu_stereo.io.raster.block_cache import DecodedBlocks
from gpu_stereo.io.raster.dataset import open_raster, reading
from gpu_stereo.jit import kernel
from gpu_stereo.landcover.morphology import over_squares

Pixels = NDArray[np.float32]
BORDER_PX = 16
"""Black or 65535 that fills a square this wide is a collar, and no shadow or glint."""
_UNDECLARED_VOIDS = (-9999, -32767, -32768)
_CHUNK_PX = 2048
_FILL_BELOW = -1e30


def grey_bands(name: str, dataset: Any, band: int | None = None) -> tuple[int, ...]:
    """Choose the band that was asked for, or else RGB, or else every band but alpha."""
    if not dataset.count or dataset.dtypes[0].startswith("complex"):
        raise InputError(f"{name}: has no band of brightness values. Give an optical image.")
    if band is not None:
        if band not in dataset.indexes:
            raise InputError(f"{name}: has no band {band}. Choose from 1 to {dataset.count}.")
        return (band,)
    kinds = dict(zip(dataset.indexes, dataset.colorinterp, strict=True))
    colours = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    rgb = tuple(index for index, kind in kinds.items() if kind in colours)
    if len(rgb) == 3:
        return rgb
    return tuple(index for index, kind in kinds.items() if kind != ColorInterp.alpha) or (1,)


class ImageReader:
    """One thread's reader. No data, an undeclared collar and all outside the image are NaN.

    Boxes are in full-resolution pixels. With `reduce` = f, output pixel (i, j) is the mean of the
    f x f block that starts at (box.x + i * f, box.y + j * f), or NaN if over half of it is.
    """

    def __init__(
        self,
        path: PathLike,
        bands: Sequence[int] | None = None,
        decoded: DecodedBlocks | None = None,
        *,
        _overview: int | None = None,
    ) -> None:
        self.path, self._decoded = str(path), decoded
        level = {} if _overview is None else {"overview_level": _overview}
        dataset = (decoded.open if decoded else open_raster)(self.path, **level)
        self._dataset = dataset
        self.bands = tuple(bands or grey_bands(self.path, dataset))
        self.box = Box(0, 0, dataset.width, dataset.height)
        self._nodata = dataset.nodatavals[self.bands[0] - 1]
        kinds = dict(zip(dataset.colorinterp, dataset.indexes, strict=True))
        alpha = kinds.get(ColorInterp.alpha)
        self._alpha = None if alpha in self.bands else alpha
        self._has_mask = dataset.mask_flag_enums[self.bands[0] - 1] == [MaskFlags.per_dataset]
        self._palette = None
        if kinds.get(ColorInterp.palette) in self.bands and dataset.count == 1:
            colours = np.array(list(dataset.colormap(1).values()), np.float32)
            self._palette = colours[:, :3].mean(axis=1)
        # JPEG 2000's reduced levels are exact halvings, and far cheaper than its full size.
        self._overview_margin = 2 if dataset.driver.startswith("JP2") else 4
        self._overviews: dict[int, ImageReader] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for overview in self._overviews.values():
            overview.close()
        self._dataset.close()

    def read(self, box: Box, reduce: int = 1) -> Pixels:
        """Read the mean of the bands, as (rows, columns)."""
        return self._read(box, reduce, True)[0]

    def read_crop(self, box: Box, reduce: int = 1) -> Crop:
        """As `read`, but one band of 8 or 16 bits keeps its type, which halves all later copies."""
        dtype, inside = self._dataset.dtypes[self.bands[0] - 1], box.clipped(self.box)
        plain = reduce == len(self.bands) == 1 and self._palette is None and not inside.empty
        if not (plain and dtype in ("uint8", "uint16")):
            values = self.read(box, reduce)
            return Crop(values, box, reduce, not np.isnan(values.min()))
        pixels = np.empty((box.height, box.width), dtype)
        rows, columns = inside.slices(box)
        with reading(self.path):
            raw = self._raw(inside, pixels[None, rows, columns])
            ends = _ends(pixels, rows.start, rows.stop, columns.start, columns.stop)
            voids = [void for void in self._voids(inside, raw, ends) if void.any()]
        if ends[1] == UINT16_VOID:
            np.minimum(raw, UINT16_VOID - 1, out=raw)
        if inside == box and not voids:
            return Crop(pixels, box, 1, True)
        pixels = pixels.astype(np.uint16, copy=False)
        pixels[: rows.start] = pixels[rows.stop :] = UINT16_VOID
        pixels[:, : columns.start] = pixels[:, columns.stop :] = UINT16_VOID
        for void in voids:
            np.copyto(pixels[rows, columns], UINT16_VOID, where=void)
        return Crop(pixels, box)

    def read_bands(self, box: Box, reduce: int = 1) -> Pixels:
        """Read the bands, as (bands, rows, columns)."""
        return self._read(box, reduce, False)

    def _read(self, box: Box, reduce: int, grey: bool) -> Pixels:
        if reduce == 1:
            return self._read_full(box, grey)
        shape = Box(0, 0, -(-box.width // reduce), -(-box.height // reduce))
        # An overview may be misaligned by one of its pixels, so only much finer ones are used.
        for level, f in reversed(list(enumerate(self._factors(reduce)))):
            if self._overview_margin * f <= reduce and not (reduce % f or box.x % f or box.y % f):
                if level not in self._overviews:
                    self._overviews[level] = ImageReader(
                        self.path, self.bands, self._decoded, _overview=level
                    )
                rest = reduce // f
                overview_box = Box(box.x // f, box.y // f, shape.width * rest, shape.height * rest)
                return self._overviews[level]._read_reduced(overview_box, rest, grey)
        whole = Box(box.x, box.y, shape.width * reduce, shape.height * reduce)
        return self._read_reduced(whole, reduce, grey)

    def _factors(self, reduce: int) -> list[int]:
        return self._dataset.overviews(self.bands[0]) if reduce >= 2 * self._overview_margin else []

    def _read_reduced(self, box: Box, f: int, grey: bool) -> Pixels:
        shape = Box(0, 0, box.width // f, box.height // f)
        out = np.empty((1 if grey else len(self.bands), shape.height, shape.width), np.float32)
        for part in shape.blocks(max(_CHUNK_PX // f, 1)):
            piece = Box(box.x + part.x * f, box.y + part.y * f, part.width * f, part.height * f)
            out[:, *part.slices()] = block_means(self._read_full(piece, grey), f)
        return out

    def _read_full(self, box: Box, grey: bool) -> Pixels:
        inside = box.clipped(self.box)
        out = np.empty((1 if grey else len(self.bands), box.height, box.width), np.float32)
        if inside != box:
            out.fill(np.nan)
        if inside.empty:
            return out
        values = out[:, *inside.slices(box)]
        with reading(self.path):
            raw = self._raw(inside)
            with np.errstate(over="ignore", invalid="ignore"):
                if grey and len(raw) > 1:
                    np.divide(raw.sum(axis=0, dtype=np.float32), len(raw), out=values[0])
                elif grey and self._palette is not None:
                    values[:] = self._palette.take(raw, mode="clip")
                else:
                    values[:] = raw
            for void in self._voids(
                inside, raw, (np.fmin.reduce(raw, None), np.fmax.reduce(raw, None))
            ):
                np.copyto(values, np.nan, where=void)
        return out

    def _raw(self, box: Box, out: np.ndarray | None = None) -> np.ndarray:
        if self._decoded:
            return self._decoded.read(self._dataset, self.bands, box, out)
        return self._dataset.read(self.bands, window=Window(*box), out=out)

    def _voids(self, box: Box, raw: np.ndarray, ends: tuple[Any, Any]) -> list[np.ndarray]:
        """Masks of no data. `ends` are the least and the greatest value, which rule most out."""
        low, high = map(float, ends)
        values = {self._nodata, *_UNDECLARED_VOIDS} - {None}
        voids = [(raw == value).all(axis=0) for value in values if low <= value <= high]
        if low < _FILL_BELOW or high == np.inf:
            voids.append(((raw < _FILL_BELOW) | (raw == np.inf)).any(axis=0))
        if self._alpha:
            voids.append(self._dataset.read(self._alpha, window=Window(*box)) == 0)
        if self._has_mask:
            voids.append(self._dataset.read_masks(self.bands[0], window=Window(*box)) == 0)
        for value in (0, UINT16_VOID):
            if value != self._nodata and low <= value <= high and (raw == value).all(axis=0).any():
                voids.append(self._collar(box, value))
        return voids

    def _collar(self, box: Box, value: int) -> np.ndarray:
        """The pixels in a square that has only that value, or lies beyond the image."""
        around = box.grown(BORDER_PX - 1)
        inside = around.clipped(self.box)
        equal = np.ones((around.height, around.width), bool)
        equal[inside.slices(around)] = (self._raw(inside) == value).all(axis=0)
        return over_squares(over_squares(equal, BORDER_PX, np.minimum), BORDER_PX, np.maximum)


@kernel
def _ends(pixels: np.ndarray, top: int, bottom: int, left: int, right: int) -> tuple[int, int]:
    """The least and the greatest value in a window, in one pass."""
    low = high = pixels[top, left]
    for y in range(top, bottom):
        line = pixels[y][left:right]
        for x in range(len(line)):
            low, high = min(low, line[x]), max(high, line[x])
    return low, high


def block_means(values: Pixels, f: int) -> Pixels:
    """Means of f x f blocks of the last two axes, which f divides; NaN if over half is."""
    with np.errstate(invalid="ignore", divide="ignore"):
        rows = values.reshape(*values.shape[:-2], -1, f, values.shape[-1]).sum(-2, np.float32)
        total = rows.reshape(*rows.shape[:-1], -1, f) @ np.ones(f, np.float32)
        means, holed = total / np.float32(f * f), np.isnan(total)
        if holed.any():
            blocks = values.reshape(*total.shape[:-1], f, -1, f).swapaxes(-3, -2)[holed]
            valid = ~np.isnan(blocks).reshape(-1, f * f)
            ones, known = np.ones(f * f, np.float32), np.where(valid, blocks.reshape(-1, f * f), 0)
            count = valid.astype(np.float32) @ ones
            means[holed] = np.where(2 * count >= f * f, known @ ones / count, np.nan)
        return means

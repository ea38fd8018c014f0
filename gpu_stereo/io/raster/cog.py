"""Writing a Cloud Optimized GeoTIFF in one pass: each block is compressed and halved when full.

GDAL's own driver only copies a finished raster, which takes three times the work, much of it on
one core. Beside a GPU that would be the longest stage of a run.
"""

import math
from collections import deque
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import IO, BinaryIO

import numpy as np
from isal import isal_zlib

from gpu_stereo.backends.numpy.tiff_predictor import predicted
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.raster.statistics import Statistics, band_statistics
from gpu_stereo.io.raster.tiff_header import Predictor, Tag, TiffDirectory, cog_head, framed
from gpu_stereo.jit import kernel

TIFF_TILE_PX = 512
_QUEUED_BLOCKS = 16


@dataclass(frozen=True)
class CellFormat:
    """The type of a raster's cells. Overviews are averaged, unless it is `categorical`."""

    dtype: np.dtype
    bands: int
    nodata: float | None
    categorical: bool

    def blank(self, side: int = TIFF_TILE_PX) -> np.ndarray:
        return np.full((side, side, self.bands), self.nodata or 0, self.dtype)

    @property
    def predictor(self) -> Predictor:
        return Predictor.FLOATING_POINT if self.dtype.kind == "f" else Predictor.HORIZONTAL

    def compressed(self, block: np.ndarray) -> bytes:
        """A block of (row, column, band)."""
        return deflated(predicted(block))

    def decoded(self, content: bytes) -> np.ndarray:
        """The inverse of `compressed`, for a square block of any size."""
        room = TIFF_TILE_PX**2 * self.bands * self.dtype.itemsize + 1
        raw, size = (
            np.frombuffer(isal_zlib.decompress(memoryview(content)[4:-4], bufsize=room), np.uint8),
            self.dtype.itemsize,
        )
        side = math.isqrt(len(raw) // size // self.bands)
        if self.predictor == Predictor.HORIZONTAL:
            steps = raw.view(f"<u{size}").reshape(side, side, self.bands)
            return _row_sums(steps).view(self.dtype)
        planes = _row_sums(raw.reshape(side, -1, self.bands)).reshape(side, size, -1)
        cells = _from_byte_planes(planes, np.empty((side, side * self.bands), f"u{size}"))
        return cells.view(self.dtype).reshape(side, side, self.bands)

    def downsampled(self, values: np.ndarray) -> np.ndarray:
        """Halve (bands, rows, columns). A cell is no data only if all four of its sources are."""
        if self.categorical:
            return values[:, ::2, ::2]
        if values.shape[1] % 2 or values.shape[2] % 2:
            values = np.pad(values, [(0, 0), *((0, n % 2) for n in values.shape[1:])], "edge")
        quarters = np.multiply(values, 0.25, dtype=np.promote_types(self.dtype, np.float32))
        void = np.isnan(quarters) if np.isnan(self.nodata or 0) else values == self.nodata
        if void.any():
            count = _sums_2x2((~void).view(np.uint8))
            means = _sums_2x2(np.where(void, 0, quarters)) / (np.maximum(count, 1) / np.float32(4))
            means[count == 0] = self.nodata
        else:
            means = _sums_2x2(quarters)
        return means if self.dtype.kind == "f" else np.rint(means)


def deflated(steps: np.ndarray) -> bytes:
    """A block as it stands in the file, from its samples after the predictor."""
    return framed(isal_zlib.compress(steps.data, 1))


@kernel
def _row_sums(steps: np.ndarray) -> np.ndarray:
    """Undo the horizontal predictor of (row, column, band)."""
    rows, columns, bands = steps.shape
    out = np.empty(steps.shape, steps.dtype)
    for y in range(rows):
        source, line = steps[y].reshape(-1), out[y].reshape(-1)
        for band in range(bands):
            total, at = np.uint64(0), np.uint64(band)
            for _ in range(columns):
                total += source[at]
                line[at], at = total, at + np.uint64(bands)
    return out


@kernel
def _from_byte_planes(planes: np.ndarray, out: np.ndarray) -> np.ndarray:
    """From (row, byte, sample), with the highest byte first, to (row, sample)."""
    for y in range(len(out)):
        line = out[y]
        for k in range(planes.shape[1]):
            plane = planes[y, k]
            for x in range(len(line)):
                line[x] = line[x] << np.uint8(8) | plane[x]
    return out


def _sums_2x2(values: np.ndarray) -> np.ndarray:
    rows = values[:, ::2] + values[:, 1::2]
    return rows[..., ::2] + rows[..., 1::2]


@dataclass
class _Overview:
    """One resolution of the raster.

    `filling` has the incomplete blocks, each with its count of missing cells. `stored` has the
    offset and size in the spool of the complete ones. Only the smallest one has `statistics`.
    """

    box: Box
    filling: dict[Box, tuple[np.ndarray, int]] = field(default_factory=dict)
    stored: dict[Box, tuple[int, int] | None] = field(default_factory=dict)
    statistics: Statistics = ()


class BlockWriter:
    """Takes a raster's parts in any order, each cell once. Compressed blocks wait in `spool`."""

    def __init__(
        self, whole: Box, cell_format: CellFormat, spool: IO[bytes], pool: Executor
    ) -> None:
        self._format, self._spool, self._pool = cell_format, spool, pool
        self._levels = [_Overview(whole)]
        while max(whole) > TIFF_TILE_PX:
            self._levels.append(_Overview(whole := halved(whole)))
        self._queue: deque[tuple[int, Box, Future[tuple[bytes, np.ndarray]]]] = deque()

    def write(self, box: Box, values: np.ndarray) -> None:
        """`values` is (rows, columns) or (bands, rows, columns)."""
        if box.clipped(self._levels[0].box) != box:
            raise ValueError(f"{box} reaches outside the raster")
        values = values.reshape(self._format.bands, box.height, box.width)
        x, y = box.x // TIFF_TILE_PX * TIFF_TILE_PX, box.y // TIFF_TILE_PX * TIFF_TILE_PX
        for block in Box(x, y, box.x + box.width - x, box.y + box.height - y).blocks(TIFF_TILE_PX):
            part = block.clipped(box)
            self._put(0, part, values[:, *part.slices(box)])
            self._drain(_QUEUED_BLOCKS)

    def save(self, file: BinaryIO, tags: dict[int, Tag]) -> None:
        file.write(cog_head(tags, self.finish(), TIFF_TILE_PX, self._format.predictor))
        self.copy_blocks(file)

    def finish(self) -> list[TiffDirectory]:
        """Compress the last blocks. What was never written is no data."""
        for index, level in enumerate(self._levels):
            self._drain(0)
            for block in list(level.filling):
                self._submit(index, block)
        self._drain(0)
        blank = self._spooled(self._format.compressed(self._format.blank()))
        places = self._places = [
            np.array([level.stored.get(block) or blank for block in level.box.blocks(TIFF_TILE_PX)])
            for level in self._levels
        ]
        return [
            TiffDirectory(level.box.width, level.box.height, own[:, 1], level.statistics)
            for level, own in zip(self._levels, places, strict=True)
        ]

    def copy_blocks(self, file: BinaryIO) -> None:
        """After `finish`, write the blocks in their order: the smallest overview's come first."""
        for place, size in np.vstack(self._places[::-1]).tolist():
            self._spool.seek(place)
            file.write(self._spool.read(size))

    def _put(self, index: int, part: Box, values: np.ndarray) -> None:
        """`part` lies in one block."""
        level = self._levels[index]
        block = Box(
            part.x // TIFF_TILE_PX * TIFF_TILE_PX,
            part.y // TIFF_TILE_PX * TIFF_TILE_PX,
            TIFF_TILE_PX,
            TIFF_TILE_PX,
        )
        block = block.clipped(level.box)
        if block in level.stored:
            raise ValueError(f"{part} is written twice")
        array, missing = level.filling.get(block) or (
            self._format.blank(),
            block.width * block.height,
        )
        for band, plane in enumerate(values):
            array[*part.slices(block), band] = plane
        level.filling[block] = array, missing - part.width * part.height
        if not level.filling[block][1]:
            self._submit(index, block)

    def _submit(self, index: int, block: Box) -> None:
        level, cell_format = self._levels[index], self._format
        array, level.stored[block] = level.filling.pop(block)[0], None
        values = np.moveaxis(array[: block.height, : block.width], -1, 0)
        if level is self._levels[-1]:
            level.statistics = band_statistics(values, cell_format.nodata)
        work = self._pool.submit(
            lambda: (cell_format.compressed(array), cell_format.downsampled(values))
        )
        self._queue.append((index, block, work))

    def _drain(self, spare: int) -> None:
        while len(self._queue) > spare:
            index, block, work = self._queue.popleft()
            content, half = work.result()
            self._levels[index].stored[block] = self._spooled(content)
            if index + 1 < len(self._levels):
                self._put(index + 1, halved(block), half)

    def _spooled(self, content: bytes) -> tuple[int, int]:
        return self._spool.tell(), self._spool.write(content)


def halved(box: Box) -> Box:
    return Box(box.x // 2, box.y // 2, -(-box.width // 2), -(-box.height // 2))

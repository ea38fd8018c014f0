"""A Cloud Optimized GeoTIFF put together from parts that were compressed apart, overviews and all.

The parts are squares whose side is a power of two times TIFF_TILE_PX. A part has its own blocks for
each level down to a single block. The smaller overviews are made from the parts' thumbnails.
"""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.atomic import write_pieces
from gpu_stereo.io.raster.cog import TIFF_TILE_PX, BlockWriter, CellFormat, halved
from gpu_stereo.io.raster.tiff_header import Tag, TiffDirectory, cog_head
from gpu_stereo.threads import Progress, core_count, in_order

_SPOOL_BYTES = 16 << 20


class EncodedPart(NamedTuple):
    """`blocks` has each level's, row by row. `thumbnail` is the next level: (band, row, column)."""

    blocks: list[list[bytes]]
    thumbnail: np.ndarray | None


def level_count(side: int) -> int:
    """The levels of a part of that side."""
    return (side // TIFF_TILE_PX).bit_length()


def _block_grid(box: Box, level: int) -> Box:
    """The blocks that a box of full-size cells takes at a level."""
    side = TIFF_TILE_PX << level
    return Box(box.x // side, box.y // side, -(-box.width // side), -(-box.height // side))


def patched(
    old_block: Callable[[int, int], bytes],
    thumbnail: np.ndarray,
    box: Box,
    cells: CellFormat,
    changes: Mapping[Box, np.ndarray],
    levels: int,
) -> tuple[dict[tuple[int, int], bytes], np.ndarray]:
    """Encode the `changes`, which are whole blocks as (band, row, column), and their overviews.

    The part lies over `box`, and has an `old_block` for each index and level. Returns the new
    blocks by their level and index, and the new thumbnail.
    """
    blocks: dict[tuple[int, int], bytes] = {}
    thumbnail, whole = thumbnail.copy(), box._replace(x=0, y=0)
    pending = {
        at._replace(x=at.x - box.x, y=at.y - box.y): values for at, values in changes.items()
    }
    for level in range(levels):
        halves = {}
        for index, block in enumerate(whole.blocks(TIFF_TILE_PX)):
            if inside := {at: values for at, values in pending.items() if at.clipped(block) == at}:
                array = cells.decoded(old_block(index, level)) if level else cells.blank()
                planes = np.moveaxis(array[: block.height, : block.width], -1, 0)
                for at, values in inside.items():
                    # NumPy is slow to interleave all bands at once.
                    for plane, band in zip(planes, values, strict=True):
                        plane[at.slices(block)] = band
                blocks[level, index] = cells.compressed(array)
                halves[halved(block)] = cells.downsampled(planes)
        pending, whole = halves, halved(whole)
    for at, values in pending.items():
        thumbnail[:, *at.slices()] = values
    return blocks, thumbnail


class PartOutline(NamedTuple):
    """What is needed of a part before any block is written: their sizes, and its thumbnail."""

    sizes: list[list[int]]
    thumbnail: np.ndarray


def join_parts(
    path: Path,
    whole: Box,
    side: int,
    cells: CellFormat,
    tags: dict[int, Tag],
    outline_of: Callable[[Box], PartOutline | None],
    blocks_of: Callable[[Box], list[list[bytes]] | None],
    progress: Progress | None = None,
) -> None:
    """Write the raster `whole`, which is larger than a part. A part that is None has no data."""
    parts, blank, boxes = list(whole.blocks(side)), cells.compressed(cells.blank()), [whole]
    for _ in range(levels := level_count(side)):
        boxes.append(halved(boxes[-1]))
    sizes = [np.full(_block_grid(whole, level)[:1:-1], len(blank)) for level in range(levels)]
    with (
        open(path, "wb") as file,
        tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=str(path.parent)) as spool,
        ThreadPoolExecutor(core_count()) as pool,
    ):
        smaller = BlockWriter(boxes.pop(), cells, spool, pool)
        for box, outline in in_order(outline_of, parts):
            place = Box(
                box.x >> levels, box.y >> levels, -(-box.width >> levels), -(-box.height >> levels)
            )
            if outline:
                for level, own in enumerate(outline.sizes):
                    sizes[level][_block_grid(box, level).slices()].flat[:] = own
                smaller.write(place, outline.thumbnail)
        directories = [
            TiffDirectory(b.width, b.height, s.ravel()) for b, s in zip(boxes, sizes, strict=True)
        ]
        file.write(cog_head(tags, directories + smaller.finish(), TIFF_TILE_PX, cells.predictor))
        smaller.copy_blocks(file)
        start, offsets = file.tell(), {}
        for level in reversed(range(levels)):
            offsets[level] = (
                start + sizes[level].cumsum().reshape(sizes[level].shape) - sizes[level]
            )
            start += int(sizes[level].sum())

    def rows_of(box: Box) -> Iterable[tuple[int, list[bytes]]]:
        blocks = blocks_of(box)
        own: list[bytes]
        for level in range(levels):
            grid = _block_grid(box, level)
            own = blocks[level] if blocks else [blank] * (grid.width * grid.height)
            for row in range(grid.height):
                yield (
                    int(offsets[level][grid.y + row, grid.x]),
                    own[row * grid.width :][: grid.width],
                )

    def copy(box: Box) -> None:
        with open(path, "r+b") as file:
            for offset, blocks in rows_of(box):
                _start_writing_back(file.fileno(), offset, write_pieces(file, offset, blocks))

    for _ in in_order(copy, parts, "writing", progress):
        pass


def _start_writing_back(handle: int, offset: int, size: int) -> None:
    """Then the disk works while the rest is copied, and the final sync has little to wait for."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(handle, offset, size, os.POSIX_FADV_DONTNEED)

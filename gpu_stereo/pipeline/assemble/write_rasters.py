"""Writing the tiles' rasters as files. Only the blocks that need revising are compressed again."""

import os
import tempfile
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.atomic import atomic_path
from gpu_stereo.io.raster.cog import BlockWriter
from gpu_stereo.io.raster.cog_parts import PartOutline, join_parts, level_count, patched
from gpu_stereo.io.raster.writing import RasterHeader
from gpu_stereo.pipeline.assemble.tile_mosaic import TileMosaic
from gpu_stereo.threads import Progress, core_count, in_order, side_by_side

PATCH_BYTES = 32 << 20
"""Blocks that were encoded again wait in memory up to this, and beyond it on disk."""
Blocks = dict[str, np.ndarray]
"""One block of each raster, as (band, row, column)."""


class RasterFile(NamedTuple):
    path: Path
    header: RasterHeader


class Revision(NamedTuple):
    """`revise` changes in place the blocks of each box that `touches` chooses."""

    touches: Callable[[Box], bool]
    revise: Callable[[Box, Blocks], None]


def write_rasters(
    mosaic: TileMosaic,
    files: Mapping[str, RasterFile],
    extent: Box,
    revision: Revision,
    progress: Progress | None,
) -> None:
    """Write the cells `extent` of the named rasters. None takes its name before all are whole."""
    job = mosaic.job

    def read(tile: Box, block: Box, touched: bool) -> Blocks:
        blocks = {name: mosaic.block(name, tile, block) for name in files}
        if touched:
            revision.revise(block, blocks)
        return blocks

    with ExitStack() as stack:
        files = {
            name: file._replace(path=stack.enter_context(atomic_path(file.path)))
            for name, file in files.items()
        }
        if job.streamed and extent == job.grid.box:
            _join(mosaic, files, revision.touches, partial(read, touched=True), progress)
            return
        blocks = [
            (t, b)
            for t in mosaic.tiles
            for b in t.blocks(job.block_cells)
            if not b.clipped(extent).empty
        ]
        pool = stack.enter_context(ThreadPoolExecutor(core_count()))
        writers = {}
        for name, (path, header) in files.items():
            spool = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
            writers[name] = BlockWriter(extent._replace(x=0, y=0), header.cells, spool, pool)
        for (_, block), values in in_order(
            lambda at: read(*at, revision.touches(at[1])), blocks, "writing", progress
        ):
            part = block.clipped(extent)
            for name, writer in writers.items():
                place = part._replace(x=part.x - extent.x, y=part.y - extent.y)
                writer.write(place, values[name][:, *part.slices(block)])
        for name, (path, header) in files.items():
            with open(path, "wb") as file:
                writers[name].save(file, header.tags)


def _join(
    mosaic: TileMosaic,
    files: Mapping[str, RasterFile],
    touches: Callable[[Box], bool],
    revised: Callable[[Box, Box], Blocks],
    progress: Progress | None,
) -> None:
    job, store, levels = mosaic.job, mosaic.store, level_count(mosaic.job.tile_cells)

    def patch(tile: Box) -> None:
        changes = {
            block: revised(tile, block) for block in filter(touches, tile.blocks(job.block_cells))
        }
        with store.open(tile) as file:
            for name, (_, header) in files.items():
                own = {at: blocks[name] for at, blocks in changes.items()}
                new = patched(
                    partial(file.block, name), file.array(name), tile, header.cells, own, levels
                )
                patches.add((name, tile), *new)

    def outline(name: str, tile: Box) -> PartOutline | None:
        if tile not in mosaic.tiles:
            return None
        with store.open(tile) as file:
            return patches.outline((name, tile), PartOutline(file.sizes(name), file.array(name)))

    def blocks(name: str, tile: Box) -> list[list[bytes]] | None:
        if tile not in mosaic.tiles:
            return None
        with store.open(tile) as file:
            return patches.blocks((name, tile), file.blocks(name))

    def join(name: str, progress: Progress | None) -> None:
        (path, header), sources = files[name], (partial(outline, name), partial(blocks, name))
        join_parts(path, job.grid.box, job.tile_cells, *header, *sources, progress)

    with tempfile.SpooledTemporaryFile(PATCH_BYTES, dir=str(store.folder)) as spool:
        patches = _Patches(spool)
        for _ in in_order(patch, list(filter(touches, mosaic.tiles))):
            pass
        # The first file is the largest, and tells the progress.
        side_by_side(
            *(partial(join, name, None if k else progress) for k, name in enumerate(files))
        )


class _Patches:
    """The blocks and thumbnails that replace some of the tiles' own. Any thread may use it."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool, self._lock = spool, threading.Lock()
        self._blocks: dict[object, dict[tuple[int, int], tuple[int, int]]] = {}
        self._thumbnails: dict[object, tuple[int, int]] = {}

    def add(
        self, part: object, blocks: dict[tuple[int, int], bytes], thumbnail: np.ndarray
    ) -> None:
        self._blocks[part] = {at: self._write(content) for at, content in blocks.items()}
        self._thumbnails[part] = self._write(thumbnail.tobytes())

    def outline(self, part: object, old: PartOutline) -> PartOutline:
        if part not in self._blocks:
            return old
        for (level, index), (_, size) in self._blocks[part].items():
            old.sizes[level][index] = size
        thumbnail = np.frombuffer(self._read(*self._thumbnails[part]), old.thumbnail.dtype)
        return PartOutline(old.sizes, thumbnail.reshape(old.thumbnail.shape))

    def blocks(self, part: object, old: list[list[bytes]]) -> list[list[bytes]]:
        for (level, index), place in self._blocks.get(part, {}).items():
            old[level][index] = self._read(*place)
        return old

    def _write(self, content: bytes) -> tuple[int, int]:
        with self._lock:
            return self._spool.seek(0, os.SEEK_END), self._spool.write(content)

    def _read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._spool.seek(offset)
            return self._spool.read(size)

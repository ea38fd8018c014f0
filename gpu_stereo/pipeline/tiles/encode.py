"""Finishing a matched tile: its seams, its datum, and its compressed blocks of the output files."""

import time
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.portable import encoding
from gpu_stereo.backends.protocol import Backend, uploaded
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.lattice import on_lattice
from gpu_stereo.geometry.reproject import LONLAT, convert
from gpu_stereo.io.raster.cog import CellFormat, deflated
from gpu_stereo.io.raster.cog_parts import EncodedPart, level_count
from gpu_stereo.io.run.tile_store import Tile, TileNotes
from gpu_stereo.pipeline.tiles.devices import Devices
from gpu_stereo.pipeline.tiles.job import Job
from gpu_stereo.pipeline.tiles.outputs import HEIGHTS, ORTHO, QUALITY, cell_formats
from gpu_stereo.pipeline.tiles.process import MatchedTile

SAME_SURFACE_PX = 8
"""Tiles that differ by more disparity than this saw different surfaces, and are not blended."""
EVIDENCE, EAST, SOUTH = "evidence", "east", "south"
"""The arrays that are stored with a tile."""


class Edges(NamedTuple):
    """The heights that a tile found just beyond its edges."""

    east: np.ndarray
    south: np.ndarray

    @classmethod
    def of(cls, job: Job, tile: MatchedTile) -> "Edges":
        (_, _, width, height), fade = tile.box, job.overlap
        heights = _surface(job, tile)[0, job.margin :, job.margin :]
        return cls(
            heights[:height, width:][:, :fade].copy(), heights[height:, :width][:fade].copy()
        )


class TileCells(NamedTuple):
    """What is uploaded: the arguments of `finish_cells`, and the orthoimage.

    `surface` and `ortho` still have their `margin`, so that the host need not copy them.
    """

    surface: np.ndarray
    west: np.ndarray
    north: np.ndarray
    limit: float
    undulations: np.ndarray
    ortho: np.ndarray | None
    margin: int = 0


class _Predicted(NamedTuple):
    blocks: np.ndarray
    firsts: list[int]
    """Where each level starts among the blocks, and where the last one ends."""
    thumbnail: np.ndarray | None


def encode_tile(
    job: Job, tile: MatchedTile, west: Edges | None, north: Edges | None, devices: Devices
) -> Tile:
    """`west` and `north` are the edges of the neighbours there."""
    started, box, notes = time.perf_counter(), tile.box, tile.notes.copy()
    surface = _surface(job, tile)
    ortho = surface[:1] if tile.ortho is None else tile.ortho
    cells = TileCells(
        surface,
        west.east if west else np.full((box.height, 1), np.nan, np.float32),
        north.south if north else np.full((1, box.width), np.nan, np.float32),
        SAME_SURFACE_PX * job.height_per_disparity,
        _undulations(job, job.grid.window(box)),
        ortho if job.ortho else None,
        job.margin,
    )
    levels, waited = level_count(job.tile_cells) if job.streamed else 0, time.perf_counter()
    predicted, counts = devices.run(
        predict_rasters, cells, cell_formats(job.ortho), job.block_cells, levels
    )
    waited = time.perf_counter() - waited
    rasters = {
        name: _compressed(predicted.pop(name), kind)
        for name, kind in cell_formats(job.ortho).items()
    }
    _count(counts, box, notes)
    notes["backend_s"] += waited
    notes["host_s"] += time.perf_counter() - started - waited
    east, south = Edges.of(job, tile)
    return Tile(box, rasters, {EVIDENCE: tile.evidence.layers, EAST: east, SOUTH: south}, notes)


def _surface(job: Job, tile: MatchedTile) -> np.ndarray:
    shape = 2, *tile.box.grown(job.margin)[:1:-1]
    return np.broadcast_to(np.float32(np.nan), shape) if tile.surface is None else tile.surface


def _undulations(job: Job, grid: Grid) -> np.ndarray:
    def at(column: np.ndarray, row: np.ndarray) -> np.ndarray:
        return job.datum.undulation(*convert(grid.crs, LONLAT, *grid.to_map(column, row)))

    lattice = (
        on_lattice(at, (grid.height, grid.width), 1e-4) if job.datum.grid else np.zeros((1, 1))
    )
    return lattice.astype(np.float32)


def predict_rasters(
    backend: Backend, on_host: TileCells, kinds: dict[str, CellFormat], side: int, levels: int
) -> tuple[dict[str, _Predicted], np.ndarray]:
    """With no `levels`, a raster gets its full size alone, and no thumbnail."""
    surface, west, north, limit, undulations, ortho, margin = uploaded(backend, on_host)
    height, width = (size - 2 * margin for size in surface.shape[1:])

    def without_margin(values: Array) -> Array:
        out = backend.empty((values.shape[0], height, width), "f4")
        backend.run(encoding.cut_window, out.shape, values, margin, margin, out)
        return out

    heights, quality = (backend.empty((bands, height, width), "f4") for bands in (1, 2))
    backend.run(
        encoding.finish_cells,
        heights.shape,
        without_margin(surface),
        west,
        north,
        limit,
        undulations,
        heights,
        quality,
    )
    counts = backend.empty((4, height, -(-width // encoding.SEGMENT)), "u1")
    backend.run(encoding.count_cells, (1, *counts.shape[1:]), quality, counts)
    rasters: dict[str, Array] = {HEIGHTS: heights, QUALITY: quality} | (
        {} if ortho is None else {ORTHO: without_margin(ortho)}
    )
    queued = {
        name: _predict(backend, values, kinds[name], side, levels)
        for name, values in rasters.items()
    }
    return {
        name: _Predicted(
            backend.download(blocks), firsts, backend.download(last) if levels else None
        )
        for name, (blocks, firsts, last) in queued.items()
    }, backend.download(counts)


def _predict(
    backend: Backend, values: Array, kind: CellFormat, side: int, levels: int
) -> tuple[Array, list[int], Array]:
    real, pyramid = kind.dtype.kind == "f", [values]
    method = (
        encoding.NEAREST if kind.categorical else encoding.MEAN if real else encoding.ROUNDED_MEAN
    )
    for _ in range(levels):
        bands, height, width = pyramid[-1].shape
        pyramid.append(backend.empty((bands, -(-height // 2), -(-width // 2)), "f4"))
        backend.run(encoding.overview, pyramid[-1].shape, pyramid[-2], method, pyramid[-1])
    stored = pyramid[: max(levels, 1)]
    grids = [[-(-size // side) for size in level.shape[1:]] for level in stored]
    firsts = list(accumulate((down * across for down, across in grids), initial=0))
    samples, dtype = (4, np.dtype("u1")) if real else (kind.bands, kind.dtype)
    blocks = backend.empty((firsts[-1], side, side * samples), dtype)
    stage = encoding.predict_floats if real else encoding.predict_integers
    for level, (down, across), first in zip(stored, grids, firsts, strict=False):
        backend.run(stage, (down * across, side, side), level, first, across, blocks)
    return blocks, firsts, pyramid[-1]


def _compressed(predicted: _Predicted, kind: CellFormat) -> EncodedPart:
    blocks: list[bytes] = [deflated(block) for block in predicted.blocks]
    thumbnail = predicted.thumbnail
    if thumbnail is not None and kind.dtype.kind != "f":
        thumbnail = np.fmax(thumbnail, 0).astype(kind.dtype)
    return EncodedPart(
        [blocks[first:last] for first, last in pairwise(predicted.firsts)], thumbnail
    )


def _count(counts: np.ndarray, box: Box, notes: TileNotes) -> None:
    """From the results of `count_cells`."""
    measured, filled, firsts, ends = counts
    notes["measured"], notes["filled"] = int(measured.sum()), int(filled.sum())
    if len(rows := np.flatnonzero(ends.any(axis=1))):
        first, last = np.flatnonzero(ends.any(axis=0))[[0, -1]].tolist()
        left = encoding.SEGMENT * first + int(firsts[:, first].min())
        right = encoding.SEGMENT * last + int(ends[:, last].max())
        notes["extent"] = [box.x + left, box.y + int(rows[0]), right - left, int(np.ptp(rows)) + 1]

"""The matched tiles of a run, read as one raster."""

from functools import lru_cache

import numpy as np

from gpu_stereo.backends.portable.encoding import MEASURED
from gpu_stereo.geometry.datum import ELLIPSOID
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.io.raster.dem import Dem
from gpu_stereo.landcover.evidence import PATCH, Evidence, patches
from gpu_stereo.pipeline.assemble.water_cloud import SceneCover
from gpu_stereo.pipeline.common.vertical_datum import DatumChange
from gpu_stereo.pipeline.tiles.encode import EVIDENCE
from gpu_stereo.pipeline.tiles.outputs import HEIGHTS, QUALITY, cell_formats
from gpu_stereo.pipeline.tiles.schedule import MatchedTiles

CACHED_BLOCKS, CACHED_EVIDENCE = 64, 32


class TileMosaic:
    """The tiles as one raster, which is NaN where there is none. Any thread may read it."""

    def __init__(self, tiles: MatchedTiles) -> None:
        self.job, self.tiles, self.store = tiles.job, tiles.notes, tiles.store
        self._formats = cell_formats(tiles.job.ortho)
        self._cached_block = lru_cache(CACHED_BLOCKS)(self._read_block)
        self._evidence = lru_cache(CACHED_EVIDENCE)(self._read_evidence)

    def block(self, name: str, tile: Box, block: Box) -> np.ndarray:
        """Return one block of a tile's raster as it is stored, as (band, row, column)."""
        return self._cached_block(name, tile, block).copy()

    def _read_block(self, name: str, tile: Box, block: Box) -> np.ndarray:
        side = self.job.block_cells
        index = (block.y - tile.y) // side * -(-tile.width // side) + (block.x - tile.x) // side
        with self.store.open(tile) as file:
            cells = self._formats[name].decoded(file.block(name, index))
        return np.ascontiguousarray(cells[: block.height, : block.width].transpose(2, 0, 1))

    def heights(self, box: Box, filled: bool = False) -> np.ndarray:
        """Return the measured ellipsoidal heights of `box`, and with `filled` the others too."""
        heights = np.full((box.height, box.width), np.nan, np.float32)
        for tile in self._tiles_in(box):
            for block in tile.blocks(self.job.block_cells):
                if not (part := box.clipped(block)).empty:
                    place, wanted = part.slices(block), np.True_
                    if not filled:
                        wanted = self._cached_block(QUALITY, tile, block)[0, *place] == MEASURED
                    values = self._cached_block(HEIGHTS, tile, block)[0, *place]
                    np.copyto(heights[part.slices(box)], values, where=wanted)
        return DatumChange(self.job.datum).applied(heights, self.job.grid, box)

    def _read_evidence(self, tile: Box) -> np.ndarray:
        with self.store.open(tile) as file:
            return file.array(EVIDENCE)

    def evidence(self, box: Box) -> Evidence:
        """Return the evidence for a box of patches."""
        cells = Box(*(PATCH * value for value in box))
        evidence = Evidence.empty(cells, len(self.job.views))
        for tile in self._tiles_in(cells):
            part, layers = box.clipped(patches(tile)), self._evidence(tile)
            evidence.layers[:, *part.slices(box)] = layers[:, *part.slices(patches(tile))]
        return evidence

    def _tiles_in(self, box: Box) -> list[Box]:
        side = self.job.tile_cells
        x, y = box.x // side * side, box.y // side * side
        span = Box(x, y, box.x + box.width - x, box.y + box.height - y)
        places = (Box(b.x, b.y, side, side).clipped(self.job.grid.box) for b in span.blocks(side))
        return [tile for tile in places if tile in self.tiles]


class InMemoryDsm(Dem):
    """The DSM before it is written. Without `tiles`, it has an extent but no heights."""

    def __init__(
        self, grid: Grid, tiles: TileMosaic | None = None, cover: SceneCover | None = None
    ) -> None:
        self.path, self.datum, self.dtype = "the DSM", ELLIPSOID.name, np.dtype(np.float32)
        self.grid, self._tiles, self._cover = grid, tiles, cover or SceneCover()

    def read(self, box: Box | None = None) -> np.ndarray:
        box = box or self.grid.box
        heights = np.full((box.height, box.width), np.nan, self.dtype)
        if self._tiles and not (part := box.clipped(self.grid.box)).empty:
            values, measured = self._tiles.heights(part, True), self._tiles.heights(part)
            self._cover.apply(part, values, np.isfinite(measured))
            heights[part.slices(box)] = values
        return heights

"""Finished tiles on disk. They let a run resume, and carry results from a cluster's workers."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from io import BufferedReader
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
from isal import isal_zlib

from gpu_stereo.errors import RunError
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.atomic import atomic_path, write_pieces
from gpu_stereo.io.raster.cog_parts import EncodedPart

FORMAT_VERSION = 3
"""A tile of another version is worked again."""
_SAMPLE_ROWS = 4


class PairStatistics(TypedDict):
    """Of one pair over one tile. `device_px` counts the pixels that are matched in each view."""

    pair: int
    matches: int
    vertical: int
    pointing_px: float
    residual_px: float
    low_m: float
    high_m: float
    device_px: int


class TileNotes(TypedDict):
    pairs: list[PairStatistics]
    splits: int
    host_s: float
    backend_s: float
    measured: int
    filled: int
    extent: list[int] | None
    """The box of the cells that have heights."""
    far_occlusions: list[list[int]]
    """Boxes beyond the tile in which it may hide the ground, unknown to the tiles there."""
    joined: bool
    """False if a neighbour had failed, so that a seam could not be feathered."""


class Tile(NamedTuple):
    """A tile's compressed parts of the output rasters, and the arrays that stay in the run."""

    box: Box
    rasters: dict[str, EncodedPart]
    arrays: dict[str, np.ndarray]
    notes: TileNotes


@dataclass(frozen=True)
class TileStore:
    """No file stays open, and any thread or machine may use it.

    A tile's file is a line of JSON, and then its blocks and arrays, each with a checksum. An
    array is stored layer by layer, and a layer that takes less than its size is deflated.
    """

    folder: Path

    def _file(self, box: Box) -> Path:
        return self.folder / f"{box.x}_{box.y}.tile"

    def save(self, tile: Tile) -> None:
        contents: list[bytes | memoryview] = []
        size = 0

        def placed(content: bytes | memoryview) -> tuple[int, int, int]:
            nonlocal size
            contents.append(content)
            size += len(content)
            return size - len(content), len(content), isal_zlib.crc32(content)

        arrays = tile.arrays | {
            n: p.thumbnail for n, p in tile.rasters.items() if p.thumbnail is not None
        }
        head = {
            "format_version": FORMAT_VERSION,
            "notes": tile.notes,
            "blocks": {
                name: [list(map(placed, level)) for level in part.blocks]
                for name, part in tile.rasters.items()
            },
            "arrays": {
                name: ([placed(_packed(layer)) for layer in _layers(a)], a.dtype.str, a.shape)
                for name, a in arrays.items()
            },
        }
        with atomic_path(self._file(tile.box)) as partial, open(partial, "wb") as file:
            write_pieces(file, 0, [json.dumps(head | {"size": size}).encode(), b"\n", *contents])

    def notes(self, box: Box) -> TileNotes | None:
        """None if the tile is not there, or not whole."""
        try:
            with self.open(box) as tile:
                return tile.head["notes"] if tile.whole else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def is_done(self, box: Box) -> bool:
        return bool((notes := self.notes(box)) and notes["joined"])

    @contextmanager
    def open(self, box: Box) -> Iterator["TileFile"]:
        try:
            with open(self._file(box), "rb") as file:
                yield TileFile(file)
        except _Damaged:
            self._file(box).unlink(missing_ok=True)
            raise RunError(
                f"{self._file(box)}: was damaged. Run the same command to work that tile again."
            ) from None


def _layers(array: np.ndarray) -> np.ndarray:
    """The bytes of an array, as (layer, row, byte)."""
    return np.ascontiguousarray(array if array.ndim == 3 else array[None]).view(np.uint8)


def _packed(layer: np.ndarray) -> bytes | memoryview:
    """Measured floats shrink too little to repay the time, so a few rows are tried first."""
    content, sample = layer.ravel().data, layer[:: len(layer) // _SAMPLE_ROWS + 1].tobytes()
    if 2 * len(isal_zlib.compress(sample, 1)) > len(sample):
        return content
    packed = isal_zlib.compress(content, 1)
    return packed if len(packed) < len(content) else content


class _Damaged(Exception):
    pass


_parsed = lru_cache(512)(json.loads)
"""Assembly opens each tile about ten times. The results are shared, so they must not be changed."""


class TileFile:
    def __init__(self, file: BufferedReader) -> None:
        self._file = file
        self.head: dict[str, Any] = _parsed(file.readline())
        self._start = file.tell()

    @property
    def whole(self) -> bool:
        size = os.fstat(self._file.fileno()).st_size
        return (
            self.head["format_version"] == FORMAT_VERSION
            and size == self._start + self.head["size"]
        )

    def array(self, name: str) -> np.ndarray:
        """It is read-only. A raster's name gives its thumbnail."""
        places, dtype, shape = self.head["arrays"][name]
        array = np.empty(shape, dtype)
        for layer, (offset, size, checksum) in zip(_layers(array), places, strict=True):
            content = layer.ravel().data
            if size < len(content):
                content[:] = isal_zlib.decompress(
                    self._read(offset, size, checksum), bufsize=len(content) + 1
                )
                continue
            self._file.seek(self._start + offset)
            if self._file.readinto(content) != size or isal_zlib.crc32(content) != checksum:
                raise _Damaged
        array.flags.writeable = False
        return array

    def sizes(self, name: str) -> list[list[int]]:
        return [[size for _, size, _ in level] for level in self.head["blocks"][name]]

    def block(self, name: str, index: int, level: int = 0) -> bytes:
        return self._read(*self.head["blocks"][name][level][index])

    def blocks(self, name: str) -> list[list[bytes]]:
        return [[self._read(*place) for place in level] for level in self.head["blocks"][name]]

    def _read(self, offset: int, size: int, checksum: int) -> bytes:
        self._file.seek(self._start + offset)
        if isal_zlib.crc32(content := self._file.read(size)) != checksum:
            raise _Damaged
        return content

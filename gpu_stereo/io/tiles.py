"""Finished tiles on disk. They let a run resume, and carry results from a cluster's workers."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.atomic import atomic_path

NO_ERROR = 65535
_LAYERS = ("heights", "errors", "measured", "evidence", "east", "south")


@dataclass(frozen=True)
class Tile:
    """Ellipsoidal heights, their expected errors in centimetres, and the evidence of land cover.

    `east` and `south` are the heights just beyond those edges, for the neighbours to fade from.
    """

    box: Box
    heights: np.ndarray
    errors: np.ndarray
    measured: np.ndarray
    evidence: np.ndarray
    east: np.ndarray
    south: np.ndarray
    notes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def empty(cls, box: Box, evidence: np.ndarray, overlap: int) -> "Tile":
        shape = box.height, box.width
        heights, errors = np.full(shape, np.nan, np.float32), np.full(shape, NO_ERROR, np.uint16)
        east, south = (
            np.full(size, np.nan, np.float32) for size in ((shape[0], overlap), (overlap, shape[1]))
        )
        return cls(box, heights, errors, np.zeros(shape, bool), evidence, east, south)

    def put_beyond(self, box: Box, heights: np.ndarray, within: Box) -> None:
        """Takes what lies beside the part `box` of the tile, from the `heights` of `within`."""
        (x, y, width, height), own, overlap = box, self.box, len(self.south)
        rows, columns = box.slices(own)
        if x + width == own.x + own.width:
            self.east[rows] = heights[Box(x + width, y, overlap, height).slices(within)]
        if y + height == own.y + own.height:
            self.south[:, columns] = heights[Box(x, y + height, width, overlap).slices(within)]

    def put(self, box: Box, heights: np.ndarray, errors: np.ndarray, measured: np.ndarray) -> None:
        """`errors` are in metres."""
        place = box.slices(self.box)
        self.heights[place], self.measured[place] = heights, measured
        centimetres = np.fmin(np.ceil(100 * errors), NO_ERROR - 1)
        np.copyto(self.errors[place], centimetres, "unsafe", where=np.isfinite(heights))


@dataclass(frozen=True)
class TileStore:
    """No file stays open, and any thread or machine may use it."""

    folder: Path

    def _file(self, box: Box) -> Path:
        return self.folder / f"{box.x}_{box.y}.npz"

    def save(self, tile: Tile) -> None:
        rows, columns = (np.flatnonzero(np.isfinite(tile.heights).any(axis=k)) for k in (1, 0))
        extent = None
        if len(rows):
            x, y = tile.box.x + int(columns[0]), tile.box.y + int(rows[0])
            extent = Box(x, y, int(np.ptp(columns)) + 1, int(np.ptp(rows)) + 1)
        notes = np.array(json.dumps(tile.notes | {"extent": extent}))
        with atomic_path(self._file(tile.box)) as partial:
            np.savez(partial, notes=notes, **{name: getattr(tile, name) for name in _LAYERS})

    def notes(self, box: Box) -> dict[str, Any] | None:
        """None if the tile is not there, or not whole. `extent` is the box of its heights."""
        try:
            return dict(json.loads(str(self.layer(box, "notes"))))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def layer(self, box: Box, name: str) -> np.ndarray:
        with open(self._file(box), "rb") as file, np.load(file) as archive:
            return archive[name]

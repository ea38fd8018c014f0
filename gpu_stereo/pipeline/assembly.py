"""From finished tiles to dsm.tif, quality.tif and the layers."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpu_stereo.backends.protocol import Backend
from gpu_stereo.errors import InputError
from gpu_stereo.geometry.datum import VerticalDatum
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.io.dem import create_dem
from gpu_stereo.io.geoid import open_datum
from gpu_stereo.io.image import View, open_view
from gpu_stereo.io.raster import create_raster, open_raster
from gpu_stereo.io.run_folder import DSM, QUALITY
from gpu_stereo.io.tiles import NO_ERROR
from gpu_stereo.landcover.classes import Cover
from gpu_stereo.landcover.evidence import Evidence
from gpu_stereo.pipeline.cover import SceneCover, judge
from gpu_stereo.pipeline.given import Given, open_given
from gpu_stereo.pipeline.heights import DatumChange
from gpu_stereo.pipeline.imagery import Plain, Sharpened
from gpu_stereo.pipeline.job import Job
from gpu_stereo.pipeline.settings import Settings
from gpu_stereo.pipeline.tiling import Tiles
from gpu_stereo.threads import Progress, in_order


class Status(IntEnum):
    """The first band of quality.tif."""

    NO_DATA = 0
    MEASURED = 1
    FILLED = 2
    WATER = 3
    CLOUD = 4


@dataclass(frozen=True)
class Extras:
    """The inputs that only assembly uses. They are opened first, so that a bad one wastes no run."""

    datum: VerticalDatum
    given: Given | None
    color: Sharpened | None

    @classmethod
    def of(cls, settings: Settings, delivered: View, job: Job) -> "Extras":
        color = None
        if settings.color:
            color = Sharpened.of(delivered, open_view(settings.color), None, job.height)
        given = open_given([*settings.maps, *settings.masks], job.grid.crs, delivered)
        return cls(open_datum(settings.heights), given, color)


@dataclass(frozen=True)
class Assembled:
    """`summary` goes into run.json."""

    grid: Grid
    layers: dict[str, Path]
    summary: dict[str, Any]


def assemble(
    tiles: Tiles,
    extras: Extras,
    settings: Settings,
    backend: Backend,
    folder: Path,
    progress: Progress | None,
) -> Assembled:
    job = tiles.job
    extent = _extent(tiles, settings)
    cover = _cover(tiles, extras, backend)
    counts = _write(tiles, cover, extent, extras.datum, folder, progress)
    layers = {}
    if settings.layers:
        from gpu_stereo.pipeline.layers import add_layers

        def status(box: Box) -> tuple[np.ndarray, np.ndarray]:
            with open_raster(folder / QUALITY) as quality:
                values = quality.read(1, window=tuple((s.start, s.stop) for s in box.slices()))
            classes = np.select(
                [values == Status.WATER, values == Status.CLOUD], [Cover.WATER, Cover.CLOUD]
            )
            return classes.astype(np.uint8), values == Status.MEASURED

        layers = add_layers(
            folder / DSM,
            settings.layers,
            job.views,
            status,
            datum=extras.datum,
            color=extras.color,
            given=extras.given,
            backend=backend.name,
            progress=progress,
        )
    cells = {status.name.lower(): int(counts[status]) for status in Status}
    return Assembled(job.grid.window(extent), layers, {"cells": cells})


def _extent(tiles: Tiles, settings: Settings) -> Box:
    """The cells that have heights; all of a region that was asked for."""
    boxes = np.array([notes["extent"] for notes in tiles.notes.values() if notes["extent"]])
    if not len(boxes):
        raise InputError(
            "Nothing could be matched on this ground: it shows only cloud, water or no data, or "
            "lies outside --height-range. Check the images and the options."
        )
    if settings.roi or tiles.failed:
        return tiles.job.grid.box
    first, last = boxes[:, :2].min(axis=0), (boxes[:, :2] + boxes[:, 2:]).max(axis=0)
    return Box(*first.tolist(), *(last - first).tolist())


def _cover(tiles: Tiles, extras: Extras, backend: Backend) -> SceneCover:
    job, store = tiles.job, tiles.store
    evidence = Evidence.empty(job.grid.box, len(job.views))
    for box in tiles.notes:
        evidence.put(box, Evidence(store.layer(box, "evidence")))

    @lru_cache(maxsize=6)
    def matched(box: Box) -> np.ndarray:
        return np.where(store.layer(box, "measured"), store.layer(box, "heights"), np.nan)

    def read(box: Box) -> np.ndarray:
        heights = np.full((box.height, box.width), np.nan, np.float32)
        for tile in tiles.notes:
            if not (part := box.clipped(tile)).empty:
                heights[part.slices(box)] = matched(tile)[part.slices(tile)]
        return heights

    images = [Plain(view) for view in job.views]
    return judge(evidence, job.grid, images, read, backend, given=extras.given)


def _write(
    tiles: Tiles,
    cover: SceneCover,
    extent: Box,
    datum: VerticalDatum,
    folder: Path,
    progress: Progress | None,
) -> np.ndarray:
    """Gives the number of cells of each status."""
    whole, grid = tiles.job.grid, tiles.job.grid.window(extent)

    def finish(tile: Box) -> tuple[np.ndarray, np.ndarray]:
        box = tile.clipped(extent)
        heights, errors, measured = (
            tiles.store.layer(tile, name)[box.slices(tile)]
            for name in ("heights", "errors", "measured")
        )
        heights, classes = cover.apply(box, heights)
        quality = np.zeros((2, box.height, box.width), np.uint16)
        quality[0] = np.isfinite(heights) * (np.uint8(Status.FILLED) - measured)
        quality[1] = errors
        if classes.any():
            quality[0][np.isin(classes, (Cover.WATER, Cover.SEA))] = Status.WATER
            quality[0][classes == Cover.CLOUD] = Status.CLOUD
        quality[1][(quality[1] == NO_ERROR) | (quality[0] > Status.FILLED)] = 0
        return DatumChange(target=datum).applied(heights, whole, box), quality

    legend = ", ".join(f"{int(status)} {status.name.lower()}" for status in Status)
    options: dict[str, Any] = {
        "descriptions": [f"status: {legend}", "expected height error"],
        "units": ["", "cm"],
    }
    counts = np.zeros(len(Status), np.int64)
    boxes = [tile for tile in tiles.notes if not tile.clipped(extent).empty]
    with (
        create_dem(folder / DSM, grid, datum.name) as dsm,
        create_raster(
            folder / QUALITY, grid, "uint16", count=2, nodata=0, categorical=True, **options
        ) as grades,
    ):
        for tile, (heights, quality) in in_order(finish, boxes, "writing", progress):
            box = tile.clipped(extent)
            box = box._replace(x=box.x - extent.x, y=box.y - extent.y)
            dsm.write(box, heights)
            grades.write(box, quality)
            counts += [np.count_nonzero(quality[0] == status) for status in Status]
    counts[Status.NO_DATA] = extent.width * extent.height - counts[1:].sum()
    return counts

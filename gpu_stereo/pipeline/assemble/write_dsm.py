"""Assembling the matched tiles into dsm.tif, quality.tif and the layers."""

import threading
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.datum import ELLIPSOID, VerticalDatum
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.reproject import LONLAT, convert
from gpu_stereo.io.raster.dataset import open_raster
from gpu_stereo.io.raster.dem import dem_options
from gpu_stereo.io.raster.geoid import open_datum
from gpu_stereo.io.raster.image import View, open_view
from gpu_stereo.io.raster.legend import write_legend
from gpu_stereo.io.raster.writing import raster_header
from gpu_stereo.io.run.folder import DSM, QUALITY, CellStatus
from gpu_stereo.io.run.summary import LaserRecord, SurfaceRecord
from gpu_stereo.landcover.classes import LandCover
from gpu_stereo.pipeline.assemble.laser_alignment import Translation, align_to_laser
from gpu_stereo.pipeline.assemble.layer_inputs import LayerInputs
from gpu_stereo.pipeline.assemble.shoreline import MatchedScene
from gpu_stereo.pipeline.assemble.tile_mosaic import InMemoryDsm, TileMosaic
from gpu_stereo.pipeline.assemble.water_cloud import SceneCover, detect_water_and_cloud
from gpu_stereo.pipeline.assemble.write_layers import add_layers, remove_stale_legends
from gpu_stereo.pipeline.assemble.write_rasters import Blocks, RasterFile, Revision, write_rasters
from gpu_stereo.pipeline.common.imagery import Pansharpened, RawImage
from gpu_stereo.pipeline.common.laser_bias import LaserAltimetry
from gpu_stereo.pipeline.common.legends import QUALITY_LEGEND
from gpu_stereo.pipeline.common.user_masks import UserMasks, open_user_masks
from gpu_stereo.pipeline.common.vertical_datum import DatumChange, points_on, surface_datum
from gpu_stereo.pipeline.layers import LAYERS
from gpu_stereo.pipeline.settings import Settings
from gpu_stereo.pipeline.tiles import outputs
from gpu_stereo.pipeline.tiles.devices import Devices
from gpu_stereo.pipeline.tiles.job import Job
from gpu_stereo.pipeline.tiles.memory import layer_threads
from gpu_stereo.pipeline.tiles.schedule import MatchedTiles
from gpu_stereo.threads import Progress, using_at_most

_STATUS_OF_CLASS = {
    LandCover.WATER: CellStatus.WATER,
    LandCover.SEA: CellStatus.WATER,
    LandCover.CLOUD: CellStatus.CLOUD,
}


@dataclass(frozen=True)
class AssemblyInputs:
    """The inputs that only assembly uses. They are opened first, so a bad one wastes no run."""

    datum: VerticalDatum
    first: View
    user_masks: UserMasks | None
    color: Pansharpened | None
    laser: LaserAltimetry | None

    @classmethod
    def of(cls, settings: Settings, first_delivered: View, job: Job) -> "AssemblyInputs":
        """Open the inputs. `first_delivered` is the first image with its uncorrected camera."""
        first = next(
            (view for view in job.views if view.path == first_delivered.path), first_delivered
        )
        color = laser = None
        if settings.color:
            color = Pansharpened.of(first_delivered, open_view(settings.color), None, job.height)
        if settings.laser:
            laser = LaserAltimetry.read(settings.laser, settings.footprint)
            points_on(InMemoryDsm(job.grid), laser.shots.points, settings.laser)
        elif settings.footprint:
            raise InputError("--footprint is the size of laser shots. Give --laser with it.")
        if settings.ortho_fill and not any(LAYERS[n].needs_orthomosaic for n in _layers(settings)):
            raise InputError("--ortho-fill fills the orthoimage. Add ortho to --layers.")
        datum = surface_datum(job.views, settings.heights, bool(settings.gcp or laser))
        return cls(datum, first, _user_masks(settings, job, first), color, laser)


def _layers(settings: Settings) -> tuple[str, ...]:
    return settings.layers or (("ortho", "classes") if settings.color else ())


def _user_masks(settings: Settings, job: Job, first: View) -> UserMasks | None:
    return open_user_masks([*settings.maps, *settings.masks], job.grid.crs, first)


@dataclass(frozen=True)
class Assembled:
    """The grid of the written DSM, the files of its layers, and its part of run.json."""

    grid: Grid
    layers: dict[str, Path]
    summary: SurfaceRecord


def assemble(
    tiles: MatchedTiles,
    inputs: AssemblyInputs,
    settings: Settings,
    devices: Devices,
    folder: Path,
    progress: Progress | None,
) -> Assembled:
    """Detect water and cloud, align to laser altimetry, and write the DSM and its layers."""
    job, mosaic, extent = tiles.job, TileMosaic(tiles), _extent(tiles, settings)
    images = [RawImage(view) for view in job.views]
    scene = MatchedScene(job.grid, images, mosaic.heights, mosaic.evidence, job.height_range)
    cover = detect_water_and_cloud(
        scene,
        devices,
        inputs.user_masks,
        partial(_sea_level, job.grid, inputs.datum),
        settings.auto_mask,
    )

    translation, laser = Translation(), None
    if inputs.laser:
        # The grid moves with the surface, so that no height is interpolated; but a region that
        # was asked for stays, and the surface moves through it by whole cells.
        translation, correction = align_to_laser(
            mosaic, cover, inputs.laser, whole_cells=bool(settings.roi)
        )
        laser = cast(LaserRecord, asdict(correction) | {"shift": translation.shift})
        if settings.roi:
            x, y = (
                round(translation.shift[0] / job.grid.dx),
                round(translation.shift[1] / job.grid.dy),
            )
            extent = extent._replace(x=extent.x - x, y=extent.y + y)
    moved = job.grid.moved(*translation.shift)
    counts = _write_dsm_and_quality(mosaic, cover, moved, extent, translation.dz, folder, progress)
    cells = {status.name.lower(): int(counts[status]) for status in CellStatus}
    summary: SurfaceRecord = {"heights": inputs.datum.name, "cells": cells}
    if laser:
        summary["laser"] = laser

    layers = {}
    if names := _layers(settings):
        first = translation.applied_to(inputs.first, job)
        views = [translation.applied_to(view, job) for view in job.views]
        if inputs.color:
            views = [first, *(view for view in views if view.path != first.path)]
        layer_inputs = LayerInputs(
            folder / DSM,
            views,
            partial(_read_classes, folder),
            datum=inputs.datum,
            color=inputs.color,
            user_masks=_user_masks(settings, job, first) if inputs.laser else inputs.user_masks,
            height_per_disparity=job.height_per_disparity,
            ortho_fill=settings.ortho_fill,
            maps=settings.maps,
            backend=devices.direct_backend,
            progress=progress,
        )
        with using_at_most(layer_threads(job, settings, devices.direct_bytes)):
            if job.ortho:
                from gpu_stereo.pipeline.assemble.write_ortho import write_ortho

                write_ortho(mosaic, cover, extent, layer_inputs)
                layer_inputs = replace(layer_inputs, written=(outputs.ORTHO,))
            layers = add_layers(names, layer_inputs)
    remove_stale_legends(folder)
    return Assembled(moved.window(extent), layers, summary)


def _read_classes(folder: Path, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Read a box's `LandCover`, and which of its heights were measured, from quality.tif."""
    with open_raster(folder / QUALITY) as quality:
        values = quality.read(1, window=tuple((s.start, s.stop) for s in box.slices()))
    classes = np.zeros(len(CellStatus), np.uint8)
    classes[[CellStatus.WATER, CellStatus.CLOUD]] = LandCover.WATER, LandCover.CLOUD
    return classes[values], values == CellStatus.MEASURED


def _sea_level(grid: Grid, datum: VerticalDatum) -> float | None:
    """Return the geoid's height in the middle of the scene, if there is a grid for it."""
    if datum != ELLIPSOID and not datum.grid:  # the cameras' own datum
        return 0.0 if datum.name else None
    middle = convert(grid.crs, LONLAT, *grid.to_map(grid.width / 2, grid.height / 2))
    try:
        return float((datum if datum.grid else open_datum("egm96")).undulation(*middle))
    except InputError:
        return None


def _extent(tiles: MatchedTiles, settings: Settings) -> Box:
    """Return the box around the cells that have heights, or all of a region that was asked for."""
    boxes = np.array([notes["extent"] for notes in tiles.notes.values() if notes["extent"]])
    if not len(boxes):
        raise InputError(
            "Nothing could be matched on this ground: it shows only cloud, water or no data, or "
            "lies outside --height-range. Check the images and the options."
        )
    if settings.roi or tiles.failed:
        return tiles.job.grid.box
    first, last = boxes[:, :2].min(axis=0), (boxes[:, :2] + boxes[:, 2:]).max(axis=0)
    # Cropping moves every block, so a large DSM keeps its empty border unless that is most of it.
    if tiles.job.streamed and 2 * np.prod(last - first) > np.prod(tiles.job.grid.box[2:]):
        return tiles.job.grid.box
    return Box(*first.tolist(), *(last - first).tolist())


def _write_dsm_and_quality(
    mosaic: TileMosaic,
    cover: SceneCover,
    tiled_grid: Grid,
    extent: Box,
    dz: float,
    folder: Path,
    progress: Progress | None,
) -> np.ndarray:
    """Write both rasters, and return the number of cells of each status."""
    job, grid, lock = mosaic.job, tiled_grid.window(extent), threading.Lock()
    counts = np.zeros(len(CellStatus), np.int64)
    counts[CellStatus.MEASURED] = sum(notes["measured"] for notes in mosaic.tiles.values())
    counts[CellStatus.FILLED] = sum(notes["filled"] for notes in mosaic.tiles.values())

    def counted(status: np.ndarray) -> np.ndarray:
        return np.array([np.count_nonzero(status == code.value) for code in CellStatus])

    def revise(box: Box, blocks: Blocks) -> None:
        (status, errors), before = blocks[outputs.QUALITY], counted(blocks[outputs.QUALITY][0])
        heights = DatumChange(job.datum).applied(blocks[outputs.HEIGHTS][0], job.grid, box)
        classes = cover.apply(box, heights, status == CellStatus.MEASURED.value)
        status[np.isnan(heights)] = CellStatus.NO_DATA
        for kind, code in _STATUS_OF_CLASS.items():
            status[classes == np.uint8(kind)] = code
        errors[(status == CellStatus.NO_DATA.value) | (status > CellStatus.FILLED.value)] = 0
        blocks[outputs.HEIGHTS][0] = DatumChange(target=job.datum).applied(
            heights + np.float32(dz), tiled_grid, box
        )
        with lock:
            counts[:] += counted(status[box.clipped(extent).slices(box)]) - before

    def touches(box: Box) -> bool:
        return bool(dz) or tiled_grid != job.grid or cover.touches(box)

    legend = ", ".join(f"{int(status)} {status.name.lower()}" for status in CellStatus)
    quality = raster_header(
        grid,
        "uint16",
        count=2,
        nodata=0,
        categorical=True,
        descriptions=[f"status: {legend}", "expected height error"],
        units=["", "cm"],
    )
    files = {
        outputs.HEIGHTS: RasterFile(
            folder / DSM, raster_header(dtype="float32", **dem_options(grid, job.datum.name))
        ),
        outputs.QUALITY: RasterFile(folder / QUALITY, quality),
    }
    write_rasters(mosaic, files, extent, Revision(touches, revise), progress)
    write_legend(folder / QUALITY, QUALITY_LEGEND)
    counts[CellStatus.NO_DATA] = extent.width * extent.height - counts[1:].sum()
    return counts

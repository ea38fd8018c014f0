"""One tile, from the images to its heights."""

import logging
import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpu_stereo.backends.portable.evidence import FIRST_VIEW
from gpu_stereo.backends.portable.ortho import SQUARE
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.io.raster.image import View
from gpu_stereo.io.run.tile_store import TileNotes
from gpu_stereo.landcover.evidence import PATCH, Evidence, patches
from gpu_stereo.matching.tile import Surface
from gpu_stereo.pipeline.common.imagery import RawImage, read_at
from gpu_stereo.pipeline.tiles.device_tile import TileLayers, run_tile
from gpu_stereo.pipeline.tiles.devices import Devices
from gpu_stereo.pipeline.tiles.job import Job
from gpu_stereo.pipeline.tiles.memory import fits_device
from gpu_stereo.pipeline.tiles.rectification import Rectified, rectify
from gpu_stereo.pipeline.tiles.tile_input import device_tile, views_of
from gpu_stereo.surface.multiview_refinement import refine
from gpu_stereo.surface.projection import Projection

log = logging.getLogger(__name__)

LEAST_SPLIT_PX = 128


class _TooLarge(MemoryError):
    """A tile's relief or vertical search takes more memory than was planned."""


@dataclass
class MatchedTile:
    """`surface` and `ortho` have the job's margin, from which the neighbours fade in.

    They are None where no pair shows anything.
    """

    box: Box
    evidence: Evidence
    notes: TileNotes
    surface: np.ndarray | None = None
    ortho: np.ndarray | None = None


def match_box(job: Job, box: Box, devices: Devices) -> MatchedTile:
    notes = TileNotes(
        pairs=[],
        splits=0,
        host_s=0.0,
        backend_s=0.0,
        measured=0,
        filled=0,
        extent=None,
        far_occlusions=[],
        joined=True,
    )
    tile, parts = MatchedTile(box, Evidence.empty(box, len(job.views)), notes), [box]
    while parts:
        part = parts.pop()
        try:
            _match_part(job, part, devices, tile)
        except MemoryError as error:
            if not _can_split(job, part):
                raise
            if not isinstance(error, _TooLarge):
                log.info("Out of memory in the tile at %d, %d: splitting it", part.x, part.y)
            notes["splits"] += 1
            parts += part.blocks(PATCH * math.ceil(max(part.width, part.height) / 2 / PATCH))
    return tile


def _can_split(job: Job, box: Box) -> bool:
    return max(box.width, box.height) > max(PATCH, LEAST_SPLIT_PX / job.cell_px)


def rectified_pairs(job: Job, box: Box) -> tuple[Grid, list[Rectified]]:
    """The grid of a box with its margin, and the pairs that show something of it."""
    grid = job.grid.window(box.grown(job.margin))
    return grid, [found for index in job.covering(box) if (found := rectify(job, index, grid))]


def _match_part(job: Job, box: Box, devices: Devices, tile: MatchedTile) -> None:
    started, waited = time.perf_counter(), 0.0
    grid, pairs = rectified_pairs(job, box)
    if pairs:
        largest = max(
            math.prod(found.epipolar.shape)
            * (1 + max(found.epipolar.vertical - (job.vertical or 0), 0))
            for found in pairs
        )
        upload, room = device_tile(job, grid, pairs), devices.tile_bytes
        if _can_split(job, box) and (
            largest > job.max_pixels or (room is not None and not fits_device(upload, room))
        ):
            raise _TooLarge
        waited = time.perf_counter()
        layers = devices.run(run_tile, upload)
        waited = time.perf_counter() - waited
        if job.is_refined:
            _refine(job, grid, layers.surface)
        _keep(job, box, layers, views_of(job, pairs), tile)
        tile.notes["pairs"] += [found.notes for found in pairs]
    tile.notes["backend_s"] += waited
    tile.notes["host_s"] += time.perf_counter() - started - waited


def _refine(job: Job, grid: Grid, layers: np.ndarray) -> None:
    def grey(view: View, reduce: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return read_at(RawImage(view), x, y, reduce)[0]

    if not (surface := Surface.decoded(layers)).measured.any():
        return
    images = []
    for view in job.views:
        projection = Projection.of(view.camera, grid, surface.heights)
        images.append((projection, partial(grey, view, projection.reduction)))
    cell_m = images[0][0].cell_m
    layers[0], refuted = refine(surface.heights, images, cell_m, cell_m / job.cell_px)
    layers[1, refuted] = -(surface.errors[refuted] + np.float32(cell_m))
    if not job.fill:
        layers[:, refuted] = np.nan


def _keep(job: Job, box: Box, layers: TileLayers, views: list[int], tile: MatchedTile) -> None:
    """Puts the `layers` of a box and its margin into the tile, of which the box may be a part."""
    around, own = box.grown(job.margin), tile.box
    whole = own.grown(job.margin)
    kept = box._replace(
        width=box.width + job.overlap * (box.x + box.width == own.x + own.width),
        height=box.height + job.overlap * (box.y + box.height == own.y + own.height),
    )

    def pasted(values: np.ndarray, canvas: np.ndarray | None) -> np.ndarray:
        if box == own:
            return values
        if canvas is None:
            canvas = np.full((len(values), whole.height, whole.width), np.nan, np.float32)
        canvas[:, *kept.slices(whole)] = values[:, *kept.slices(around)]
        return canvas

    tile.surface = pasted(layers.surface, tile.surface)
    if layers.ortho is not None and layers.far_occlusions is not None:
        tile.ortho = pasted(layers.ortho, tile.ortho)
        tile.notes["far_occlusions"] += _beyond(box, around, layers.far_occlusions)
    order = [*range(FIRST_VIEW), *(FIRST_VIEW + 2 * view + k for view in views for k in (0, 1))]
    rows, columns = patches(box).slices(patches(own))
    tile.evidence.layers[order, rows, columns] = layers.evidence[
        :, *patches(box).slices(patches(around))
    ]


def _beyond(box: Box, around: Box, far_occlusions: np.ndarray) -> list[list[int]]:
    """The marked squares that reach out of `box`, where the next tile cannot see the occluder."""
    squares = (
        Box(around.x + x, around.y + y, SQUARE, SQUARE)
        for y, x in (SQUARE * np.argwhere(far_occlusions)).tolist()
    )
    return [list(square) for square in squares if square.clipped(box) != square]

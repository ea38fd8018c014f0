"""A last correction of aligned cameras, from a few densely matched patches.

Corners lie on the edges of roofs and trees, where a coarse reference is least like the surface.
A dense surface can be averaged to the reference's cells, and so has no such bias.
"""

from dataclasses import replace

import numpy as np

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.geodesy import metres_per_unit
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.geometry.reproject import LONLAT, convert
from gpu_stereo.io.raster.dem import Dem
from gpu_stereo.pipeline.common.alignment import find_alignment
from gpu_stereo.pipeline.common.shift_samples import RasterReference
from gpu_stereo.pipeline.common.stable_ground import Polygons, open_measured
from gpu_stereo.pipeline.common.vertical_datum import DatumChange, camera_datum
from gpu_stereo.pipeline.prepare.align_cameras import carried, with_cameras
from gpu_stereo.pipeline.prepare.orient import SceneOrientation
from gpu_stereo.pipeline.prepare.output_grid import choose_grid
from gpu_stereo.pipeline.settings import Settings
from gpu_stereo.pipeline.tiles.devices import Devices
from gpu_stereo.pipeline.tiles.job import Job
from gpu_stereo.pipeline.tiles.process import match_box
from gpu_stereo.threads import Progress, in_order

PATCH_CELLS, PATCHES = 384, 9
ROUGH_PX = 0.25
"""Corners that scatter less about the reference, in pixels of disparity, need no check."""
SIGNIFICANCE = 2.5


class _Patches(Dem):
    def __init__(self, grid: Grid, patches: dict[Box, np.ndarray]) -> None:
        self.path, self.grid, self.datum, self.dtype = "the images", grid, None, np.dtype("f4")
        self._parts = patches

    def read(self, box: Box | None = None) -> np.ndarray:
        box = box or self.grid.box
        heights = np.full((box.height, box.width), np.nan, self.dtype)
        for place, patch in self._parts.items():
            if not (part := place.clipped(box)).empty:
                heights[part.slices(box)] = patch[part.slices(place)]
        return heights


def checked_densely(
    orientation: SceneOrientation,
    path: str,
    settings: Settings,
    devices: Devices,
    progress: Progress | None,
) -> SceneOrientation:
    """Shift all cameras alike, if the patches clearly lie off the reference at `path`."""
    record, best = orientation.summary["alignment"], orientation.pairs[0]
    if record["nmad_after"] < ROUGH_PX * best.gsd / best.base_to_height:
        return orientation
    plain = Settings(height_range=settings.height_range)
    pair = replace(orientation, pairs=(best,))
    job = Job.of(pair, *choose_grid(pair, plain), plain).cut(PATCH_CELLS, even=True)
    grid, boxes, patches = job.grid, job.tiles(), {}
    spread = np.argsort(np.arange(1, len(boxes) + 1) * 0.6180339887 % 1)[:PATCHES]
    chosen = [boxes[k] for k in spread]
    for box, tile in in_order(lambda b: match_box(job, b, devices), chosen, "patches", progress):
        if tile.surface is not None:
            # Filled cells count, since the reference's means include what they stand for.
            patches[box] = tile.surface[0][box.slices(box.grown(job.margin))]
    with open_measured(path) as dem:
        change = DatumChange.between(path, dem.datum, camera_datum(orientation.views))
        excluded = Polygons.read(settings.exclude, grid, None)
        reference = RasterReference(_Patches(grid, patches), dem, change, excluded)
        try:
            found = find_alignment(reference, tilt=False, warn=False)[0]
        except InputError:  # the patches may all be cloud, or excluded
            return orientation
    errors = found.east_error or np.inf, found.north_error or np.inf, found.up_error
    move = np.array([found.east, found.north, found.up])
    clear = np.abs(move) > SIGNIFICANCE * np.array(errors)
    if found.warnings or not clear.any():
        return orientation
    move[:2] *= clear[:2].any()
    x, y = grid.to_map([0, grid.width, 0], [0, 0, grid.height])
    before, after = (
        np.column_stack(
            [*convert(grid.crs, LONLAT, x + east, y + north), np.full(3, job.height + up)]
        )
        for east, north, up in ((0, 0, 0), move)
    )
    east, north, up = ((after - before) * metres_per_unit(before))[0].tolist()
    record = record.copy()
    record["east"] += east
    record["north"] += north
    record["up"] += up
    cameras = {view.path: carried(view, before, after) for view in orientation.views}
    return with_cameras(orientation, cameras, np.array([up]), record)

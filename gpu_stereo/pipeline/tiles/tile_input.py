"""From a tile's rectified pairs to the record that is uploaded. All of it is done on lattices."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import shapely

from gpu_stereo.backends.portable.fill import FILL_SQUARE
from gpu_stereo.geometry.grid import Grid
from gpu_stereo.geometry.grid_projection import height_cubics, ray_slopes
from gpu_stereo.geometry.hull import row_spans
from gpu_stereo.geometry.lattice import SPACING
from gpu_stereo.geometry.reproject import cell_size
from gpu_stereo.matching.tile import Regrid, TileInput
from gpu_stereo.pipeline.tiles.device_tile import CropUse, DeviceTile, OrthoInput, OrthoView, Unseen
from gpu_stereo.pipeline.tiles.job import Job
from gpu_stereo.pipeline.tiles.rectification import Rectified


def views_of(job: Job, pairs: Sequence[Rectified]) -> list[int]:
    """The numbers in the job of a tile's own views."""
    paths = {view.path for found in pairs for view in found.pair.views}
    return [k for k, view in enumerate(job.views) if view.path in paths]


def device_tile(job: Job, grid: Grid, pairs: Sequence[Rectified]) -> DeviceTile:
    epipolar = tuple(
        job.classes.attached(p.epipolar, grid) if job.classes else p.epipolar for p in pairs
    )
    squares = _fill_squares(grid, [job.outlines[found.notes["pair"]] for found in pairs])
    matching = TileInput.of(
        epipolar, (grid.height, grid.width), squares, job.parameters, _regrid(job)
    )

    low = min(found.notes["low_m"] for found in pairs)
    high = max(found.notes["high_m"] for found in pairs)
    middle, half, cell_m = (low + high) / 2, (high - low) / 2 + 1, min(cell_size(grid))
    numbers = views_of(job, pairs)
    paths = [job.views[number].path for number in numbers]
    cameras = {view.path: view.camera for found in pairs for view in found.pair.views}
    spacings = [SPACING >> cameras[path].lattice_halvings for path in paths]
    cubics = [
        height_cubics(cameras[p], grid, middle, half, s)
        for p, s in zip(paths, spacings, strict=True)
    ]
    crops = []
    for found in pairs:
        for side, (view, crop) in enumerate(zip(found.pair.views, found.crops, strict=True)):
            own = cubics[number := paths.index(view.path)] / crop.reduce
            own[..., 0] += (found.pointing_shift(side) + 0.5 - crop.box[:2]) / crop.reduce - 0.5
            taps = max(int(cell_m / (found.pair.image_gsds[side] * crop.reduce) + 0.25), 1)
            crops.append(
                CropUse(number, crop.void, own.astype("f4"), view.camera.lattice_halvings, taps)
            )
    view_pairs = np.array([use.view for use in crops], np.int32).reshape(-1, 2)

    ortho = None
    if plan := job.ortho:
        ranked = [
            (numbers.index(n), each)
            for n, each in zip(plan.views, plan.radiometry, strict=True)
            if n in numbers
        ]
        views = (
            OrthoView(k, ray_slopes(cubics[k], half, spacings[k]), *each) for k, each in ranked
        )
        highest = None if plan.dtype == "float32" else float(np.iinfo(plan.dtype).max)
        clearance = max(cell_m, job.height_per_disparity)
        ortho = OrthoInput(tuple(views), clearance, job.margin, highest, plan.fill_reach)
    return DeviceTile(
        matching, tuple(crops), view_pairs, middle, half, job.height, _unseen(job, pairs), ortho
    )


def _unseen(job: Job, pairs: Sequence[Rectified]) -> Unseen:
    if not job.fill:
        return Unseen.DROP
    return Unseen.KEEP if any(all(c.complete for c in p.crops) for p in pairs) else Unseen.TEST


def _regrid(job: Job) -> Regrid | None:
    if job.via_tin is None:
        return None
    from gpu_stereo.pipeline.tiles.via_tin import tin_heights

    return partial(tin_heights, job.via_tin)


def _fill_squares(grid: Grid, outlines: Sequence[shapely.Geometry]) -> np.ndarray:
    """The squares in which holes are worth filling.

    They are filled under --no-fill too, so that the filters see the same heights either way.
    """
    rows, columns = grid.height // FILL_SQUARE + 1, grid.width // FILL_SQUARE + 1
    wanted, column = np.zeros((rows, columns), bool), np.arange(columns)
    for outline in outlines:
        ring = shapely.get_coordinates(outline.buffer(FILL_SQUARE * grid.dx, quad_segs=1))
        spans = row_spans((np.column_stack(grid.to_cell(*ring.T)) / FILL_SQUARE) - 0.5, rows)
        wanted |= (column >= spans[:, :1]) & (column < spans[:, 1:])
    return wanted.view(np.uint8)

"""A small scene as the input of the matcher, for scripts that look inside a run."""

from pathlib import Path
from typing import Any

from gpu_stereo.backends.cpu.backend import CpuBackend
from gpu_stereo.backends.protocol import uploaded
from gpu_stereo.geometry.grid import Grid
from gpu_stereo.pipeline.common.arguments import open_views
from gpu_stereo.pipeline.prepare.orient import orient_scene
from gpu_stereo.pipeline.prepare.output_grid import choose_grid
from gpu_stereo.pipeline.settings import make_settings
from gpu_stereo.pipeline.tiles.device_tile import DeviceTile, unpacked
from gpu_stereo.pipeline.tiles.job import Job
from gpu_stereo.pipeline.tiles.process import rectified_pairs
from gpu_stereo.pipeline.tiles.rectification import Rectified
from gpu_stereo.pipeline.tiles.tile_input import device_tile

CPU = CpuBackend()


def single_tile(images: list[Path], **options: Any) -> tuple[Grid, DeviceTile, list[Rectified]]:
    """A whole scene as one tile of `dsm`."""
    settings = make_settings(options, None)
    orientation = orient_scene(open_views(images, (), None), settings, False, None)
    job = Job.of(orientation, *choose_grid(orientation, settings), settings)
    grid, pairs = rectified_pairs(job, job.grid.box)
    return grid, unpacked(CPU, uploaded(CPU, device_tile(job, grid, pairs))), pairs

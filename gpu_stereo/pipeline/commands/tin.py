"""`tin`: a triangulated model of a DEM."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpu_stereo.backends.select import select_backend
from gpu_stereo.errors import InputError
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.atomic import PathLike, refuse_overwriting
from gpu_stereo.io.dem import DemReader
from gpu_stereo.io.mesh import Part, write_tin
from gpu_stereo.io.vector import outlines
from gpu_stereo.pipeline.arguments import check_length
from gpu_stereo.surface.tin import Mesh, Stitcher, blocks_of, triangulate
from gpu_stereo.threads import Progress, in_order


@dataclass(frozen=True)
class TinResult:
    """A TIN file, and the number of valid cells that it stands for."""

    path: Path
    vertices: int
    triangles: int
    cells: int


def make_tin(
    dem: PathLike,
    output: PathLike,
    *,
    tolerance: float = 1.0,
    smooth: bool = True,
    backend: str = "auto",
    progress: Progress | None = None,
) -> TinResult:
    """Write a .ply or .obj mesh within `tolerance` metres of a DEM, or its points as .gpkg.

    Returns the path, and the numbers of vertices and triangles.
    """
    check_length("--tolerance", tolerance)
    refuse_overwriting([output], [dem])
    device = select_backend(backend)
    # Points will be triangulated anew, which undoes what smoothing gains and breaks its bound.
    as_points = Path(output).suffix.lower() == ".gpkg"
    totals = np.zeros(3, np.int64)

    with DemReader(dem) as reader:
        grid = reader.grid
        if min(grid.width, grid.height) < 2:
            raise InputError(f"{dem}: is a single row or column. Give at least 2 x 2 cells.")

        def work(box: Box) -> tuple[Mesh, np.ndarray]:
            inside = box.grown(1).clipped(grid.box)
            before = box.y == 0, box.x == 0
            after = box.y + box.height == grid.height, box.x + box.width == grid.width
            heights = np.pad(reader.read(inside), np.array([before, after], int).T, "edge")
            mesh = triangulate(heights, tolerance, device, smooth and not as_points)
            return mesh, np.isnan(heights[1:-1, 1:-1])

        def parts() -> Generator[Part]:
            join = Stitcher()
            for box, (block, void) in in_order(work, blocks_of(grid.box), "tin", progress):
                mesh = join(box, block)
                x, y = grid.to_map(*mesh.vertices[:, :2].T)
                holes = outlines(void, grid.window(box)) if as_points else np.empty(0, object)
                cells = (~void[box.y > 0 :, box.x > 0 :]).sum()
                totals[:] += len(x), len(mesh.faces), cells
                yield Part(np.column_stack([x, y, mesh.vertices[:, 2]]), mesh.faces, holes)
            if not totals[1]:
                raise InputError(f"{dem}: has no three heights side by side. Check its no-data.")

        with closing(parts()) as stream:
            write_tin(output, stream, grid, reader.datum)
    return TinResult(Path(output), *totals.tolist())

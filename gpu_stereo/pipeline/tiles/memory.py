"""How large a run's tiles may be, and how many fit at once, on the host and on a GPU."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.epipolar import GroundLattice
from gpu_stereo.geometry.lattice import node_count
from gpu_stereo.io.raster.block_cache import LEAST_BYTES
from gpu_stereo.landcover.evidence import PATCH
from gpu_stereo.matching.epipolar_pair import EpipolarImage, EpipolarPair
from gpu_stereo.matching.tile import TileInput
from gpu_stereo.pipeline.settings import Settings
from gpu_stereo.pipeline.tiles.device_tile import CropUse, DeviceTile, Unseen, run_tile
from gpu_stereo.pipeline.tiles.job import EPIPOLAR_GROWTH, LEAST_CELL_PX, MARGIN_PX, Job

TILE_PX, SMALL_TILE_PX, LEAST_TILE_PX = 2048, 640, 192
PROCESS_BYTES = 450e6
"""Python, the libraries, and the least room for decoded blocks."""
MAX_DECODED_BYTES = 512 << 20
"""The images' decoded blocks take what the tiles leave of the budget, up to this."""
PIXEL_BYTES = {"cpu": 190, "cuda": 40, "numpy": 1300}
"""On the host, for each pixel of an epipolar image."""
DAISY_BYTES = 200
"""More for DAISY descriptors, where they are made. A graph cut takes less, at another time."""
CUT_BYTES = 50
"""More on the host, beside a GPU."""
MODE_FILTER_BYTES = 200
"""For a cell; the descriptors are gone by then."""
PAIR_BYTES = 14
"""More, for each pair that covers the tile."""
PATCH_BYTES = 20
"""For each patch of the whole scene, while water and cloud are sought."""
LAYER_BYTES = 100e6
"""For each thread that makes a layer, on the host and on a GPU alike. A TIN takes the most."""
PLANNED_DISPARITIES = (-500, 500)
_SPARE = 1.4
_device_bytes_per_px: dict[object, float] = {}


class MemoryPlan(NamedTuple):
    tile_px: int
    workers: int
    decoded_bytes: int
    cpu_workers: int
    """How many of these tiles the CPU backend can work at once, should the GPUs fail."""


def _budget(settings: Settings) -> float:
    return settings.memory or machine_memory() / 2


def early_decoded_bytes(settings: Settings) -> int:
    """The room for decoded blocks during orientation, whose windows the tiles read again."""
    return min(LEAST_BYTES + int(max(_budget(settings) - PROCESS_BYTES, 0)) // 2, MAX_DECODED_BYTES)


def fit_memory(
    job: Job, settings: Settings, backend: str, workers: int, tile_bytes: int | None
) -> MemoryPlan:
    """Up to `workers` tiles fit the host's budget, and each fits `tile_bytes` on a GPU."""
    budget = _budget(settings)
    room = budget - PROCESS_BYTES
    cover = PATCH_BYTES * job.grid.width * job.grid.height / PATCH**2
    # On a cluster, the budget is a tile's, and says nothing of the machine that assembles.
    if cover > max(room, LEAST_BYTES) and not settings.scheduler:
        raise InputError(
            f"{budget / 1e6:,.0f} MB of memory are too little for a DSM of {job.grid.width:,} x "
            f"{job.grid.height:,} cells. Give --memory "
            f"{math.ceil((PROCESS_BYTES + cover) / 1e6)}MB or more, a coarser --resolution, or a "
            "smaller --roi."
        )
    step = max(max(job.grid.width, job.grid.height) // 16, 256)
    depth = max(len(job.covering(box)) for box in job.grid.box.blocks(step))

    def host_bytes(side: int, backend: str = backend) -> float:
        return _pixel_bytes(job, backend, depth) * EPIPOLAR_GROWTH * (side + 2 * MARGIN_PX) ** 2

    def largest(workers: int) -> int:
        pixels = max(room, 0) / workers / _pixel_bytes(job, backend, depth) / EPIPOLAR_GROWTH
        return int(math.sqrt(pixels)) - 2 * MARGIN_PX

    # A tile may grow a little, if its side in cells then is a power of two.
    size = settings.tile_size or job.streamed_side(1.3 * TILE_PX) or TILE_PX
    if tile_bytes is not None and not settings.tile_size:
        while size > LEAST_TILE_PX and device_bytes(planned_tile(job, size, depth)) > tile_bytes:
            size = max(int(0.9 * size), LEAST_TILE_PX)
    # Fewer workers are better than tiles so small that margins are most of the work.
    wanted = settings.tile_size or min(size, SMALL_TILE_PX)
    while workers > 1 and largest(workers) < wanted:
        workers -= 1
    size = min(size, largest(workers))
    if not settings.tile_size:
        size = job.streamed_side(size) or size
    if size < (least := settings.tile_size or LEAST_TILE_PX):
        raise InputError(
            f"{budget / 1e6:,.0f} MB of memory are too little for tiles of {least} px. Give "
            f"--memory {math.ceil((PROCESS_BYTES + host_bytes(least + 1)) / 1e6)}MB or more"
            + (", or a smaller --tile-size." if settings.tile_size else ".")
        )
    spare = int(room - workers * host_bytes(size))
    # The blocks are still held when the tiles have made way for the search for water and cloud.
    decoded = min(LEAST_BYTES + max(min(spare, int(room - cover)), 0), MAX_DECODED_BYTES)
    return MemoryPlan(size, workers, decoded, max(int(spare / host_bytes(size, "cpu")), 1))


def layer_threads(job: Job, settings: Settings, gpu_bytes: int | None) -> int:
    """How many blocks of a layer fit at once, beside the images' decoded blocks."""
    decoded = job.views[0].decoded
    room = machine_memory() / 2 if settings.scheduler else _budget(settings)
    room -= PROCESS_BYTES + (decoded.size - LEAST_BYTES if decoded else 0)
    return max(int(min(room, gpu_bytes or room) / LAYER_BYTES), 1)


def _pixel_bytes(job: Job, backend: str, depth: int) -> float:
    """On the host, where `depth` pairs cover a tile."""
    parameters = job.parameters
    matching = PIXEL_BYTES[backend] * (1 + (job.vertical or 0)) + PAIR_BYTES * (depth - 1)
    if backend == "cuda":
        return matching + CUT_BYTES * parameters.graph_cut
    filtering = MODE_FILTER_BYTES / max(job.cell_px, LEAST_CELL_PX) ** 2 / EPIPOLAR_GROWTH
    return matching + max(
        DAISY_BYTES * ("daisy" in parameters.cost), filtering * parameters.filter_every_cell
    )


def device_bytes(tile: DeviceTile) -> int:
    """The most that a tile's arrays hold on a GPU, from a dry run of its own allocations."""
    from gpu_stereo.backends.cuda.dry_run import peak_device_bytes

    # What runs on the host is left out. It holds less on the device than the matching before it.
    pairs = tuple(pair._replace(classify=None) for pair in tile.matching.pairs)
    plain = tile._replace(matching=tile.matching._replace(pairs=pairs, regrid=None))
    return peak_device_bytes(lambda dry: run_tile(dry, plain))


def fits_device(tile: DeviceTile, room: int) -> bool:
    """A dry run holds Python's lock, so it is left out if a like tile's shows room to spare."""
    pairs = tile.matching.pairs
    kind = tile.matching.parameters, tuple(p.vertical for p in pairs), tile.ortho is None
    pixels = max(math.prod(shape) for shape in (tile.matching.shape, *(p.shape for p in pairs)))
    if _SPARE * pixels * _device_bytes_per_px.get(kind, math.inf) <= room:
        return True
    needed = device_bytes(tile)
    _device_bytes_per_px[kind] = needed / pixels
    return needed <= room


def planned_tile(job: Job, side: int, depth: int) -> DeviceTile:
    """A tile of that side with the largest epipolar images that are planned for, and no pixels."""

    def unfilled(*shape: int, kind: str = "f4") -> np.ndarray:
        return np.broadcast_to(np.zeros((), kind), shape)

    size = int(math.sqrt(EPIPOLAR_GROWTH) * (side + 2 * MARGIN_PX))
    cells, nodes = int((side + 2 * MARGIN_PX) / max(job.cell_px, LEAST_CELL_PX)), node_count(size)
    pixels, spans = unfilled(size, size, kind="u2"), unfilled(size, 2, kind="i4")
    image = EpipolarImage(pixels, unfilled(nodes, nodes, 2), 0, spans, 0, 1)
    ground, gsd = GroundLattice(unfilled(2, nodes, nodes, 3, 4), 0, 1), job.pairs[0].gsd
    search = PLANNED_DISPARITIES, job.vertical or 0
    pair = EpipolarPair((image, image), (size, size), *search, ground, gsd, job.cell_px, gsd)
    matching = TileInput.of(
        depth * (pair,), (cells, cells), unfilled(1, 1, kind="u1"), job.parameters
    )
    cubics = unfilled(node_count(cells), node_count(cells), 2, 4)
    crops = tuple(CropUse(k % (depth + 1), math.nan, cubics, 0, 1) for k in range(2 * depth))
    return DeviceTile(matching, crops, unfilled(depth, 2, kind="i4"), 0, 1, 0, Unseen.TEST, None)


def machine_memory() -> int:
    """In a container, its own limit."""
    import psutil

    total = int(psutil.virtual_memory().total)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        file = Path("/sys/fs/cgroup", name)
        if file.is_file() and (text := file.read_text().strip()).isdigit():
            total = min(total, int(text))
    return total

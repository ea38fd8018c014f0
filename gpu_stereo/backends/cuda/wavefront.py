"""Cost volume, aggregation and winners, on the layout of cuda_kernels/common.cuh."""

from dataclasses import dataclass

from gpu_stereo.backends.cuda.launch import Dimensions, Kernel, Runtime
from gpu_stereo.backends.protocol import Array, Winners
from gpu_stereo.backends.search import Penalties, Window

AHEAD, FRONTS, JOBS, TAGS = 3, 8, 4, 255

COST = Kernel("cost.cu", "cost_volume", "u4* u4* i4 i4 i4 i4 i4 i4 i4 u8* u4*")
AGGREGATE = {
    name: Kernel("aggregate.cu", f"aggregate_{name}", "u8* u4* i4 i4 i4 i4 i4 i4 i4 i4 u8* u8*")
    for name in ("4", "8", "16", "32", "vertical_16", "vertical_32")
}
WINNER = Kernel("winner.cu", "winner", "u8* u8* u4* i4 i4 i4 i4 i4 i4 f4* i1* u1* u1*")


@dataclass(frozen=True)
class Wavefront:
    width: int
    height: int
    window: Window

    @property
    def lanes(self) -> int:
        return 1 << (self.window.chunks * self.window.planes - 1).bit_length()

    @property
    def rows(self) -> int:
        return 32 // self.lanes

    @property
    def bands(self) -> int:
        return -(-self.height // self.rows)

    @property
    def steps(self) -> int:
        return self.width + 2 * self.rows + 2

    @property
    def fronts(self) -> int:
        return 2 * self.bands * self.steps + 2 * AHEAD

    @property
    def relay_words(self) -> int:
        return 4 + JOBS * -(-self.bands // TAGS) * self.width * 3 * self.lanes

    @property
    def launch(self) -> tuple[Dimensions, Dimensions]:
        return (-(-self.steps // FRONTS), self.bands, 2), (32 * FRONTS, 1, 1)


@dataclass(frozen=True)
class Volume:
    wave: Wavefront
    costs: Array
    sites: Array


def costs(runtime: Runtime, descriptors: Array, sites: Array, window: Window, gain: int) -> Volume:
    _, height, width = sites.shape
    wave = Wavefront(width, height, window)
    cells, fronts = (
        runtime.empty((wave.fronts, 32), "u8"),
        runtime.empty((wave.fronts, wave.rows), "u4"),
    )
    sizes = (width, height, descriptors.shape[1], gain, wave.lanes, window.chunks, window.vertical)
    COST(runtime, *wave.launch, descriptors, sites, *sizes, cells, fronts)
    return Volume(wave, cells, fronts)


def aggregate(runtime: Runtime, volume: Volume, penalties: Penalties, winners: Winners) -> None:
    wave, window, p = volume.wave, volume.wave.window, penalties
    sums, relay = (
        runtime.empty((2, wave.fronts, 32), "u8"),
        runtime.empty((wave.relay_words,), "u8"),
    )
    runtime.clear(relay)
    kernel = AGGREGATE[f"vertical_{wave.lanes}" if window.vertical else str(wave.lanes)]
    numbers = (
        wave.width,
        wave.height,
        window.planes,
        p.p1,
        p.p2,
        p.edge_slope,
        p.edge_reach,
        p.p1_vertical,
    )
    kernel(
        runtime,
        (wave.bands, 1, 1),
        (32 * JOBS, 1, 1),
        volume.costs,
        volume.sites,
        *numbers,
        relay,
        sums,
    )
    sizes = (wave.width, wave.height, wave.lanes, window.chunks, window.vertical, p.cost_weight)
    WINNER(runtime, *wave.launch, volume.costs, sums, volume.sites, *sizes, *winners)

"""The CPU backend: compiled kernels over bands of rows, in Python threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.aggregate import aggregate_view
from gpu_stereo.backends.cpu.ceilings import ceilings_rows
from gpu_stereo.backends.cpu.census import census_rows
from gpu_stereo.backends.cpu.chance import figures_rows, sources_rows
from gpu_stereo.backends.cpu.cost import cost_view
from gpu_stereo.backends.cpu.fill import MARGIN, fill_rows
from gpu_stereo.backends.cpu.full_range_search import search_rows
from gpu_stereo.backends.cpu.gridding import splat_strips
from gpu_stereo.backends.cpu.left_right_check import check_rows
from gpu_stereo.backends.cpu.median import median_rows
from gpu_stereo.backends.cpu.projection import orthorectify_rows, sample_rows
from gpu_stereo.backends.cpu.pyramid import downsample_rows
from gpu_stereo.backends.cpu.resample import resample_rows
from gpu_stereo.backends.cpu.search_windows import windows_rows
from gpu_stereo.backends.cpu.speckle import filter_speckles_view
from gpu_stereo.backends.cpu.stages import compile_stage, row_kernel
from gpu_stereo.backends.cpu.subpixel import subpixel_rows
from gpu_stereo.backends.cpu.triangles import worst_pixels
from gpu_stereo.backends.cpu.uncertainty import error_rows, features_rows, spread_rows
from gpu_stereo.backends.layout import FULL_WEIGHT, PAD, Penalties, Window
from gpu_stereo.backends.portable.chance import fill_sources, square_figures
from gpu_stereo.backends.portable.decorators import SCATTERING, all_stages
from gpu_stereo.backends.portable.evidence import sample_view
from gpu_stereo.backends.portable.fill import fill
from gpu_stereo.backends.portable.full_range_search import full_range_search
from gpu_stereo.backends.portable.gridding import splat
from gpu_stereo.backends.portable.left_right_check import left_right_check
from gpu_stereo.backends.portable.ortho import orthorectify, ray_ceilings
from gpu_stereo.backends.portable.pyramid import downsample
from gpu_stereo.backends.portable.resample import resample
from gpu_stereo.backends.portable.search_windows import guided_windows
from gpu_stereo.backends.portable.uncertainty import (
    confidence_features,
    estimate_error,
    spread_errors,
)
from gpu_stereo.backends.protocol import HostArrays, Median, Stage, Winners, single_precision

_BANDS_PER_THREAD = 4
_LEAST_BAND_ROWS = 16
_SPARE_BYTES = 1 << 28
_VECTORISED = {
    fill: fill_rows,
    downsample: downsample_rows,
    resample: resample_rows,
    guided_windows: windows_rows,
    left_right_check: check_rows,
    square_figures: figures_rows,
    ray_ceilings: ceilings_rows,
    full_range_search: search_rows,
    fill_sources: sources_rows,
    confidence_features: features_rows,
    estimate_error: error_rows,
    spread_errors: spread_rows,
}
"""Shared stages that are several times faster when neighbouring pixels share their work."""


def _plain(halvings: int, taps: int) -> bool:
    return (halvings, taps) == (0, 1)


def stage_builds() -> Iterator[tuple[str, Callable[[], None]]]:
    """The name of each stage that may run in its portable form, and what compiles it."""
    for name, stage in all_stages().items():
        if stage not in _VECTORISED and stage is not splat:
            yield name, partial(compile_stage, stage)


class CpuBackend(HostArrays):
    name = "cpu"

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads)
        self._spare: deque[np.ndarray] = deque(maxlen=2)
        self._tiles: list[None] = []

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """The tiles at work divide the threads, so that a run's last ones leave no core idle."""
        self._tiles.append(None)
        try:
            yield
        finally:
            self._tiles.pop()

    @property
    def _share(self) -> int:
        return self.threads // max(len(self._tiles), 1)

    @contextmanager
    def _room(self, size: int) -> Iterator[np.ndarray]:
        """Memory that was used before, if there is any: fresh pages are slow."""
        try:
            room = self._spare.pop()
        except IndexError:
            room = np.empty(0, np.uint8)
        if room.size < size:
            del room
            room = np.empty(size, np.uint8)
        yield room
        if room.size <= _SPARE_BYTES:
            self._spare.append(room)

    def _each(self, work: Callable[[Any], None], items: Iterable[Any]) -> None:
        list(self._pool.map(work, items) if self._share > 1 else map(work, items))

    def over_rows(self, kernel: Callable[..., None], rows: int, *arguments: Any) -> None:
        """Calls `kernel(start, stop, *arguments)` for bands that together cover `rows`."""
        share = self._share
        bands = min(_BANDS_PER_THREAD * share, rows // _LEAST_BAND_ROWS + 1) if share > 1 else 1
        edges = np.linspace(0, rows, bands + 1).astype(int).tolist()
        self._each(lambda band: kernel(*band, *arguments), pairwise(edges))

    def run(self, stage: Stage, shape: tuple[int, ...], *arguments: Any) -> None:
        depth, height, width = shape
        arguments = single_precision(arguments)
        if stage is fill:
            arguments = np.pad(arguments[0][0], MARGIN, constant_values=np.nan), *arguments[1:]
        if stage in _VECTORISED:
            self.over_rows(_VECTORISED[stage], depth * height, *arguments)
        elif stage is splat:
            splat_strips(*arguments)
        elif stage is orthorectify and _plain(arguments[7], arguments[10]) and arguments[2] >= 3:
            self.over_rows(orthorectify_rows, height, *arguments)
        elif stage is sample_view and _plain(arguments[3], arguments[6]):
            self.over_rows(sample_rows, height, *arguments)
        elif stage in SCATTERING:
            row_kernel(stage)(0, depth * height, height, width, arguments)
        else:
            self.over_rows(row_kernel(stage), depth * height, height, width, arguments)

    def census(self, images: np.ndarray) -> np.ndarray:
        views, height, width = images.shape
        descriptors = np.empty((views, 2, height, width + 2 * PAD), np.uint32)
        self.over_rows(census_rows, views * height, images, descriptors)
        return descriptors

    def costs(
        self, descriptors: np.ndarray, search_windows: np.ndarray, window: Window, gain: int
    ) -> Any:
        """Each view's volume is made when it is aggregated, to hold only one per thread."""
        return descriptors, gain

    def cost_volume(
        self, volume: Any, search_windows: np.ndarray, window: Window, view: int
    ) -> np.ndarray:
        costs = np.empty((*search_windows.shape[1:], window.candidates), np.uint8)
        cost_view(volume[0], search_windows, volume[1], window.chunks, window.planes, view, costs)
        return costs

    def aggregate(
        self, volume: Any, search_windows: np.ndarray, window: Window, penalties: Penalties
    ) -> Winners:
        winners = Winners(
            *(self.zeros(search_windows.shape, kind) for kind in ("f4", "i1", "u1", "u1"))
        )
        (descriptors, gain), terms = volume, astuple(penalties)

        def work(view: int) -> None:
            results = tuple(layer[view] for layer in winners)
            results[0].fill(np.nan)
            size, shape = search_windows[0].size * window.candidates, (window.chunks, window.planes)
            with self._room(2 * size + 128) as volumes:
                given = descriptors, search_windows, gain, view
                aggregate_view(*given, terms, *shape, volumes, results)

        self._each(work, (0, 1))
        return winners

    def filter_speckles(self, offset_map: np.ndarray, size: int) -> np.ndarray:
        out = np.empty_like(offset_map)
        self._each(
            lambda view: filter_speckles_view(offset_map[view], size, out[view]),
            range(len(offset_map)),
        )
        return out

    def median(
        self,
        offset_map: np.ndarray,
        images: np.ndarray,
        median: Median,
        holes: np.ndarray | None = None,
    ) -> np.ndarray:
        out, rows = np.empty_like(offset_map), len(offset_map) * offset_map.shape[1]
        shape = (median.step, FULL_WEIGHT / median.contrast, float(median.blend), median.quantile)
        self.over_rows(
            median_rows,
            rows,
            offset_map,
            images,
            *shape,
            offset_map[:0] if holes is None else holes,
            out,
        )
        return out

    def anisotropic_median(self, images: np.ndarray) -> np.ndarray:
        from gpu_stereo.backends.cpu.anisotropic import anisotropic_rows

        out = np.empty_like(images)
        self.over_rows(anisotropic_rows, len(images) * images.shape[1], images, out)
        return out

    def subpixel(
        self, offset_map: np.ndarray, dy: np.ndarray, images: np.ndarray, damping: float
    ) -> np.ndarray:
        out, rows = np.empty_like(offset_map), len(offset_map) * offset_map.shape[1]
        self.over_rows(subpixel_rows, rows, offset_map, dy, images, float(damping), out)
        return out

    def worst_pixels(self, heights: np.ndarray, corners: np.ndarray) -> np.ndarray:
        return worst_pixels(heights, corners)

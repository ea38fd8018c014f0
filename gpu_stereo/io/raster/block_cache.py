"""Keeping an image's decoded blocks, since neighbouring tiles and other pairs need the same."""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, groupby
from typing import Any

import numpy as np
from rasterio.windows import Window

from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.raster.dataset import open_raster
from gpu_stereo.io.raster.deflated_tiles import DeflatedTiles

LEAST_BYTES = 64 << 20
_MIN_SIDE = 512
_PROPERTIES = {
    *("name", "driver", "compression", "width", "height", "count", "indexes", "dtypes"),
    *("block_shapes", "nodatavals", "colorinterp", "mask_flag_enums"),
}
_Key = tuple[tuple[str, int | None], tuple[int, ...], int, int]


@dataclass
class _Entry:
    """`decoded` is set once the thread that made the entry is done, even if it failed."""

    decoded: threading.Event
    values: np.ndarray | None = None
    counted: int = 0


class _LazyDataset:
    """A dataset that is opened only for what `known` lacks, since opening holds Python's lock."""

    def __init__(self, path: str, known: dict[str, Any], overview_level: int | None) -> None:
        self._path, self._known, self.overview_level = path, known, overview_level

    @cached_property
    def _opened(self) -> Any:
        if self.overview_level is None:
            return open_raster(self._path)
        return open_raster(self._path, overview_level=self.overview_level)

    def __getattr__(self, name: str) -> Any:
        if name not in _PROPERTIES:
            return getattr(self._opened, name)
        if name not in self._known:
            self._known[name] = getattr(self._opened, name)
        return self._known[name]

    def overviews(self, band: int) -> list[int]:
        if (name := f"overviews of {band}") not in self._known:
            self._known[name] = self._opened.overviews(band)
        return self._known[name]

    def close(self) -> None:
        if "_opened" in vars(self):
            self._opened.close()


class DecodedBlocks:
    """A thread-safe cache of up to `size` bytes, which drops the least recently used blocks."""

    def __init__(self, size: int = LEAST_BYTES) -> None:
        self.size, self._held, self._lock = size, 0, threading.Lock()
        self._blocks: OrderedDict[_Key, _Entry] = OrderedDict()
        self._properties: dict[tuple[str, int | None], dict[str, Any]] = {}
        self._tiles: dict[tuple[str, int], DeflatedTiles | None] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A cluster's worker starts with none."""
        return type(self), ()

    def open(self, path: str, overview_level: int | None = None) -> Any:
        """As `open_raster`, but the file stays closed while the cache has all that is read."""
        known = self._properties.setdefault((path, overview_level), {})
        return _LazyDataset(path, known, overview_level)

    def read(
        self, dataset: Any, bands: tuple[int, ...], box: Box, out: np.ndarray | None = None
    ) -> np.ndarray:
        """As `dataset.read`, for a box inside it."""
        dtype = np.dtype(dataset.dtypes[bands[0] - 1])
        rows, columns = (n * -(-_MIN_SIDE // n) for n in dataset.block_shapes[bands[0] - 1])
        right, bottom = box.x + box.width, box.y + box.height
        xs = range(box.x // columns * columns, right, columns)
        ys = range(box.y // rows * rows, bottom, rows)
        if out is None:
            out = np.empty((len(bands), box.height, box.width), dtype)
        needed = len(xs) * columns * len(ys) * rows * len(bands) * dtype.itemsize
        if 2 * needed > self.size or (dataset.driver == "GTiff" and not dataset.compression):
            return dataset.read(bands, window=Window(*box), out=out)
        across = [slice(max(box.x - x, 0), right - x) for x in xs]
        for y in ys:
            blocks = self._row(dataset, bands, xs, y, min(rows, dataset.height - y))
            top = max(box.y - y, 0)
            parts = [b[:, top : bottom - y, part] for b, part in zip(blocks, across, strict=True)]
            np.concatenate(parts, 2, out[:, y + top - box.y : y + rows - box.y])
        return out

    def _row(
        self, dataset: Any, bands: tuple[int, ...], xs: range, y: int, height: int
    ) -> list[np.ndarray]:
        """Blocks side by side. A thread that needs one which another is decoding waits for it."""
        name, decoded = (dataset.name, getattr(dataset, "overview_level", None)), threading.Event()
        keys = [(name, bands, x, y) for x in xs]
        with self._lock:
            missing = [key not in self._blocks for key in keys]
            entries = [self._blocks.pop(key, _Entry(decoded)) for key in keys]
            self._blocks.update(zip(keys, entries, strict=True))

        def read(first: int, count: int) -> np.ndarray:
            width = min(count * xs.step, dataset.width - xs[first])
            return self._decoded(dataset, bands, Box(xs[first], y, width, height))

        try:
            for decode, group in groupby(range(len(xs)), missing.__getitem__):
                if decode:  # in one read, since each holds Python's lock for a while
                    run = list(group)
                    values = read(run[0], len(run))
                    for n, k in enumerate(run):
                        entries[k].values = values[..., n * xs.step : (n + 1) * xs.step]
        finally:
            decoded.set()
            self._trim(compress(zip(keys, entries, strict=True), missing))
        for entry in entries:
            if entry.values is None:
                entry.decoded.wait()
        return [read(k, 1) if e.values is None else e.values for k, e in enumerate(entries)]

    def _decoded(self, dataset: Any, bands: tuple[int, ...], box: Box) -> np.ndarray:
        values = np.empty((len(bands), box.height, box.width), dataset.dtypes[bands[0] - 1])
        if getattr(dataset, "overview_level", None) is not None:  # it may lie in another file
            return dataset.read(bands, window=Window(*box), out=values)
        for band, plane in zip(bands, values, strict=True):
            if (key := (dataset.name, band)) not in self._tiles:
                self._tiles[key] = DeflatedTiles.of(dataset, band)
            if not ((tiles := self._tiles[key]) and tiles.read(box, plane)):
                return dataset.read(bands, window=Window(*box), out=values)
        return values

    def _trim(self, added: Iterable[tuple[_Key, _Entry]]) -> None:
        with self._lock:
            for key, entry in added:
                if entry.values is None:
                    self._blocks.pop(key, None)
                elif self._blocks.get(key) is entry:
                    entry.counted = entry.values.nbytes
                    self._held += entry.counted
            while self._held > self.size:
                self._held -= self._blocks.popitem(last=False)[1].counted

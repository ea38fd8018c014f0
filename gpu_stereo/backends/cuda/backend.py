"""The CUDA backend. Nothing here waits for the device, except `download`."""

from itertools import accumulate
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike

from gpu_stereo.backends.cuda import wavefront
from gpu_stereo.backends.cuda.launch import DeviceArray, Kernel, Runtime, tile_grid
from gpu_stereo.backends.layout import FULL_WEIGHT, PAD, Penalties, Window
from gpu_stereo.backends.protocol import Median, Stage, Winners

ALIGNMENT = 256

CENSUS = Kernel("census.cu", "census", "f4* i4 i4 u4*")
MEDIAN = Kernel("median.cu", "median", "f4* f4* i4 i4 i4 f4 f4 f4 f4 f4*")
ANISOTROPIC = Kernel("anisotropic.cu", "anisotropic", "f4* i4 i4 f4*")
SUBPIXEL = Kernel("subpixel.cu", "subpixel", "f4* i1* f4* i4 i4 f4 f4*")
SPECKLE_START = Kernel("speckle.cu", "speckle_start", "f4* i4 i4 i4* i4*")
SPECKLE_LINK = Kernel("speckle.cu", "speckle_link", "f4* i4 i4 i4*")
SPECKLE_COUNT = Kernel("speckle.cu", "speckle_count", "i4 i4 i4 i4* i4*")
SPECKLE_DROP = Kernel("speckle.cu", "speckle_drop", "f4* i4 i4 i4 i4* i4* f4*")
TRIANGLES = Kernel("triangles.cu", "triangles", "i4* i4 i4 i4* i4 i4 i8*")
TRIANGLES_PICK = Kernel("triangles.cu", "triangles_pick", "i8* i4 i4 i8*")
TRIANGLE_WARPS, PATCH_ROWS = 4, 4
BUSY_WARPS = 8192
"""Enough to fill a large GPU."""
_downloaded: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


class CudaBackend:
    name = "cuda"

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self.runtime.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        array = self.empty(shape, dtype)
        self.runtime.clear(array)
        return array

    def upload(self, *arrays: np.ndarray) -> list[DeviceArray]:
        """What `download` gave is in pinned memory already, and goes back without a copy."""
        pinned = [_downloaded.get(id(array)) is array for array in arrays]
        staged = iter(self._staged([a for a, own in zip(arrays, pinned, strict=True) if not own]))
        return [
            self.runtime.copy_in(array) if own else next(staged)
            for array, own in zip(arrays, pinned, strict=True)
        ]

    def _staged(self, arrays: list[np.ndarray]) -> list[DeviceArray]:
        if not arrays:
            return []
        *starts, size = accumulate(
            (-(-a.nbytes // ALIGNMENT) * ALIGNMENT for a in arrays), initial=0
        )
        pinned = self.runtime.pinned(size)
        for array, start in zip(arrays, starts, strict=True):
            np.ndarray(array.shape, array.dtype, pinned, start)[...] = array
        buffer = self.runtime.copy_in(pinned)
        return [
            self.runtime.part(buffer, start, a.shape, a.dtype)
            for a, start in zip(arrays, starts, strict=True)
        ]

    def download(self, array: DeviceArray) -> np.ndarray:
        pinned = np.ndarray(array.shape, array.dtype, self.runtime.pinned(array.nbytes))
        self.runtime.copy_out(array, pinned)
        _downloaded[id(pinned)] = pinned
        return pinned

    def run(self, stage: Stage, shape: tuple[int, ...], *arguments: Any, **unused: Any) -> None:
        self.runtime.run(stage, shape, arguments)

    def census(self, images: DeviceArray) -> DeviceArray:
        views, height, width = images.shape
        descriptors = self.empty((views, 2, height, width + 2 * PAD), "u4")
        CENSUS(
            self.runtime,
            *tile_grid((views, height, width + 2 * PAD)),
            images,
            width,
            height,
            descriptors,
        )
        return descriptors

    def costs(
        self, descriptors: DeviceArray, search_windows: DeviceArray, window: Window, gain: int
    ) -> Any:
        return wavefront.costs(self.runtime, descriptors, search_windows, window, gain)

    def aggregate(
        self, volume: Any, search_windows: DeviceArray, window: Window, penalties: Penalties
    ) -> Winners:
        winners = Winners.empty(self, search_windows.shape)
        wavefront.aggregate(self.runtime, volume, penalties, winners)
        return winners

    def filter_speckles(self, offset_map: DeviceArray, size: int) -> DeviceArray:
        launch, (_, height, width) = (self.runtime, *tile_grid(offset_map.shape)), offset_map.shape
        parents, sizes, out = (self.empty(offset_map.shape, kind) for kind in ("i4", "i4", "f4"))
        SPECKLE_START(*launch, offset_map, width, height, parents, sizes)
        SPECKLE_LINK(*launch, offset_map, width, height, parents)
        SPECKLE_COUNT(*launch, width, height, size, parents, sizes)
        SPECKLE_DROP(*launch, offset_map, width, height, size, parents, sizes, out)
        return out

    def median(
        self,
        offset_map: DeviceArray,
        images: DeviceArray,
        median: Median,
        holes: DeviceArray = None,
    ) -> DeviceArray:
        out, (_, height, width) = self.empty(offset_map.shape, "f4"), offset_map.shape
        shape: tuple[float, ...] = (median.step, FULL_WEIGHT / median.contrast, median.blend)
        shape += (median.quantile, 1 - median.quantile)
        MEDIAN(
            self.runtime,
            *tile_grid(offset_map.shape),
            offset_map,
            images,
            width,
            height,
            *shape,
            out,
        )
        return out

    def anisotropic_median(self, images: DeviceArray) -> DeviceArray:
        out, (_, height, width) = self.empty(images.shape, "f4"), images.shape
        ANISOTROPIC(self.runtime, *tile_grid(images.shape), images, width, height, out)
        return out

    def subpixel(
        self, offset_map: DeviceArray, dy: DeviceArray, images: DeviceArray, damping: float
    ) -> DeviceArray:
        out, (_, height, width) = self.empty(offset_map.shape, "f4"), offset_map.shape
        SUBPIXEL(
            self.runtime,
            *tile_grid(offset_map.shape),
            offset_map,
            dy,
            images,
            width,
            height,
            damping,
            out,
        )
        return out

    def worst_pixels(self, heights: DeviceArray, corners: DeviceArray) -> DeviceArray:
        (height, width), count = heights.shape, corners.shape[0]
        found = self.empty((count, 2), "i8")
        if not count:
            return found
        parts = max(min(BUSY_WARPS // count, height // PATCH_ROWS), 1)
        finds = self.empty((count, parts, 2), "i8") if parts > 1 else found
        blocks, block = -(-count // TRIANGLE_WARPS), (32 * TRIANGLE_WARPS, 1, 1)
        sizes = (heights, width, height, corners, count, parts)
        TRIANGLES(self.runtime, (blocks, parts, 1), block, *sizes, finds)
        if parts > 1:
            TRIANGLES_PICK(self.runtime, (blocks, 1, 1), block, finds, count, parts, found)
        return found

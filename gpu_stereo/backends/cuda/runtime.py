"""Every call into CuPy: memory, copies, modules, launches, streams and events.

Work goes to the calling thread's current stream, and only `copy_out`, `wait` and `timed` block.
"""

import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike

from gpu_stereo.backends.cuda.launch import OPTIONS, Dimensions, Kernel, source_of, tile_grid
from gpu_stereo.backends.cuda.pixels import cubin_of, entry_of, flattened
from gpu_stereo.backends.protocol import Array, Stage


def device_count() -> int:
    return int(cupy.cuda.runtime.getDeviceCount())


class CupyRuntime:
    def __init__(self, device: int | None = None) -> None:
        self._device = cupy.cuda.Device(device)
        self.index = int(self._device.id)
        name = cupy.cuda.runtime.getDeviceProperties(self.index)["name"]
        self.name = name.decode() if isinstance(name, bytes) else str(name)
        self.capability = divmod(int(self._device.compute_capability), 10)
        self._thread = threading.local()
        self._module = cache(self._load_source)
        self._stage = cache(self._load_stage)

    def attach_thread(self) -> None:
        """Gives this thread the device and a stream of its own, so that it overlaps with others."""
        self._device.use()
        self._thread.stream = cupy.cuda.Stream(non_blocking=True)
        self._thread.stream.use()

    def free_memory(self) -> int:
        with self._device:
            return int(
                cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
            )

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return cupy.empty(shape, dtype)

    def clear(self, array: Array) -> None:
        array.data.memset_async(0, array.nbytes, cupy.cuda.get_current_stream())

    def part(self, buffer: Array, start: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return cupy.ndarray(shape, dtype, memptr=buffer.data + start)

    def pinned(self, size: int) -> np.ndarray:
        return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)

    def copy_in(self, pinned: np.ndarray) -> Array:
        array = cupy.empty(pinned.shape, pinned.dtype)
        array.set(pinned, stream=cupy.cuda.get_current_stream())
        # The pool must not hand the buffer out again before the copy has run.
        self._thread.in_flight = [*getattr(self._thread, "in_flight", ()), pinned]
        return array

    def copy_out(self, array: Array, pinned: np.ndarray) -> None:
        array.get(out=pinned, blocking=False)
        self.wait()

    def wait(self) -> None:
        # A blocking event lets the thread sleep; a stream's synchronize would spin on a core.
        event = cupy.cuda.Event(block=True, disable_timing=True)
        event.record()
        event.synchronize()
        self._thread.in_flight = []

    def adopt(self, array: Any) -> Array:
        """A user's device array as contiguous float32."""
        return cupy.ascontiguousarray(cupy.asarray(array), dtype=np.float32)

    def timed(self, work: Callable[[], object]) -> float:
        """Seconds on the device, between two events."""
        start, end = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        work()
        end.record()
        end.synchronize()
        return float(cupy.cuda.get_elapsed_time(start, end)) / 1000

    def launch(
        self, kernel: Kernel, grid: Dimensions, block: Dimensions, values: Sequence[Any]
    ) -> None:
        self._module(kernel.file).get_function(kernel.name)(grid, block, tuple(values))

    def run(self, stage: Stage, shape: tuple[int, ...], arguments: tuple[Any, ...]) -> None:
        kinds, values = flattened(shape, arguments)
        self._stage(stage, kinds)(*tile_grid(shape), values)

    def _load_source(self, file: str) -> Any:
        return cupy.RawModule(code=source_of(file), options=OPTIONS)

    def _load_stage(self, stage: Stage, kinds: tuple[str, ...]) -> Any:
        path = cubin_of(stage, kinds, self.capability)
        return cupy.RawModule(path=str(path)).get_function(entry_of(stage))

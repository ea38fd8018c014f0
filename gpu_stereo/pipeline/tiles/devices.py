"""Sharing the GPUs, or the CPU, among the threads that work tiles."""

import copy
import gc
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, ParamSpec, Self, TypeVar

from gpu_stereo.backends import select
from gpu_stereo.backends.protocol import Backend
from gpu_stereo.errors import BackendError, RunError
from gpu_stereo.matching.presets import MatchParameters
from gpu_stereo.threads import ThreadPool, core_count

if TYPE_CHECKING:
    from gpu_stereo.backends.cuda.backend import CudaBackend
    from gpu_stereo.backends.cuda.launch import Runtime

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
LEAST_STREAMS, MOST_STREAMS, STREAM_BYTES = 2, 6, 4e9
"""One tile's aggregation fills only part of a large GPU, so a GPU takes as many as it can hold."""
POOL_OVERHEAD = 1.3
"""A pool holds more than its arrays, since a block that is partly in use cannot be given back."""


class NoGpuLeftError(RunError):
    """Every GPU has had a device fault, and the CPU was not to be used."""


class _DeviceFault(Exception):
    pass


class _Gpu(NamedTuple):
    backend: "CudaBackend"
    threads: ThreadPoolExecutor
    streams: int
    tile_bytes: int


class _Usage:
    """Adds up the time in which at least one thread is inside `counted`."""

    def __init__(self) -> None:
        self.seconds, self._users, self._since, self._lock = 0.0, 0, 0.0, threading.Lock()

    @contextmanager
    def counted(self) -> Iterator[None]:
        self._change(1)
        try:
            yield
        finally:
            self._change(-1)

    def _change(self, users: int) -> None:
        with self._lock:
            now = time.perf_counter()
            self.seconds += (now - self._since) * (self._users > 0)
            self._users, self._since = self._users + users, now


def stream_count(free_bytes: float) -> int:
    return min(max(int(free_bytes / STREAM_BYTES), LEAST_STREAMS), MOST_STREAMS)


def checked_gpu(runtime: "Runtime", parameters: MatchParameters) -> "CudaBackend":
    """The backend, once its kernels and a whole tile have given the reference's results."""
    from gpu_stereo.pipeline.tiles.selfcheck import tile_disagreements

    backend = select.checked(runtime)
    select.run_check(backend, partial(tile_disagreements, parameters=parameters))
    return backend


class Devices:
    """Each GPU has threads of its own, and takes the next tile when one of them is free.

    The CPU works a tile in the thread that brings it. The GPUs start in the background, and the
    first use waits for them. A GPU that has a device fault is taken out, and its work is repeated.
    """

    def __init__(
        self,
        choice: str,
        parameters: MatchParameters,
        threads: int | None = None,
        every_gpu: bool = True,
    ) -> None:
        self._choice, self._threads = choice, threads
        self._started: list[_Gpu] = []
        self._working: list[_Gpu] = []
        self._free: list[_Gpu] = []
        self._changed, self._queue = threading.Condition(), list[object]()
        self.cpu_slots = threading.Semaphore(core_count())
        """It bounds the tiles on the CPU after the last GPU has failed; they need more memory."""
        self._usage: dict[object, _Usage] = defaultdict(_Usage)
        self._starting, self._borrowed = None, False
        if choice in ("auto", "cuda"):
            if select.driver_version():
                starter = ThreadPoolExecutor(1)
                self._starting = starter.submit(self._start, parameters, every_gpu)
                starter.shutdown(wait=False)
            else:
                self._start(parameters, every_gpu)

    def _start(self, parameters: MatchParameters, every_gpu: bool) -> None:
        try:
            runtimes = select.gpu_runtimes()[: None if every_gpu else 1]
        except BackendError as error:
            return select.do_without_gpu(self._choice, error)

        def attach(runtime: "Runtime") -> tuple["CudaBackend", int]:
            backend = checked_gpu(runtime, parameters)
            runtime.release_memory()
            return backend, runtime.limit_memory()

        errors = []
        for runtime in runtimes:
            try:
                with gpu_threads(runtime) as thread:
                    backend, room = thread.submit(attach, runtime).result()
            except BackendError as error:
                errors.append(error)
                continue
            streams = stream_count(room)
            tile_bytes = int(room / streams / POOL_OVERHEAD)
            self._started.append(_Gpu(backend, gpu_threads(runtime, streams), streams, tile_bytes))
        if not self._started:
            select.do_without_gpu(self._choice, errors.pop())
        for each in errors:
            log.warning("A GPU is left out: %s", each)
        self._working[:] = list(self._started)
        self._free[:] = [g for k in range(MOST_STREAMS) for g in self._started if k < g.streams]

    def borrowed(self) -> Self:
        """Return the same devices for one of several runs, whose use of them is counted apart."""
        other = copy.copy(self)
        other._usage, other._borrowed = defaultdict(_Usage), True
        return other

    def _ready(self) -> list[_Gpu]:
        if self._starting:
            self._starting.result()
        return self._started

    @property
    def name(self) -> str:
        """The backend with which the run began."""
        return "cuda" if self._ready() else self._host_backend.name

    @property
    def direct_backend(self) -> str:
        """The name of a backend for use outside `run`, where only the first GPU can be had."""
        first = self._ready() and select.gpu_runtimes()[0]
        usable = any(gpu.backend.runtime is first for gpu in self._working)
        return "cuda" if usable else self._host_backend.name

    @property
    def direct_bytes(self) -> int | None:
        """The device memory that arrays may take there."""
        return next((gpu.tile_bytes * gpu.streams for gpu in self._ready()), None)

    @property
    def gpus(self) -> list[str]:
        return [gpu.backend.runtime.name for gpu in self._ready()]

    @property
    def streams(self) -> int:
        """The tiles that all the GPUs together work at once."""
        return sum(gpu.streams for gpu in self._ready())

    @property
    def busy_seconds(self) -> float:
        """For how long a GPU has had work, as the mean of all; without one, the CPU backend."""
        return sum(each.seconds for each in self._usage.values()) / max(len(self._usage), 1)

    @property
    def tile_bytes(self) -> int | None:
        """The device memory that a tile's arrays may take, on the GPU that has the least."""
        return min((gpu.tile_bytes for gpu in self._ready()), default=None)

    @property
    def _host_backend(self) -> Backend:
        return select.select_backend("numpy" if self._choice == "numpy" else "cpu", self._threads)

    def run(
        self,
        work: Callable[Concatenate[Backend, Arguments], Result],
        *arguments: Arguments.args,
        **options: Arguments.kwargs,
    ) -> Result:
        """`work(backend, ...)`, which may be called more than once."""

        def on(backend: Backend) -> Result:
            return work(backend, *arguments, **options)

        while gpu := self._take():
            try:
                with self._usage[gpu.backend].counted():
                    return gpu.threads.submit(_on_gpu, gpu.backend, on).result()
            except _DeviceFault as fault:
                self._take_out(gpu, str(fault))
            finally:
                self._give_back(gpu)
        if self._started and self._choice == "cuda":
            raise NoGpuLeftError(
                "No GPU is left after a device fault. The finished tiles are kept: run the same "
                "command to go on, or give --backend auto to let the CPU take over."
            )
        backend = self._host_backend
        with (
            self.cpu_slots if self._started else nullcontext(),
            getattr(backend, "sharing", nullcontext)(),
            nullcontext() if self._started else self._usage[backend].counted(),
        ):
            return on(backend)

    def _take(self) -> _Gpu | None:
        self._ready()
        with self._changed:
            # In turn: a tile that was passed over would hold up all those that fade in from it.
            self._queue.append(turn := object())
            try:
                self._changed.wait_for(
                    lambda: (self._free and self._queue[0] is turn) or not self._working
                )
                return self._free.pop(0) if self._free else None
            finally:
                self._queue.remove(turn)
                self._changed.notify_all()

    def _give_back(self, gpu: _Gpu) -> None:
        with self._changed:
            if gpu in self._working:
                self._free.append(gpu)
            self._changed.notify_all()

    def _take_out(self, gpu: _Gpu, cause: str) -> None:
        with self._changed:
            if gpu not in self._working:
                return
            self._working.remove(gpu)
            self._free[:] = [each for each in self._free if each is not gpu]
            then = "The other GPUs go on." if self._working else "The CPU finishes the run."
            if self._choice == "cuda" and not self._working:
                then = "The run stops."
            log.warning("%s had a device fault (%s). %s", gpu.backend.runtime.name, cause, then)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._borrowed:
            return
        if self._starting and not self._starting.done():
            self._starting.add_done_callback(lambda _: self._close())
        else:
            self._close()

    def _close(self) -> None:
        for gpu in self._started:
            gpu.threads.shutdown(wait=False, cancel_futures=True)
        for gpu in self._working:
            with suppress(RuntimeError):  # a fault after the last tile harms nothing
                gpu.backend.runtime.release_memory(lift_limit=True)


def gpu_threads(runtime: "Runtime", streams: int = 1) -> ThreadPoolExecutor:
    """A thread for each of a GPU's streams."""

    def attach() -> None:
        # A failed GPU must not break the pool: the thread's first work reports the fault.
        with suppress(RuntimeError):
            runtime.attach_thread()

    return ThreadPool(streams, initializer=attach)


def _on_gpu(backend: Any, work: Callable[[Backend], Result]) -> Result:
    try:
        with suppress(MemoryError):
            return work(backend)
        # The blocks that earlier tiles left in the pool may have been cut up badly for this one.
        gc.collect()
        backend.runtime.release_memory()
        return work(backend)
    except Exception as error:
        if backend.runtime.has_failed():
            raise _DeviceFault(select.first_line(error)) from None
        raise

"""Sharing backends among the threads that work tiles."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from queue import SimpleQueue
from typing import Any, Self, TypeVar

from gpu_stereo.backends import select
from gpu_stereo.backends.protocol import Backend
from gpu_stereo.errors import BackendError

log = logging.getLogger(__name__)

Result = TypeVar("Result")
STREAMS = 2
"""Per GPU: one tile is copied while another is computed."""


class Devices:
    """Each GPU has threads of its own, and takes the next tile when one of them is free.

    The CPU works a tile in the thread that brings it. `backend` is for work that needs no queue.
    """

    def __init__(self, backend: Backend, every_gpu: bool = True) -> None:
        self.backend = backend
        self.gpus: list[str] = []
        self.free_memory: float | None = None
        """For one tile, on the GPU that has the least."""
        self._pools: list[ThreadPoolExecutor] = []
        self._free: SimpleQueue[tuple[ThreadPoolExecutor, Backend]] = SimpleQueue()
        if backend.name == "cuda":
            self._attach(select.gpu_runtimes()[: None if every_gpu else 1])

    def _attach(self, runtimes: Sequence[Any]) -> None:
        slots = []
        for runtime in runtimes:
            pool = ThreadPoolExecutor(STREAMS, initializer=runtime.attach_thread)
            self._pools.append(pool)
            try:
                slots.append((pool, pool.submit(select.checked, runtime).result()))
            except BackendError as error:
                log.warning("A GPU is left out: %s", error)
                continue
            self.gpus.append(runtime.name)
            free = 0.9 * runtime.free_memory() / STREAMS
            self.free_memory = min(free, self.free_memory or free)
        for slot in STREAMS * slots:
            self._free.put(slot)

    def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """`work(backend, *arguments)`."""
        if not self.gpus:
            with getattr(self.backend, "sharing", nullcontext)():
                return work(self.backend, *arguments)
        pool, backend = slot = self._free.get()
        try:
            return pool.submit(work, backend, *arguments).result()
        finally:
            self._free.put(slot)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pool in self._pools:
            pool.shutdown(wait=False, cancel_futures=True)

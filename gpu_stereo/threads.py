"""Working the blocks of a raster side by side."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]
current_scene: ContextVar[str | None] = ContextVar("current_scene", default=None)
"""The scene of a batch for which this thread works, so that its messages can be told apart."""
_most_cores = ContextVar("most_cores", default=sys.maxsize)


@contextmanager
def for_scene(name: str) -> Iterator[None]:
    token = current_scene.set(name)
    try:
        yield
    finally:
        current_scene.reset(token)


@contextmanager
def using_at_most(cores: int) -> Iterator[None]:
    token = _most_cores.set(cores)
    try:
        yield
    finally:
        _most_cores.reset(token)


class ThreadPool(ThreadPoolExecutor):
    """A pool whose work sees the context variables of the thread that submits it."""

    def submit(self, work: Callable[..., Result], /, *args: Any, **options: Any) -> Future[Result]:
        return super().submit(copy_context().run, work, *args, **options)


def core_count() -> int:
    """The cores that this process may use, or fewer inside `using_at_most`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _most_cores.get())


def side_by_side(*works: Callable[[], Result]) -> list[Result]:
    return [result for _, result in in_order(lambda work: work(), works)]


def in_order(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    stage: str = "",
    progress: Progress | None = None,
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result. A short queue keeps results from piling up behind a slow disk."""
    threads = core_count()
    queue: deque[Future[Result]] = deque()
    pool = ThreadPool(threads)
    try:
        for index, item in enumerate(items):
            ahead = items[index + len(queue) : index + threads + 1]
            queue.extend(pool.submit(work, later) for later in ahead)
            yield item, queue.popleft().result()
            if progress:
                progress(stage, index + 1, len(items))
    finally:
        pool.shutdown(cancel_futures=True)

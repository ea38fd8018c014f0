"""Compiling for the CPU, with a cache on disk."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

log = logging.getLogger(__name__)


@cache
def announce_compiling() -> None:
    log.info("Compiling kernels for this machine. It takes up to a minute, and happens only once.")


class _Announcer(event.Listener):
    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith("gpu_stereo."):
            announce_compiling()

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def sources_stamp() -> str:
    root = Path(__file__).parents[1]
    sources = [root / "search.py", *sorted(root.glob("cpu/*.py")), *sorted(root.glob("pixel/*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """A cached function that Python threads can run side by side."""
    compiled = njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    # Numba watches only the function's own file, and would keep stale copies of its helpers.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = sources_stamp()
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that disappears into the kernels that call it, and takes their constants."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return njit(forceinline=True, error_model="numpy", **options)(function)

"""Compiling for the CPU, with a cache on disk."""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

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


_IMPORT = re.compile(
    r"^[ \t]*(?:from (gpu_stereo[\w.]*) import (\([^)]*\)|.*)|import (gpu_stereo[\w.]*))",
    re.MULTILINE,
)


@cache
def sources_stamp(module: str) -> str:
    """A hash of a module's source, and of all the package's modules that it imports, at any depth.

    Numba compiles in the helpers and constants that a kernel takes from any of them.
    """
    found, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], imported = _source_of(name)
            waiting += imported
    return hashlib.sha256(repr(sorted(found.items())).encode()).hexdigest()


@cache
def _source_of(module: str) -> tuple[str, list[str]]:
    """Its hash, and the names that it imports. A name that is not a module has neither."""
    place = Path(__file__).parent.joinpath(*module.split(".")[1:])
    files = [file for file in (place.with_suffix(".py"), place / "__init__.py") if file.is_file()]
    if not files or module == "gpu_stereo":
        return "", []
    source, imported = files[0].read_text(encoding="utf-8"), []
    for package, names, whole in _IMPORT.findall(source):
        imported += [package or whole, *(f"{package}.{n}" for n in re.findall(r"\w+", names))]
    return hashlib.sha256(source.encode()).hexdigest(), imported


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, and SciPy with it: half a second.

        Compiled kernels need only its runtime.
        """
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def kernel(function: Callable[..., Any], *modules: str, **options: Any) -> Any:
    """A cached function that Python threads can run side by side; it also calls into `modules`."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = njit(cache=True, **options)(function)
    # Both changes reach into Numba, so each is left out where its parts are not found.
    if hasattr(_Cache, "_load_overload") and hasattr(_Cache, "_guard_against_spurious_io_errors"):
        compiled._cache = _Cache(function)
    # Numba watches only the function's own file, and would keep stale copies of its helpers.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = tuple(map(sources_stamp, (function.__module__, *modules)))
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that disappears into the kernels that call it, and takes their constants."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return njit(forceinline=True, error_model="numpy", **options)(function)


def outlined(function: Callable[..., Any]) -> Any:
    """A helper that is compiled apart, so that its loops have the registers to themselves."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return njit(error_model="numpy", **options)(function)

"""Compiling the shared per-pixel stages with numba.cuda.

Numba only compiles them, to a cubin that is kept on disk. CuPy loads and launches that like any
other kernel, so memory and streams have one owner, and all but the launch needs no GPU.
"""

import hashlib
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.compile import announce_compiling, sources_stamp
from gpu_stereo.backends.pixel import shared
from gpu_stereo.backends.protocol import Stage

CACHE_VARIABLE = "GPU_STEREO_CACHE_DIR"

_compiling = threading.Lock()
_registered: set[Any] = set()


def flattened(
    shape: tuple[int, ...], arguments: tuple[Any, ...]
) -> tuple[tuple[str, ...], tuple[Any, ...]]:
    """The arguments' kinds ("f4:3" for an array), and the values that Numba's kernels take.

    An array goes as two null pointers, its size, item size, address, shape and strides.
    """
    kinds, values = [], [np.int32(shape[1]), np.int32(shape[2])]
    for argument in arguments:
        if isinstance(argument, int | float | np.number):
            real = isinstance(argument, float | np.floating)
            kinds.append("f4" if real else "i4")
            values.append(np.float32(argument) if real else np.int32(argument))
        elif not argument.flags.c_contiguous:
            raise TypeError("a stage's arrays must be contiguous")
        else:
            kinds.append(f"{argument.dtype.str[1:]}:{argument.ndim}")
            head, tail = (0, 0, argument.size, argument.itemsize), argument.shape + argument.strides
            values += [*map(np.int64, head), argument, *map(np.int64, tail)]
    return tuple(kinds), tuple(values)


def kernel_of(stage: Stage) -> Any:
    """The Python source of the kernel that calls a stage once per thread."""
    from numba import cuda

    def kernel(height: int, width: int, arguments: tuple[Any, ...]) -> None:
        x, y, z = cuda.grid(3)
        # The masks show the compiler that no index is negative or needs 64 bits.
        x, y, z = x & 0xFFFFFFF, y & 0xFFFFFF, z & 0xFFFF
        if x < width and y < height:
            stage(z, y, x, *arguments)

    return kernel


def ptx_of(stage: Stage, kinds: tuple[str, ...], capability: tuple[int, int]) -> str:
    from numba import cuda, from_dtype, types

    def numba_type(kind: str) -> Any:
        code, _, dimensions = kind.partition(":")
        element = from_dtype(np.dtype(code))
        return types.Array(element, int(dimensions), "C") if dimensions else element

    signature = types.void(types.int32, types.int32, types.Tuple([*map(numba_type, kinds)]))
    with _compiling, _target(capability):
        _register_helpers()
        ptx = str(cuda.compile_ptx(kernel_of(stage), signature, cc=capability)[0])
    ptx = ptx.replace(re.findall(r"\.entry (\w+)", ptx)[0], entry_of(stage))
    # Numba has no switch against fused multiply-adds, which round differently from the CPU.
    unfused = r"{ .reg .f32 %t0; mul.rn.f32 %t0, \2, \3; add.rn.f32 \1, %t0, \4; }"
    return re.sub(r"fma\.rn\.f32\s+(\S+), (\S+), (\S+), (\S+);", unfused, ptx)


def entry_of(stage: Stage) -> str:
    return f"{stage.__name__}_stage"


def link(ptx: str, capability: tuple[int, int]) -> tuple[bytes, str]:
    """Machine code and the assembler's report. PTX itself may be too new for the driver."""
    from cuda.core import Linker, LinkerOptions, ObjectCode

    architecture = "sm_{}{}".format(*capability)
    options = LinkerOptions(
        arch=architecture, fma=False, ptxas_options="-v", verbose=True, no_cache=True
    )
    linker = Linker(ObjectCode.from_ptx(ptx.encode()), options=options)
    return bytes(linker.link("cubin").code), linker.get_info_log()


def cubin_of(stage: Stage, kinds: tuple[str, ...], capability: tuple[int, int]) -> Path:
    """The file of a stage's machine code, compiled if need be."""
    sources = (sources_stamp(stage.__module__), Path(__file__).read_bytes(), version("numba-cuda"))
    key = hashlib.sha256(repr((stage.__module__, kinds, capability, sources)).encode())
    path = _cache_folder() / f"{stage.__name__}-{key.hexdigest()[:24]}.cubin"
    if not path.exists():
        announce_compiling()
        cubin, _ = link(ptx_of(stage, kinds, capability), capability)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(cubin)
        os.chmod(file.name, 0o644)
        os.replace(file.name, path)
    return path


@cache
def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get(CACHE_VARIABLE) or Path(home, "gpu-stereo"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="gpu-stereo-"))


@contextmanager
def _target(capability: tuple[int, int]) -> Iterator[None]:
    """Numba would ask the driver which GPU to compile helpers for."""
    from numba.cuda import dispatcher

    original = dispatcher.get_current_device
    dispatcher.get_current_device = lambda: SimpleNamespace(compute_capability=capability)
    try:
        yield
    finally:
        dispatcher.get_current_device = original


def _register_helpers() -> None:
    from numba import cuda
    from numba.cuda.extending import overload

    def add_at(array: np.ndarray, index: tuple[int, ...], value: int) -> None:
        cuda.atomic.add(array, index, value)

    def count_bits(word: int) -> int:
        return np.int32(cuda.popc(np.uint32(word)))

    bodies: dict[Any, Any] = {function: function for function in shared.FUNCTIONS}
    bodies |= {shared.add_at: add_at, shared.count_bits: count_bits}
    for function in bodies.keys() - _registered:
        overload(function, strict=False)(_always(bodies[function]))
        _registered.add(function)


def _always(body: Any) -> Any:
    return lambda *_: body

"""An NVIDIA driver and runtime with no GPU, under the real CuPy, for x86-64 Linux.

This leads CuPy's calls to the answers in mock_calls.py. Any command can run on it:

    python tests/support/mock_driver.py dsm LEFT RIGHT -o out --backend cuda
"""

import atexit
import ctypes
import inspect
import os
import platform
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from host_runtime import built, needs_compiler
from mock_calls import Gpu, MockDriver, Word
from toolchain import needs_toolchain

from gpu_stereo.backends import select

MAX_GPUS = 4
_CALLS = [name for name in vars(MockDriver) if name.startswith("cu")]
_active = None
"""The mock that answers. With none, the library says that there is no device."""


@cache
def _library():
    """libcuda.so.1, whose functions call the active mock. CuPy's own runtime is led to them too."""
    source = Path(__file__).with_suffix(".cpp").read_text()
    source += "".join(f"CALL({name}, {k})\n" for k, name in enumerate(_CALLS))
    flags = ("-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-x", "c++", "-", "-ldl")
    os.environ["CUDA_CACHE_DISABLE"] = "1"
    library = ctypes.CDLL(str(built(flags, source)), ctypes.RTLD_GLOBAL)
    library.callbacks = []
    for k, name in enumerate(_CALLS):
        _, *parameters = inspect.signature(getattr(MockDriver, name)).parameters.values()
        kinds = [Word if p.annotation is Word else ctypes.c_int for p in parameters]
        callback = ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(lambda *a, n=name: _active.call(n, *a))
        library.callbacks.append(callback)
        library.answer_with(k, callback)
    _redirect_runtime(library)
    _show_arguments()
    atexit.register(library.activate, 0)
    return library


def _redirect_runtime(library):
    from elftools.elf.elffile import ELFFile

    def replacement(name):
        name = name.removesuffix("_v2")
        return name in _CALLS and ctypes.cast(getattr(library, name), ctypes.c_void_p).value

    folder = Path(find_spec("cupy_backends").submodule_search_locations[0], "cuda", "api")
    [path] = folder.glob("runtime.*so")
    with open(path, "rb") as file:
        table = ELFFile(file).get_section_by_name(".symtab")
        symbols = {s.name: s["st_value"] for s in table.iter_symbols()} if table else {}
    if "cudaMalloc" not in symbols:  # from 14.3 on, CuPy calls the runtime through cuda.bindings
        from cuda.bindings import cyruntime

        for name, capsule in cyruntime.__pyx_capi__.items():
            if address := replacement(name):
                ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), Word(address))
        return
    # Before that it is linked in, and each function's first bytes become a jump.
    start = ctypes.cast(ctypes.CDLL(str(path)).PyInit_runtime, ctypes.c_void_p).value
    for name, offset in symbols.items():
        if name.startswith("cuda") and (address := replacement(name)):
            library.overwrite(Word(start + offset - symbols["PyInit_runtime"]), Word(address))


def _show_arguments():
    """The driver gets only addresses of arguments, so the mock must be told what was meant."""
    from gpu_stereo.backends.cuda.runtime import CupyRuntime

    call = CupyRuntime._call

    def shown(self, name, source, grid, block, values):
        _active.thread.values = values
        try:
            call(self, name, source, grid, block, values)
        finally:
            _active.thread.values = None

    CupyRuntime._call = shown


def needs_mock():
    needs_compiler()
    needs_toolchain()
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the mock driver needs x86-64 Linux")
    if not _active and select.driver_version():
        pytest.skip("the mock driver cannot replace the real one that is here")


def activate(driver):
    """Makes `driver` the machine's, or with None takes it away. Nothing of the last one stays."""
    global _active
    library = _library()
    if _active:
        _forget(_active)
    elif not _RETIRED:
        # CuPy counts the devices only once, so it must first see as many as any test has.
        _active = MockDriver(*(Gpu() for _ in range(MAX_GPUS)))
        library.activate(True)
        _forget(_active)
    _active = driver
    library.activate(driver is not None)
    select.gpu_runtimes.cache_clear()
    select.checked.cache_clear()


def _forget(driver):
    import gc

    import cupy

    driver.refusals.clear()
    for gpu in driver.gpus:
        gpu.fails_at_launch = None
    gc.collect()
    for stream in (*driver.default_streams, *driver.streams):
        stream.queue.clear()
    for device in reversed(range(len(driver.gpus))):
        cupy.cuda.Device(device).use()
        cupy.cuda.Stream.null.use()
        cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    # New pools, since arrays that are still alive will return their blocks to the old ones.
    cupy._default_memory_pool = cupy.cuda.MemoryPool()
    cupy._default_pinned_memory_pool = cupy.cuda.PinnedMemoryPool()
    cupy.cuda.set_allocator(cupy._default_memory_pool.malloc)
    cupy.cuda.set_pinned_memory_allocator(cupy._default_pinned_memory_pool.malloc)
    # What is still in use must outlive its mock.
    _RETIRED.append(driver)


_RETIRED = []

if __name__ == "__main__":
    from gpu_stereo.cli.main import main

    activate(mock := MockDriver())
    try:
        main()
    finally:
        counts = (mock.calls[name] for name in ("cuLaunchKernel", "arguments checked"))
        print("Mock driver: {} launches, {} arguments checked".format(*counts), file=sys.stderr)
        if mock.mistakes:
            sys.exit(mock.mistakes[0])

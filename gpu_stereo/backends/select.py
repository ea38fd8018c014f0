"""Choosing a backend. A GPU is taken only once it has given the reference's results."""

import ctypes
import logging
import sys
from functools import cache
from typing import TYPE_CHECKING

from gpu_stereo.backends.protocol import Backend
from gpu_stereo.errors import BackendError, check_choice
from gpu_stereo.threads import core_count

if TYPE_CHECKING:
    from gpu_stereo.backends.cuda.backend import CudaBackend
    from gpu_stereo.backends.cuda.launch import Runtime

log = logging.getLogger(__name__)

BACKENDS = ("auto", "cuda", "cpu", "numpy")


def select_backend(name: str = "auto", threads: int | None = None) -> Backend:
    """`threads` are the CPU backend's; by default one per core."""
    check_choice("--backend", name, BACKENDS)
    if name == "numpy":
        from gpu_stereo.backends.numpy.backend import NumpyBackend

        return NumpyBackend()
    if name != "cpu":
        try:
            return checked(gpu_runtimes()[0])
        except BackendError as error:
            if name == "cuda":
                raise BackendError(f"--backend cuda: {error} See `gpu-stereo doctor`.") from error
            level = logging.WARNING if driver_version() else logging.INFO
            log.log(level, "Using the CPU: %s", error)
    return _cpu_backend(threads or core_count())


@cache
def _cpu_backend(threads: int) -> Backend:
    from gpu_stereo.backends.cpu.backend import CpuBackend

    return CpuBackend(threads)


def driver_version() -> int | None:
    """The driver's newest CUDA, as 12040 for 12.4. Far quicker than CuPy's import."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None
    version = ctypes.c_int()
    return None if driver.cuDriverGetVersion(ctypes.byref(version)) else version.value


def install_command() -> str:
    extra = "cuda12" if 0 < (driver_version() or 0) < 13000 else "cuda13"
    return f'pip install ".[{extra}]"'


@cache
def gpu_runtimes() -> list["Runtime"]:
    """One for each GPU, the current device first."""
    if not driver_version():
        raise BackendError("no NVIDIA driver was found.")
    try:
        from gpu_stereo.backends.cuda.runtime import CupyRuntime, device_count

        current = CupyRuntime()
        others = (index for index in range(device_count()) if index != current.index)
        return [current, *map(CupyRuntime, others)]
    except ImportError as error:
        raise BackendError(
            f"CuPy cannot be imported ({_first_line(error)}). In the checkout: {install_command()}."
        ) from error
    except RuntimeError as error:
        raise BackendError(f"CUDA finds no usable GPU ({_first_line(error)}).") from error


@cache
def checked(runtime: "Runtime") -> "CudaBackend":
    """The backend on a GPU, after its self-check. The calling thread must be on that GPU."""
    from gpu_stereo.backends.cuda.backend import CudaBackend
    from gpu_stereo.backends.selfcheck import disagreements

    backend = CudaBackend(runtime)
    try:
        wrong = disagreements(backend)
    except Exception as error:  # CuPy, NVRTC and Numba share no base class.
        raise BackendError(
            f"{runtime.name} cannot compile or run the kernels ({_first_line(error)}). "
            f"In the checkout: {install_command()}."
        ) from error
    if wrong:
        raise BackendError(f"{runtime.name} failed the self-check, in: {', '.join(wrong)}.")
    return backend


def _first_line(error: Exception) -> str:
    lines = (line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line)))
    return f"{type(error).__name__}: {next(lines, '')[:200]}"

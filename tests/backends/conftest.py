import pytest
import toolchain
from host_runtime import COMPILER, HostRuntime
from ptx_runtime import PtxRuntime

from gpu_stereo.backends.cuda.backend import CudaBackend
from gpu_stereo.backends.select import gpu_runtimes, select_backend
from gpu_stereo.errors import BackendError


@pytest.fixture(scope="session", params=["cpu", "host", "host-backwards", "ptx", "gpu"])
def backend(request):
    """Each backend that must equal the NumPy one. `-k gpu` picks the real GPU."""
    if request.param == "cpu":
        return select_backend("cpu", threads=2)
    if request.param == "gpu":
        try:
            return CudaBackend(gpu_runtimes()[0])
        except BackendError as error:
            pytest.skip(f"needs a GPU: {error}")
    if not COMPILER:
        pytest.skip("needs a C++ compiler")
    if request.param != "ptx":
        return CudaBackend(HostRuntime(seed=int(request.param != "host")))
    if not toolchain.INSTALLED:
        pytest.skip(toolchain.NEEDED)
    return CudaBackend(PtxRuntime(seed=2))

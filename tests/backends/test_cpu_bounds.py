"""The CPU's kernels address memory unchecked. Here a step outside an array ends the process."""

import ctypes
import mmap
import sys

import numpy as np
import parity
import pytest

from gpu_stereo.backends.cpu.backend import CpuBackend
from gpu_stereo.backends.portable.decorators import all_stages

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
SIZES = [(3, 5), (21, 37), (16, 64), (70, 131), (47, 60)]


class FencedBackend(CpuBackend):
    """Each uploaded array starts or ends at a page that cannot be touched."""

    def __init__(self, at_end):
        super().__init__()
        self.at_end = at_end

    def upload(self, *arrays):
        return [self._fenced(array) for array in arrays]

    def _fenced(self, array):
        page = mmap.PAGESIZE
        room = -(-array.nbytes // page) * page
        memory = np.frombuffer(mmap.mmap(-1, room + 2 * page), np.uint8)
        for fence in (0, page + room):
            address = ctypes.c_void_p(memory.ctypes.data + fence)
            assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
        start = page + self.at_end * (room - array.nbytes)
        copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
        copy[...] = array
        return copy


@pytest.fixture(params=[False, True], ids=["start", "end"])
def fenced(request):
    return FencedBackend(request.param)


@pytest.mark.parametrize("check", parity.KERNEL_CHECKS, ids=lambda check: check.__name__)
def test_kernels_stay_inside_their_arrays(fenced, check):
    for size in [(1, 70), (35, 1), *SIZES]:
        check(fenced, np.random.default_rng(7), size)


@pytest.mark.parametrize("name", all_stages())
def test_stages_stay_inside_their_arrays(fenced, name):
    for seed, size in enumerate(SIZES):
        parity.stage(fenced, name, seed, size)

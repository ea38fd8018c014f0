"""The calls into the real CuPy, on the mock driver."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import parity
import pytest
from mock_calls import Gpu

from gpu_stereo.backends import select
from gpu_stereo.backends.cuda import backend as kernels
from gpu_stereo.backends.cuda import machine_code
from gpu_stereo.backends.cuda.backend import CudaBackend


@pytest.fixture
def driver(mock_gpus):
    return mock_gpus(Gpu(memory=4 << 30), Gpu(capability=(7, 5)), spills=True)


@pytest.fixture
def backend(driver):
    return CudaBackend(select.gpu_runtimes()[0])


@pytest.mark.parametrize("check", parity.KERNEL_CHECKS, ids=lambda check: check.__name__)
def test_results_are_right_though_all_work_is_put_off(backend, driver, check):
    check(backend, np.random.default_rng(0), (21, 37))
    assert driver.calls["arguments checked"] > 0


def test_each_gpu_gets_the_code_of_its_own_architecture(driver):
    for runtime in select.gpu_runtimes():
        with ThreadPoolExecutor(1, initializer=runtime.attach_thread) as thread:
            thread.submit(parity.stage, CudaBackend(runtime), "blank", 0, (5, 9)).result()
    assert [gpu.launches for gpu in driver.gpus] == [1, 1]


def test_the_mock_notices_an_argument_of_the_wrong_size(backend, driver):
    images, words = backend.zeros((2, 4, 4), "f4"), backend.empty((2, 2, 4, 36), "u4")
    values = images, np.int64(4), np.int32(4), words
    with pytest.raises(RuntimeError):
        backend.runtime.launch(kernels.CENSUS, (1, 1, 1), (32, 8, 1), values)
    assert "argument 1 has 4 bytes" in driver.mistakes.pop()


def test_a_pinned_buffer_is_held_until_its_copy_has_run_and_no_longer(backend, driver):
    for _ in range(4):
        arrays = [backend.upload(np.full(9, value))[0] for value in range(3)]
        gc.collect()
        assert [backend.download(each).tolist() for each in arrays] == [[v] * 9 for v in range(3)]
    assert driver.calls["cudaHostAlloc"] <= 5


def test_each_attached_thread_has_a_stream_that_waits_for_no_other(backend, driver):
    together = threading.Barrier(2)
    with ThreadPoolExecutor(2, initializer=backend.runtime.attach_thread) as threads:
        list(threads.map(lambda _: (together.wait(), backend.zeros((4,), "i4")), range(2)))
    assert [(stream.flags, len(stream.queue)) for stream in driver.streams] == [(1, 1), (1, 1)]
    assert not driver.default_streams[0].queue


def test_timing_waits_for_the_work_and_gives_seconds(backend, driver):
    assert backend.runtime.timed(lambda: backend.zeros((4,), "i4")) == 0.25
    assert not driver.default_streams[0].queue


def test_ordinary_memory_serves_where_no_more_can_be_pinned(backend, driver):
    driver.can_pin = False
    assert backend.download(*backend.upload(np.arange(5000))).tolist() == list(range(5000))


@pytest.mark.parametrize(("status", "error"), [(2, MemoryError), (701, RuntimeError)])
def test_only_a_lack_of_memory_is_a_memory_error(backend, driver, status, error):
    driver.refusals["cuLaunchKernel"] = status
    with pytest.raises(error):
        backend.census(backend.zeros((2, 4, 4), "f4"))
    assert not backend.runtime.has_failed()


def test_the_pool_is_held_to_the_device_and_then_to_the_users_own_limit(backend):
    import cupy

    pool = cupy.get_default_memory_pool()
    pool.set_limit(size=9 << 30)
    assert 3 << 30 < backend.runtime.limit_memory() < 4 << 30
    with pytest.raises(MemoryError):
        backend.empty((4 << 30,), "u1")
    backend.runtime.release_memory(lift_limit=True)
    assert pool.get_limit() == 9 << 30
    pool.set_limit(size=1 << 30)
    assert backend.runtime.limit_memory() <= 1 << 30


def test_cached_code_loads_from_a_path_that_is_not_ascii(backend, tmp_path, monkeypatch):
    monkeypatch.setenv("GPU_STEREO_CACHE_DIR", str(tmp_path / "Пользователь"))
    machine_code.file_cubin("census.cu", (8, 9))
    monkeypatch.delattr(machine_code, "compile_file")
    parity.census(backend, np.random.default_rng(0), (5, 9))

"""`auto` falls back and says why; `cuda` never falls back."""

import logging
import sys

import pytest
from host_runtime import HostRuntime, needs_compiler
from mock_calls import NO_DEVICE, Gpu

from gpu_stereo import BackendError, InputError
from gpu_stereo.backends import select
from gpu_stereo.backends.cuda import machine_code
from gpu_stereo.backends.portable.gridding import splat


def refuses(caplog, reason, level=logging.WARNING):
    with caplog.at_level(logging.INFO, "gpu_stereo.backends.select"):
        assert select.select_backend("auto").name == "cpu"
    [record] = [each for each in caplog.records if each.name == select.__name__]
    assert reason in record.getMessage()
    assert record.levelno == level
    with pytest.raises(BackendError, match="gpu-stereo doctor") as refusal:
        select.select_backend("cuda")
    assert reason in str(refusal.value)
    assert "\n" not in str(refusal.value)


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setattr(select, "gpu_runtimes", select.gpu_runtimes.__wrapped__)
    monkeypatch.delitem(sys.modules, "gpu_stereo.backends.cuda.runtime", raising=False)
    monkeypatch.setitem(sys.modules, "cupy", None)


def test_without_a_driver(no_cupy, monkeypatch, caplog):
    monkeypatch.setattr(select, "driver_version", lambda: None)
    refuses(caplog, "no NVIDIA driver", logging.INFO)


@pytest.mark.parametrize(("version", "extra"), [(12040, "cuda12"), (13010, "cuda13")])
def test_without_cupy(no_cupy, monkeypatch, caplog, version, extra):
    monkeypatch.setattr(select, "driver_version", lambda: version)
    refuses(caplog, f'pip install ".[{extra}]"')


def test_a_volta_gpu_is_advised_cuda_12_under_any_driver(mock_gpus):
    mock_gpus(Gpu(capability=(7, 0)), version=13000)
    assert "cuda12" in select.install_command()


def test_without_a_usable_gpu(mock_gpus, caplog):
    mock_gpus().refusals["cudaGetDevice"] = NO_DEVICE
    refuses(caplog, "no usable GPU (CUDARuntimeError")


def test_when_cupy_imports_but_cannot_compile(mock_gpus, monkeypatch, tmp_path, caplog):
    def no_nvrtc():
        raise RuntimeError("\nCuPy failed to load libnvrtc.so.13\nand much more")

    mock_gpus()
    monkeypatch.setenv("GPU_STEREO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(machine_code, "supported", no_nvrtc)
    refuses(caplog, "GPU 0 cannot compile or run the kernels (RuntimeError: CuPy failed to load")


def test_a_gpu_that_is_too_old_is_named(mock_gpus, caplog):
    mock_gpus(Gpu(capability=(6, 1)))
    refuses(caplog, "no compiler for sm_61")


class LosingAtomics(HostRuntime):
    def run(self, stage, shape, arguments):
        super().run(stage, shape, arguments)
        if stage is splat:
            arguments[-1].memory[0, 0, 0] -= 1


def edited(good, bad):
    return HostRuntime(flags=(), edit=lambda text: text.replace(good, bad))


@pytest.mark.parametrize(
    ("runtime", "stage"),
    [
        (edited("n > 8.f", "n > 18.f"), "subpixel"),
        (edited("mail[i] & ~TAG_BITS", "band > TAGS ? 0 : mail[i] & ~TAG_BITS"), "a tall strip"),
        (LosingAtomics(flags=()), "gridding"),
    ],
    ids=["subpixel", "relay", "atomics"],
)
def test_when_a_kernel_gives_wrong_results(monkeypatch, caplog, runtime, stage):
    needs_compiler()
    monkeypatch.setattr(select, "driver_version", lambda: 13000)
    monkeypatch.setattr(select, "gpu_runtimes", lambda: [runtime])
    refuses(caplog, f"failed the self-check, in: {stage}.")


def test_a_sound_gpu_is_taken_and_checked_once(mock_gpus):
    [gpu] = mock_gpus().gpus
    backend, launches = select.select_backend("auto"), gpu.launches
    assert backend.name == "cuda" and select.select_backend("cuda") is backend
    assert gpu.launches == launches > 0


def test_every_gpu_is_found(mock_gpus):
    mock_gpus(Gpu(), Gpu())
    assert [each.name for each in select.gpu_runtimes()] == ["Mock GPU 0", "Mock GPU 1"]


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_other_backends_never_look_for_a_gpu(monkeypatch, name):
    monkeypatch.delattr(select, "gpu_runtimes")
    assert select.select_backend(name).name == name


def test_an_unknown_name():
    with pytest.raises(InputError, match="Did you mean cuda"):
        select.select_backend("CUDA")

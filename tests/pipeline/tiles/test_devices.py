"""Sharing the CPU and the GPUs among tiles, and going on after a device fault."""

import json
import threading
from math import inf

import numpy as np
import pytest
from mock_calls import Gpu
from runs import load

from gpu_stereo import make_dsm
from gpu_stereo.backends.cpu.backend import CpuBackend
from gpu_stereo.backends.portable.fill import fill
from gpu_stereo.matching.presets import SURFACE_PRESETS
from gpu_stereo.pipeline.tiles import encode, process, workers
from gpu_stereo.pipeline.tiles.devices import Devices


def bands(backend):
    found = []
    backend.over_rows(lambda *band: found.append((*band, threading.current_thread())), 1000)
    return found


def test_a_tile_has_all_threads_alone_and_only_its_own_beside_another():
    devices = Devices("cpu", SURFACE_PRESETS["default"], threads=2)
    assert devices.run(lambda _: devices.run(bands)) == [(0, 1000, threading.current_thread())]
    alone = devices.run(bands)
    assert sorted(y for start, stop, _ in alone for y in range(start, stop)) == list(range(1000))
    assert threading.current_thread() not in {thread for *_, thread in alone}


@pytest.fixture
def failing_after(mock_gpus, monkeypatch):
    """GPUs that have a device fault after so many tiles each; `inf` for a sound one."""

    def install(*tiles):
        driver, left = mock_gpus(*(Gpu() for _ in tiles), execute=False), list(tiles)
        run_tile, used = process.run_tile, []
        monkeypatch.setattr("gpu_stereo.backends.select.run_check", lambda *_: None)

        def launched_there_and_computed_here(backend, tile):
            if backend.name == "cuda":
                index = backend.runtime.index
                left[index] -= 1
                if left[index] == -1:
                    driver.gpus[index].fails_at_launch = driver.gpus[index].launches + 5
                run_tile(backend, tile)
            used.append(getattr(backend, "runtime", backend).name)
            return run_tile(CpuBackend(), tile)

        predict = encode.predict_rasters
        monkeypatch.setattr(encode, "predict_rasters", lambda _, *a: predict(CpuBackend(), *a))
        monkeypatch.setattr(process, "run_tile", launched_there_and_computed_here)
        return used

    return install


def dsm(cli, town, folder, backend):
    return cli("dsm", *town.views, "-o", folder, "--tile-size", 136, "--backend", backend)


def test_every_gpu_takes_tiles(failing_after, town, tiled_run, tmp_path):
    used = failing_after(inf, inf)
    run = make_dsm(town.views, tmp_path, tile_size=136, backend="cuda")
    assert sorted(set(used)) == run.summary["gpus"] == ["Mock GPU 0", "Mock GPU 1"]
    assert load(run.dsm).tobytes() == load(tiled_run.dsm).tobytes()


@pytest.mark.parametrize(
    ("tiles", "backend", "then", "last"),
    [((1, inf), "cuda", "The other GPUs go on", "Mock GPU 1"), ((2,), "auto", "The CPU", "cpu")],
)
def test_a_run_outlives_a_gpu(
    failing_after, cli, town, tiled_run, tmp_path, tiles, backend, then, last
):
    used = failing_after(*tiles)
    run = dsm(cli, town, tmp_path, backend)
    summary = json.loads((tmp_path / "run.json").read_text())
    [warning] = summary["warnings"]
    assert run.code == 0 and "Mock GPU 0 had a device fault" in warning and then in warning
    assert len(used) == summary["tiles"]["count"] and used[-1] == last
    assert load(tmp_path / "dsm.tif").tobytes() == load(tiled_run.dsm).tobytes()


def test_cuda_stops_at_once_with_its_tiles_kept(
    failing_after, cli, town, tiled_run, tmp_path, monkeypatch
):
    used, match_box, tried = failing_after(3), workers.match_box, []
    # With one worker, the first tiles are finished before the fault.
    monkeypatch.setattr(Devices, "streams", 0)
    monkeypatch.setattr("gpu_stereo.pipeline.tiles.schedule.core_count", lambda: 1)
    monkeypatch.setattr(workers, "match_box", lambda *a: tried.append(a[1]) or match_box(*a))
    run = dsm(cli, town, tmp_path, "cuda")
    assert run.code == 1 and "No GPU is left" in run.err and "Traceback" not in run.err
    assert len(tried) == len(set(tried)) and "cpu" not in used
    assert not (tmp_path / "dsm.tif").exists()
    again = make_dsm(town.views, tmp_path, tile_size=136, backend="cpu")
    assert again.summary["tiles"]["resumed"] >= 1
    assert load(again.dsm).tobytes() == load(tiled_run.dsm).tobytes()


def test_a_gpu_that_is_wrong_in_one_stage_of_a_tile_is_not_used(mock_gpus, caplog):
    driver = mock_gpus(Gpu(), Gpu())
    run = driver.host.run

    def wrong_on_the_first(stage, shape, arguments):
        run(stage, shape, arguments)
        if stage is fill and driver.device == 0:
            arguments[-1].memory[..., ::3] = np.nan

    driver.host.run = wrong_on_the_first
    with Devices("cuda", SURFACE_PRESETS["default"]) as devices:
        assert devices.gpus == ["Mock GPU 1"] and devices.direct_backend == "cpu"
    assert "Mock GPU 0 failed the self-check, in: a whole tile's heights" in caplog.text

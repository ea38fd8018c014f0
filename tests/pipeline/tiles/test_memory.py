"""The device memory that is planned for a tile, against what the real CuPy takes for it."""

import gc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from mock_calls import Gpu
from runs import completeness

from gpu_stereo import make_dsm
from gpu_stereo.backends import select
from gpu_stereo.backends.cuda.backend import CudaBackend
from gpu_stereo.errors import InputError
from gpu_stereo.geometry.grid import Grid
from gpu_stereo.matching.presets import COSTS, SURFACE_PRESETS, choose_preset
from gpu_stereo.pipeline.settings import Settings
from gpu_stereo.pipeline.tiles import memory
from gpu_stereo.pipeline.tiles.device_tile import run_tile
from gpu_stereo.pipeline.tiles.devices import POOL_OVERHEAD, Devices

every_search = pytest.mark.parametrize("vertical", range(4))
every_preset = pytest.mark.parametrize("preset", SURFACE_PRESETS)


def job_of(preset, cost, vertical, depth=1):
    return SimpleNamespace(
        parameters=choose_preset(SURFACE_PRESETS, preset, cost),
        vertical=vertical,
        cell_px=1.0,
        streamed_side=lambda side: None,
        pairs=[SimpleNamespace(gsd=0.5)],
        grid=Grid("EPSG:32617", 0, 0, 0.5, 0.5, 4096, 4096),
        covering=lambda box: range(depth),
    )


def test_the_budget_leaves_room_for_the_whole_scenes_water_and_cloud():
    job, budget = job_of("default", None, 0), Settings(memory=1_000_000_000, tile_size=256)
    small = memory.fit_memory(job, budget, "cpu", 1, None).decoded_bytes
    job.grid = Grid("EPSG:32617", 0, 0, 0.5, 0.5, 25_000, 62_000)
    assert memory.fit_memory(job, budget, "cpu", 1, None).decoded_bytes < small / 2
    job.grid = Grid("EPSG:32617", 0, 0, 0.5, 0.5, 50_000, 50_000)
    with pytest.raises(InputError, match="too little for a DSM of 50,000 x 50,000 cells"):
        memory.fit_memory(job, budget, "cpu", 1, None)


@every_search
@every_preset
def test_the_dry_run_gives_the_peak_of_cupys_pool(mock_gpus, preset, vertical):
    import cupy

    driver, pool, held = mock_gpus(execute=False), cupy.get_default_memory_pool(), []
    backend, launch = CudaBackend(select.gpu_runtimes()[0]), driver.cuLaunchKernel
    driver.cuLaunchKernel = lambda *a: held.append(pool.used_bytes()) or launch(*a)

    def peak(tile):
        held.clear()
        run_tile(backend, tile)
        return max(held)

    for cost in (None, *COSTS):
        for depth in (1, 4):
            tile = memory.planned_tile(job_of(preset, cost, vertical), 64, depth)
            planned = pytest.approx(memory.device_bytes(tile), rel=0.01)
            if peak(tile) != planned:
                gc.collect()  # compiling a stage leaves its arguments in reference cycles
                assert peak(tile) == planned


@every_search
@every_preset
def test_a_card_of_4_gb_holds_two_tiles_of_the_planned_size(
    mock_gpus, monkeypatch, preset, vertical
):
    driver = mock_gpus(Gpu(memory=4 * 10**9), execute=False, spills=True)
    monkeypatch.setattr(select, "run_check", lambda *_: None)
    job = job_of(preset, None, vertical)
    with Devices("cuda", job.parameters) as devices:
        side = memory.fit_memory(
            job, Settings(memory=16 << 30), "cuda", 3, devices.tile_bytes
        ).tile_px
        tile = memory.planned_tile(job, side, 1)
        assert side >= 400 and 0.7 < memory.device_bytes(tile) / devices.tile_bytes <= 1
        devices.run(run_tile, tile)
        assert driver.gpu.peak < POOL_OVERHEAD * devices.tile_bytes
        with ThreadPoolExecutor(2) as workers:
            list(workers.map(lambda _: devices.run(run_tile, tile).surface.shape, range(4)))
    assert driver.gpu.peak < driver.gpu.memory


def test_a_tile_that_is_too_large_for_the_card_is_split_before_it_goes_there(
    mock_gpus, town, tmp_path, caplog
):
    driver = mock_gpus(Gpu(memory=330 << 20), spills=True)
    run = make_dsm(town.views, tmp_path, backend="cuda", tile_size=512, preset="fast")
    assert run.summary["tiles"]["split"] == 1 and completeness(run.dsm, town.truth) > 0.9
    assert driver.gpu.peak < 150 << 20 and "Out of memory" not in caplog.text

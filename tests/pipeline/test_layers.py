"""A new layer is one entry in one table."""

import os
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from runs import load

from gpu_stereo import InputError, make_dsm
from gpu_stereo.io.raster.writing import write_raster
from gpu_stereo.pipeline.assemble import ortho_layers
from gpu_stereo.pipeline.layers import LAYERS, OutputLayer
from gpu_stereo.threads import core_count, in_order


def write_floor(inputs, path):
    with inputs.open_dsm() as dsm:
        write_raster(path, np.floor(dsm.read()), dsm.grid)


def write_fraction(inputs, path):
    with inputs.open_dsm() as dsm:
        write_raster(path, dsm.read() - load(inputs.path("floor")), dsm.grid)


@contextmanager
def open_count(mosaic, path):
    counts = []
    yield lambda chunk: counts.append(np.isfinite(chunk.bands[0]).sum())
    path.write_text(str(sum(counts)))


@pytest.fixture(autouse=True)
def new_layers(monkeypatch):
    entries = {
        "fraction": OutputLayer("fraction.tif", f"{__name__}:write_fraction", needs=("floor",)),
        "floor": OutputLayer("floor.tif", f"{__name__}:write_floor"),
        "count": OutputLayer("count.txt", f"{__name__}:open_count", needs_orthomosaic=True),
    }
    for name, layer in entries.items():
        monkeypatch.setitem(LAYERS, name, layer)


def test_layers_of_the_dsm_follow_those_they_need_and_take_no_orthomosaic(
    town, tmp_path, monkeypatch
):
    monkeypatch.setattr(ortho_layers, "Mosaic", lambda *_: pytest.fail("made an orthomosaic"))
    run = make_dsm(town.views, tmp_path, layers="fraction")
    assert list(run.layers) == ["floor", "fraction"]
    assert run.summary["files"][-2:] == ["floor.tif", "fraction.tif"]
    np.testing.assert_array_equal(load(run.layers["fraction"]), load(run.dsm) % 1)


def test_a_layer_of_the_orthomosaic_gets_every_chunk(town, tmp_path, monkeypatch):
    monkeypatch.setattr(ortho_layers, "CHUNK_CELLS", 200)
    run = make_dsm(town.views, tmp_path, layers="count,ortho")
    assert int(run.layers["count"].read_text()) == np.count_nonzero(load(run.layers["ortho"])) > 0


def write_threads(_, path):
    def thread(_):
        time.sleep(0.02)
        return threading.get_ident()

    path.write_text(str(len({each for _, each in in_order(thread, range(32))})))


def test_layers_take_only_the_cores_that_the_budget_has_room_for(town, tmp_path, monkeypatch):
    monkeypatch.setitem(LAYERS, "threads", OutputLayer("n.txt", f"{__name__}:write_threads"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    run = make_dsm(town.views, tmp_path, layers="threads", memory="700MB")
    assert int(run.layers["threads"].read_text()) <= 2
    assert core_count() == 16


def test_a_new_layer_overwrites_no_input(town, tmp_path):
    (tmp_path / "floor.tif").write_bytes(town.truth.read_bytes())
    with pytest.raises(InputError, match=r"floor\.tif: is also an input"):
        make_dsm(town.views, tmp_path, layers="floor", dem=tmp_path / "floor.tif")


def test_every_writer_exists_and_the_help_names_every_layer(cli):
    assert all(callable(layer.load_writer()) for layer in LAYERS.values())
    assert "ortho,classes,points,tin,dtm,ndsm,hillshade,contours" in "".join(
        cli("dsm", "--help").out.split()
    )

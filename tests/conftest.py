import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings
from runs import TOWN

from gpu_stereo import make_dsm
from gpu_stereo.simulate.writing import write_scene

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The tests leave the user's own cache of GPU code alone.
os.environ.setdefault("GPU_STEREO_CACHE_DIR", str(Path(__file__).parents[1] / "build" / "cuda"))
SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which a clone does not have."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real data in ../shared/data")
    return SHARED / "data"


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs `gpu-stereo ARGS` in this process; gives its code, out and err."""
    from gpu_stereo.cli.main import main

    def run(*args):
        monkeypatch.setattr(sys, "argv", ["gpu-stereo", *map(str, args)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    return write_scene(TOWN, tmp_path_factory.mktemp("town"))


@pytest.fixture(scope="session")
def plain_run(town, tmp_path_factory):
    """With no options."""
    return make_dsm(town.views, tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="session")
def tiled_run(town, tmp_path_factory):
    return make_dsm(town.views, tmp_path_factory.mktemp("tiled"), tile_size=136, backend="cpu")


@pytest.fixture
def mock_gpus():
    """Called with the arguments of `MockDriver`, it puts the real CuPy on one, and returns that."""
    import mock_driver
    from mock_calls import MockDriver

    mock_driver.needs_mock()
    drivers = []

    def install(*gpus, **options):
        drivers.append(MockDriver(*gpus, **options))
        mock_driver.activate(drivers[-1])
        return drivers[-1]

    yield install
    mock_driver.activate(None)
    assert not [mistake for driver in drivers for mistake in driver.mistakes]

import pytest
from runs import TOWN

from gpu_stereo import make_dsm
from gpu_stereo.simulate.writing import write_scene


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

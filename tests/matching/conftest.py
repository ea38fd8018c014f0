import pytest

from gpu_stereo.simulate.scene import Block, Scene
from gpu_stereo.simulate.writing import write_scene


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    blocks = (Block(-25, 20, 30, 24, 20), Block(25, -25, 20, 26, 9, 30))
    scene = Scene(320, towns=0, lakes=(), blocks=blocks)
    return write_scene(scene, tmp_path_factory.mktemp("town"))

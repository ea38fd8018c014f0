"""The files in which finished tiles wait."""

import json

import numpy as np
import pytest

from gpu_stereo import RunError
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.run.tile_store import Tile, TileStore

BOX = Box(0, 0, 40, 24)


def noise_and_void():
    layers = np.random.default_rng(0).random((2, 64, 80), np.float32)
    layers[1] = np.nan
    return layers


def test_arrays_keep_every_bit_and_plain_layers_take_little_room(tmp_path):
    store, layers = TileStore(tmp_path), noise_and_void()
    arrays = {"layers": layers, "strided": layers[0, :9, ::7], "empty": layers[0, :, :0]}
    arrays |= {"no rows": layers[0, :0], "void": np.broadcast_to(np.uint16(7), (3, 1))}
    store.save(Tile(BOX, {}, arrays, {"joined": True}))
    with store.open(BOX) as tile:
        for name, saved in arrays.items():
            read = tile.array(name)
            assert (read.dtype, read.shape) == (saved.dtype, saved.shape)
            assert read.tobytes() == saved.tobytes()
    [file] = tmp_path.iterdir()
    assert file.stat().st_size < 0.6 * layers.nbytes


@pytest.mark.parametrize("at", [-5, -5000], ids=["deflated", "raw"])
def test_a_damaged_layer_is_refused(tmp_path, at):
    store = TileStore(tmp_path)
    store.save(Tile(BOX, {}, {"layers": noise_and_void()}, {"joined": True}))
    [file] = tmp_path.iterdir()
    content = bytearray(file.read_bytes())
    content[at] ^= 1
    file.write_bytes(content)
    with pytest.raises(RunError, match="damaged"), store.open(BOX) as tile:
        tile.array("layers")


def test_a_tile_of_an_earlier_format_is_worked_again(tmp_path):
    head = {"format_version": 2, "notes": {"joined": True}, "blocks": {}, "arrays": {}, "size": 0}
    (tmp_path / "0_0.tile").write_text(json.dumps(head) + "\n")
    assert not TileStore(tmp_path).is_done(BOX)

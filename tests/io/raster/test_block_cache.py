"""Decoded blocks against GDAL's own reads."""

import pickle

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window

from gpu_stereo import InputError
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.raster import block_cache
from gpu_stereo.io.raster.block_cache import DecodedBlocks
from gpu_stereo.io.raster.image_reader import ImageReader

VALUES = np.random.default_rng(0).integers(0, 4000, (3, 900, 1100), np.uint16)


class Counted:
    """A dataset that counts the pixels read from it."""

    def __init__(self, dataset):
        self.dataset, self.pixels = dataset, 0

    def __getattr__(self, name):
        return getattr(self.dataset, name)

    def read(self, bands, window, out=None):
        self.pixels += window.width * window.height
        return self.dataset.read(bands, window=window, out=out)


@pytest.fixture(params=[True, False], ids=["tiles", "strips"])
def image(request, tmp_path):
    shape = {"count": 3, "height": 900, "width": 1100, "dtype": "uint16"}
    with rasterio.open(
        tmp_path / "a.tif", "w", tiled=request.param, compress="lzw", **shape
    ) as out:
        out.write(VALUES)
    with rasterio.open(tmp_path / "a.tif") as dataset:
        yield Counted(dataset)


@pytest.mark.parametrize("size", [1 << 10, 5 << 20, 1 << 30])
def test_any_box_is_the_files(image, size):
    blocks, random = DecodedBlocks(size), np.random.default_rng(size)
    for _ in range(30):
        x, y, width, height = random.integers((0, 0, 1, 1), (1100, 900, 400, 400)).tolist()
        box = Box(x, y, width, height).clipped(Box(0, 0, 1100, 900))
        bands = (3, 1) if x % 2 else (2,)
        expected = image.dataset.read(bands, window=Window(*box))
        np.testing.assert_array_equal(blocks.read(image, bands, box), expected, strict=True)


def test_overlapping_boxes_decode_each_pixel_once_while_there_is_room(image):
    whole, blocks = Box(0, 0, 1100, 900), DecodedBlocks()
    for box in whole.blocks(200):
        blocks.read(image, (1,), box.grown(40).clipped(whole))
    assert image.pixels == 1100 * 900
    assert len(pickle.dumps(blocks)) < 1000

    image.pixels, small = 0, DecodedBlocks(1200_000)
    for box in 2 * list(whole.blocks(256)):
        small.read(image, (1,), box)
    assert image.pixels == 2 * 1100 * 900


def test_blocks_that_are_held_are_read_without_opening_the_file(image, monkeypatch):
    blocks, opened = DecodedBlocks(), []
    monkeypatch.setattr(block_cache, "open_raster", lambda p: opened.append(p) or rasterio.open(p))
    for box in (Box(0, 0, 500, 500), Box(100, 50, 30, 40)):
        with ImageReader(image.name, (2,), blocks) as reader:
            np.testing.assert_array_equal(reader.read(box), VALUES[1, *box.slices()])
    assert len(opened) == 1


def deflated_image(path, dtype="uint16", **options):
    profile = {"count": 3, "height": 900, "width": 1100, "dtype": dtype, "tiled": True}
    with rasterio.open(path, "w", compress="deflate", **profile, **options) as out:
        out.write(VALUES.astype(dtype))
    return rasterio.open(path)


@pytest.mark.parametrize(
    ("options", "without_gdal"),
    [
        ({"interleave": "band"}, True),
        ({"interleave": "band", "predictor": 2, "blockxsize": 48, "blockysize": 336}, True),
        ({"interleave": "band", "predictor": 2, "dtype": "uint8", "bigtiff": "yes"}, True),
        ({"interleave": "pixel", "predictor": 2}, False),
        ({"interleave": "band", "nbits": 12}, False),
        ({"interleave": "band", "endianness": "big"}, False),
        ({"interleave": "band", "predictor": 2, "dtype": "float32"}, False),
    ],
)
def test_deflated_tiles_are_decoded_as_gdal_does(tmp_path, options, without_gdal):
    with deflated_image(tmp_path / "a.tif", **options) as dataset:
        image, box = Counted(dataset), Box(300, 200, 800, 700)
        expected = dataset.read((3, 1), window=Window(*box))
        np.testing.assert_array_equal(DecodedBlocks().read(image, (3, 1), box), expected)
        assert (image.pixels == 0) == without_gdal


def test_a_damaged_deflated_tile_is_named(tmp_path):
    with deflated_image(path := tmp_path / "a.tif", interleave="band") as dataset:
        offset = int(dataset.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", 1))
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(bytes(2000))
    reader = ImageReader(path, (1,), DecodedBlocks())
    with reader, pytest.raises(InputError, match=r"a\.tif: its pixels cannot be read"):
        reader.read_crop(reader.box)


@pytest.mark.parametrize("kind", ["sparse", "cog", "masked", "striped"])
def test_unusual_deflated_files_read_as_with_gdal(tmp_path, kind):
    options = {
        "sparse": {"tiled": True, "sparse_ok": True, "nodata": 7},
        "cog": {"driver": "COG", "predictor": 2, "blocksize": 128},
        "masked": {"tiled": True},
        "striped": {"predictor": 2},
    }[kind]
    profile = {"count": 1, "height": 900, "width": 1100, "dtype": "uint16", "compress": "deflate"}
    with rasterio.open(path := tmp_path / "a.tif", "w", **profile, **options) as out:
        out.write(VALUES[0, :500] + 10, 1, window=Window(0, 0, 1100, 500))
        if kind == "masked":
            out.write_mask(VALUES[1] > 500)
    with rasterio.open(path) as dataset, ImageReader(path, None, DecodedBlocks()) as reader:
        expected = dataset.read(1, masked=True).astype("f4").filled(np.nan)
        expected[expected == 0] = np.nan  # a collar
        np.testing.assert_array_equal(reader.read_crop(reader.box).as_floats(), expected)


@pytest.mark.parametrize("damage", ["truncated", "bit"])
def test_a_truncated_file_and_a_flipped_bit_are_refused(tmp_path, damage):
    deflated_image(path := tmp_path / "a.tif", interleave="band").close()
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content if damage == "bit" else content[: len(content) // 2])
    reader = ImageReader(path, (2,), DecodedBlocks())
    with reader, pytest.raises(InputError, match=r"a\.tif: its pixels cannot be read"):
        reader.read_crop(reader.box)


@pytest.mark.parametrize("beside", [False, True], ids=["inside", "in an .ovr file"])
def test_an_overview_has_blocks_of_its_own(tmp_path, beside):
    deflated_image(path := tmp_path / "a.tif", interleave="band").close()
    with rasterio.Env(TIFF_USE_OVR=beside), rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    blocks, box = DecodedBlocks(), Box(0, 0, 400, 400)
    with rasterio.open(path, overview_level=0) as half:
        expected = half.read(2)[:200, :200].reshape(50, 4, 50, 4).mean(axis=(1, 3))
    for _ in range(2):
        with ImageReader(path, (2,), blocks) as reader:
            np.testing.assert_array_equal(reader.read(box), VALUES[1, *box.slices()])
            np.testing.assert_allclose(reader.read(box, 8), expected, rtol=1e-6)

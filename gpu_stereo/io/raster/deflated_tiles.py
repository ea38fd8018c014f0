"""Decoding the commonest kind of compressed GeoTIFF without GDAL.

ISA-L inflates faster than GDAL does, the pixels skip GDAL's own cache, and no thread has to open
the dataset again, which holds Python's lock.
"""

import os
from typing import Any, NamedTuple

import numpy as np
from isal import isal_zlib

from gpu_stereo.geometry.grid import Box
from gpu_stereo.jit import kernel


class DeflatedTiles(NamedTuple):
    """One band of a local file. `places` has the offset and size of each tile, row by row."""

    path: str
    shape: tuple[int, int]
    places: np.ndarray
    predicted: bool

    @classmethod
    def of(cls, dataset: Any, band: int) -> "DeflatedTiles | None":
        """None for any other kind of file."""
        if dataset.driver != "GTiff" or not os.path.isfile(dataset.name):
            return None
        structure = dataset.tags(ns="IMAGE_STRUCTURE") | dataset.tags(band, ns="IMAGE_STRUCTURE")
        rows, columns = dataset.block_shapes[band - 1]
        with open(dataset.name, "rb") as file:
            little_endian = file.read(2) == b"II"
        if not (
            little_endian
            and structure.get("COMPRESSION") == "DEFLATE"
            and structure.get("INTERLEAVE") == "BAND"
            and structure.get("PREDICTOR", "1") in ("1", "2")
            and structure.keys() <= {"COMPRESSION", "INTERLEAVE", "PREDICTOR", "LAYOUT"}
            and dataset.dtypes[band - 1] in ("uint8", "uint16")
            and columns != dataset.width
        ):
            return None

        def item(name: str, x: int, y: int) -> int:
            return int(dataset.get_tag_item(f"BLOCK_{name}_{x}_{y}", "TIFF", band) or 0)

        across, down = range(-(-dataset.width // columns)), range(-(-dataset.height // rows))
        places = [[(item("OFFSET", x, y), item("SIZE", x, y)) for x in across] for y in down]
        predicted = structure.get("PREDICTOR") == "2"
        return cls(dataset.name, (rows, columns), np.array(places, np.uint64), predicted)

    def read(self, box: Box, out: np.ndarray) -> bool:
        """Fill `out` with a box that starts at a tile's corner.

        False means that a tile is missing or damaged, which is left to GDAL.
        """
        rows, columns = self.shape
        # A byte to spare lets the stream end without a larger buffer.
        room = rows * columns * out.itemsize + 1
        try:
            with open(self.path, "rb", buffering=0) as file:
                for y in range(0, box.height, rows):
                    places = self.places[(box.y + y) // rows]
                    for x in range(0, box.width, columns):
                        offset, size = places[(box.x + x) // columns].tolist()
                        file.seek(offset)
                        content = isal_zlib.decompress(file.read(min(size, 2 * room)), bufsize=room)
                        tile = np.frombuffer(content, out.dtype).reshape(rows, columns)
                        _place(tile, self.predicted, x, y, out)
        except (OSError, OverflowError, ValueError, isal_zlib.error):  # type: ignore[misc]
            return False
        return True


@kernel
def _place(tile: np.ndarray, predicted: bool, left: int, top: int, out: np.ndarray) -> None:
    for y in range(min(len(tile), len(out) - top)):
        steps, line, total = tile[y], out[top + y, left : left + tile.shape[1]], np.uint64(0)
        if predicted:
            for x in range(len(line)):
                total += steps[x]
                line[x] = total
        else:
            for x in range(len(line)):
                line[x] = steps[x]

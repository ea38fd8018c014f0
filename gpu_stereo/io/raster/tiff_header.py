"""The head of a Cloud Optimized GeoTIFF: its directories of tags, all before the first block."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpu_stereo.io.raster.statistics import Statistics, with_statistics


class TagCode(IntEnum):
    """The TIFF tags that are written or dropped here. All others are copied from GDAL."""

    NEW_SUBFILE_TYPE = 254
    IMAGE_WIDTH = 256
    IMAGE_LENGTH = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    STRIP_OFFSETS = 273
    SAMPLES_PER_PIXEL = 277
    ROWS_PER_STRIP = 278
    STRIP_BYTE_COUNTS = 279
    PLANAR_CONFIGURATION = 284
    PREDICTOR = 317
    COLOR_MAP = 320
    TILE_WIDTH = 322
    TILE_LENGTH = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    EXTRA_SAMPLES = 338
    SAMPLE_FORMAT = 339
    GDAL_METADATA = 42112
    GDAL_NODATA = 42113


class Predictor(IntEnum):
    HORIZONTAL = 2
    FLOATING_POINT = 3


_BYTE, _ASCII, _SHORT, _LONG, _RATIONAL, _UNDEFINED, _DOUBLE, _LONG8 = 1, 2, 3, 4, 5, 7, 12, 16
_ITEM_BYTES = {_BYTE: 1, _ASCII: 1, _UNDEFINED: 1, _SHORT: 2, _LONG: 4}
_ITEM_BYTES |= {_RATIONAL: 8, _DOUBLE: 8, _LONG8: 8}
_STRIP_TAGS = (TagCode.STRIP_OFFSETS, TagCode.ROWS_PER_STRIP, TagCode.STRIP_BYTE_COUNTS)
_PIXEL_TAGS = (
    TagCode.BITS_PER_SAMPLE,
    TagCode.PHOTOMETRIC,
    TagCode.SAMPLES_PER_PIXEL,
    TagCode.PLANAR_CONFIGURATION,
    TagCode.COLOR_MAP,
    TagCode.EXTRA_SAMPLES,
    TagCode.SAMPLE_FORMAT,
    TagCode.GDAL_NODATA,
)
"""The tags that every overview repeats."""
_DEFLATE = 8
# GDAL's mark of a COG, which lets a reader fetch a block without first fetching its size.
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_MARK = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b" % (len(_LAYOUT), _LAYOUT)
CLASSIC_LIMIT = 1 << 32


class Tag(NamedTuple):
    kind: int
    content: bytes

    @classmethod
    def of(cls, kind: int, values: int | np.ndarray) -> "Tag":
        return cls(kind, np.asarray(values, f"<u{_ITEM_BYTES[kind]}").tobytes())


class TiffDirectory(NamedTuple):
    """The raster or one of its overviews. `sizes` are of its `framed` blocks, row by row."""

    width: int
    height: int
    sizes: np.ndarray
    statistics: Statistics = ()


def framed(block: bytes) -> bytes:
    """A compressed block between its size and a copy of its end."""
    return b"".join((struct.pack("<I", len(block)), block, block[-4:]))


def read_tags(tiff: bytes) -> dict[int, Tag]:
    """Read the tags of a classic little-endian TIFF, except those that locate its strips."""
    [start] = struct.unpack_from("<I", tiff, 4)
    [count] = struct.unpack_from("<H", tiff, start)
    tags = {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        code, kind, items, offset = struct.unpack_from("<HHII", tiff, entry)
        size = items * _ITEM_BYTES[kind]
        position = offset if size > 4 else entry + 8
        if code not in _STRIP_TAGS:
            tags[code] = Tag(kind, tiff[position : position + size])
    return tags


def cog_head(
    tags: dict[int, Tag], levels: Sequence[TiffDirectory], block: int, predictor: int
) -> bytes:
    """Build the header for `levels`, which start at full size.

    Their blocks must follow it in the file, those of the smallest level first. The raster gets
    the statistics of that level.
    """
    if any(statistics := levels[-1].statistics):
        old = tags.get(TagCode.GDAL_METADATA)
        text = with_statistics(old.content if old else None, statistics, len(levels) > 1)
        tags = tags | {TagCode.GDAL_METADATA: Tag(_ASCII, text)}

    def head(big: bool, start: int) -> bytes:
        directories = []
        for index, (width, height, sizes, _) in reversed(list(enumerate(levels))):
            level_tags = {
                code: tag for code, tag in tags.items() if not index or code in _PIXEL_TAGS
            }
            longs = {
                TagCode.NEW_SUBFILE_TYPE: min(index, 1),
                TagCode.IMAGE_WIDTH: width,
                TagCode.IMAGE_LENGTH: height,
                TagCode.TILE_WIDTH: block,
                TagCode.TILE_LENGTH: block,
            }
            level_tags |= {code: Tag.of(_LONG, value) for code, value in longs.items()}
            level_tags |= {
                TagCode.COMPRESSION: Tag.of(_SHORT, _DEFLATE),
                TagCode.PREDICTOR: Tag.of(_SHORT, predictor),
            }
            level_tags[TagCode.TILE_OFFSETS] = Tag.of(
                _LONG8 if big else _LONG, start + np.cumsum(sizes) - sizes + 4
            )
            level_tags[TagCode.TILE_BYTE_COUNTS] = Tag.of(_LONG, sizes - 8)
            directories.append(level_tags)
            start += int(sizes.sum())
        return _packed(directories[::-1], big)

    big = len(head(True, 0)) + sum(int(level.sizes.sum()) for level in levels) >= CLASSIC_LIMIT
    return head(big, len(head(big, 0)))


def _packed(directories: Sequence[dict[int, Tag]], big: bool) -> bytes:
    word, number = (8, 8) if big else (4, 2)
    magic = b"II+\0\x08\0\0\0" if big else b"II*\0"
    mark = _even(_MARK)
    starts = [len(magic) + word + len(mark)]
    for tags in directories:
        starts.append(starts[-1] + number + len(tags) * (4 + 2 * word) + word)
    head, values = bytearray(magic + starts[0].to_bytes(word, "little") + mark), bytearray()
    for tags, following in zip(directories, [*starts[1:-1], 0], strict=True):
        head += len(tags).to_bytes(number, "little")
        for code, (kind, content) in sorted(tags.items()):
            head += struct.pack("<HH", code, kind)
            head += (len(content) // _ITEM_BYTES[kind]).to_bytes(word, "little")
            if len(content) <= word:
                head += content.ljust(word, b"\0")
            else:
                head += (starts[-1] + len(values)).to_bytes(word, "little")
                values += _even(content)
        head += following.to_bytes(word, "little")
    return bytes(head + values)


def _even(content: bytes) -> bytes:
    return content + b"\0" * (len(content) % 2)

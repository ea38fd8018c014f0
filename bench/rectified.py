"""`match` on rectified satellite pairs, against disparities from lidar.

Usage: python bench/rectified.py TOWN [--views 011,009]...

TOWN holds many views and truth.tif. Each pair is rectified as `dsm` would, and the truth is
projected into its left image. The right image is then moved by each of some row offsets. Where a
wall hides the ground from the left image, the roof counts; the walls themselves have no truth.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from accuracy import truth_points
from scipy import ndimage
from tiles import CPU, single_tile

import gpu_stereo
from gpu_stereo.cli.console import print_table
from gpu_stereo.geometry.reproject import LONLAT, convert

PAIRS = ("_011,_009", "_002,_001", "_005,_006", "_007,_010", "_012,_003", "_004,_013")
OFFSETS = {"none": (0, 0, 0), "2.5 px": (2.5, 0, 0), "-4 px": (-4, 0, 0), "a plane": (-3, 4, 2)}
"""At the top left corner, and the change over the width and over the height."""
WRONG_PX = 3


def rectified_pair(images: list[Path], truth: Path) -> tuple[np.ndarray, np.ndarray]:
    """Both images, and the left one's true disparities."""
    with tempfile.TemporaryDirectory() as folder:
        dsm = gpu_stereo.make_dsm(images, folder, backend="cpu").dsm
        shift = gpu_stereo.compare(dsm, truth, coregister="cells")
    grid, tile, [pair] = single_tile(images)
    x, y, heights = truth_points(truth, grid)
    ground = *convert(grid.crs, LONLAT, x + shift.east, y + shift.north), heights + shift.up
    (left, row), (right, _) = (pair.frame.position(view, *ground) for view in (0, 1))
    # The frame's coordinates of the images' first pixel.
    crop, node = pair.crops[0], tile.matching.pairs[0].images[0].lattice[0, 0]
    u, v = pair.frame.place(0, *((node + 0.5) * crop.reduce - 0.5 + crop.box[:2]))
    disparities, (height, width) = np.full(pair.epipolar.shape, np.nan), pair.epipolar.shape
    j, i = np.rint(row - v).astype(int), np.rint(left - u).astype(int)
    inside = (j >= 0) & (j < height) & (i >= 0) & (i < width)
    np.fmax.at(disparities, (j[inside], i[inside]), (left - right)[inside])
    # Ground that shows between a roof's points is hidden by it.
    roof = ndimage.maximum_filter(np.nan_to_num(disparities, nan=-1e9), 3)
    both = tile.matching.pairs[0].resampled(CPU)
    return both, np.where(
        (roof - disparities < WRONG_PX) & np.isfinite(both[0]), disparities, np.nan
    )


def moved(image: np.ndarray, at: float, across: float, down: float) -> np.ndarray:
    y, x = np.indices(image.shape, float)
    place = [y - (at + across * x / x.max() + down * y / y.max()), x]
    values = ndimage.map_coordinates(np.nan_to_num(image), place, order=3)
    known = ndimage.map_coordinates(np.isfinite(image).astype(float), place, order=1) > 0.99
    return np.where(known, values, np.nan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("town", type=Path)
    parser.add_argument("--views", action="append", help="words in the two images' names")
    given, rows = parser.parse_args(), {}
    for words in given.views or PAIRS:
        images = [next(given.town.glob(f"*{word}*.tif")) for word in words.split(",")]
        (left, right), truth = rectified_pair(images, given.town / "truth.tif")
        errors = (
            gpu_stereo.match(left, moved(right, *offset), backend="cpu").disparity - truth
            for offset in OFFSETS.values()
        )
        rows[words] = [100 * np.mean(~(abs(e) <= WRONG_PX)[np.isfinite(truth)]) for e in errors]
    rows["mean"] = np.mean(list(rows.values()), axis=0)
    print(f"Per cent of the pixels over {WRONG_PX} px wrong, by the row offset")
    print_table([["pair", *OFFSETS], *([k, *(f"{v:.1f}" for v in row)] for k, row in rows.items())])


if __name__ == "__main__":
    main()

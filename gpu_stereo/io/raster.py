"""Opening rasters, and writing Cloud Optimized GeoTIFFs block by block."""

import os
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import _ERROR_STACK, CPLE_BaseError, stack_errors
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from gpu_stereo.errors import InputError, RunError
from gpu_stereo.geometry.frame import LOCAL_CRS
from gpu_stereo.geometry.grid import Box, Grid
from gpu_stereo.io.atomic import PathLike, atomic_path, check_encoding, partial_name

BLOCK = 512
MAX_SIDE = 1_000_000
GDAL_ERRORS = (RasterioError, CPLE_BaseError)

# Raw satellite images never have a geotransform.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def open_raster(path: PathLike) -> Any:
    """A rasterio dataset for any path or URL that GDAL opens."""
    check_encoding(name := os.fspath(path))
    try:
        dataset = rasterio.open(name)
    except GDAL_ERRORS as error:
        if ":" not in name and not name.startswith("/vsi") and not os.path.exists(name):
            raise InputError(f"{name}: no such file. Check the path.") from error
        raise InputError(
            f"{name}: cannot be opened as a raster ({error}). Give an image that GDAL reads."
        ) from error
    if max(dataset.shape) > MAX_SIDE:
        dataset.close()
        raise InputError(
            f"{name}: declares {dataset.width} x {dataset.height} pixels, and the limit is "
            f"{MAX_SIDE:,} a side. Check that the file is sound, or crop it."
        )
    return dataset


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turns GDAL's read failures into a message about the file."""
    try:
        yield
    except GDAL_ERRORS as error:
        raise InputError(
            f"{os.fspath(path)}: its pixels cannot be read ({error.__cause__ or error}). "
            "The file is truncated or damaged; copy or download it again."
        ) from error


def check_tiff_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in ("", ".tif", ".tiff", ".gtiff"):
        raise InputError(f"{path}: would be a GeoTIFF under another name. End the name in .tif.")


class BlockWriter:
    """Takes a raster's blocks in any order."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def write(self, box: Box, values: np.ndarray) -> None:
        """`values` is (rows, columns) or (bands, rows, columns)."""
        self.dataset.write(values.reshape(-1, box.height, box.width), window=Window(*box))


@contextmanager
def _strictly() -> Iterator[None]:
    """GDAL writes its last blocks on closing, where rasterio only logs a failure."""
    with stack_errors():
        yield
        if failures := _ERROR_STACK.get():
            raise failures[0]


@contextmanager
def create_raster(
    path: PathLike,
    grid: Grid | Box,
    dtype: str,
    *,
    count: int = 1,
    nodata: float | None = None,
    descriptions: Sequence[str] = (),
    units: Sequence[str] = (),
    tags: Mapping[str, str] | None = None,
    colormap: Mapping[int, tuple[int, ...]] | None = None,
    categorical: bool = False,
    codec: str = "DEFLATE",
    **profile: Any,
) -> Iterator[BlockWriter]:
    """Write a COG atomically. A `Box` for `grid` gives a raster with no georeferencing.

    `profile` goes to rasterio, for `rpcs` or `photometric`.
    """
    check_tiff_name(path)
    if isinstance(grid, Grid):
        profile["crs"] = None if grid.crs in ("", LOCAL_CRS) else grid.crs
        profile["transform"] = rasterio.Affine(grid.dx, 0, grid.west, 0, -grid.dy, grid.north)
    profile |= {"width": grid.width, "height": grid.height, "count": count, "dtype": dtype}
    profile |= {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "BIGTIFF": "IF_SAFER"}
    # GDAL's cache would otherwise take a twentieth of the machine's memory.
    # Compressing the overviews' own temporary file would take a third of the time.
    gdal = rasterio.Env(GDAL_CACHEMAX=64 << 20, GDAL_PAM_ENABLED="NO", COG_TMP_COMPRESSION="NONE")
    with atomic_path(path) as partial, gdal:
        staging = partial_name(partial)
        try:
            with rasterio.open(staging, "w", driver="GTiff", nodata=nodata, **profile) as dataset:
                dataset.update_tags(**(tags or {}))
                for band, text in enumerate(descriptions, 1):
                    dataset.set_band_description(band, text)
                for band, text in enumerate(units, 1):
                    dataset.set_band_unit(band, text)
                if colormap:
                    dataset.write_colormap(1, colormap)
                yield BlockWriter(dataset)
                with _strictly():
                    dataset.close()
            with _strictly():
                _copy_as_cog(staging, partial, categorical or bool(colormap), codec)
        except GDAL_ERRORS as error:
            free = shutil.disk_usage(partial.parent).free / 1e6
            raise RunError(
                f"{path}: cannot be written ({error.__cause__ or error}); the disk has "
                f"{free:,.0f} MB free. Free some space and run the same command again."
            ) from error
        finally:
            staging.unlink(missing_ok=True)


def _copy_as_cog(source: Path, target: Path, categorical: bool, codec: str) -> None:
    rasterio.shutil.copy(
        source,
        target,
        driver="COG",
        COMPRESS=codec,
        LEVEL=1,
        PREDICTOR="NO" if categorical else "YES",
        OVERVIEW_RESAMPLING="NEAREST" if categorical else "AVERAGE",
        BLOCKSIZE=BLOCK,
        BIGTIFF="IF_SAFER",
        NUM_THREADS="ALL_CPUS",
    )


def write_raster(path: PathLike, values: np.ndarray, grid: Grid | None, **options: Any) -> None:
    """Write a whole array; `options` are those of `create_raster`."""
    box = Box(0, 0, values.shape[-1], values.shape[-2])
    count = len(values) if values.ndim == 3 else 1
    with create_raster(path, grid or box, values.dtype.name, count=count, **options) as writer:
        writer.write(box, values)

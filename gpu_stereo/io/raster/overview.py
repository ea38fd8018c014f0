"""Reading a small version of a raster from its overviews."""

import math

import numpy as np
from rasterio.enums import MaskFlags

from gpu_stereo.io.atomic import PathLike
from gpu_stereo.io.raster.dataset import open_raster, reading


def read_overview(path: PathLike, side: int) -> np.ma.MaskedArray:
    """Read (bands, rows, columns), reduced so that the longer side is at most `side`."""
    # Reading the CRS would take longer than the pixels.
    with open_raster(path, georef_sources="NONE") as dataset, reading(path):
        # A stored overview of nearly that size is four times cheaper than the next finer one.
        scale = min(side / max(dataset.shape), 1)
        scale = next((1 / f for f in dataset.overviews(1) if 0.7 * scale < 1 / f < scale), scale)
        shape = tuple(math.ceil(length * scale) for length in dataset.shape)
        if any(flags != [MaskFlags.nodata] for flags in dataset.mask_flag_enums):
            return np.ma.asarray(dataset.read(out_shape=(dataset.count, *shape), masked=True))
        # GDAL would read the values again for their mask.
        values, nodata = dataset.read(out_shape=(dataset.count, *shape)), dataset.nodata
        void = np.isnan(values) if math.isnan(nodata) else values == values.dtype.type(nodata)
        return np.ma.masked_array(values, void)

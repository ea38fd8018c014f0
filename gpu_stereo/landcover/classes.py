"""Surface classes, as masks and classes.tif store them."""

from enum import IntEnum

import numpy as np

VEGETATION_NDVI = 0.3


class Cover(IntEnum):
    """`SEA` is water that is left without heights; rasters store it as `WATER`."""

    GROUND = 0
    WATER = 1
    CLOUD = 2
    VEGETATION = 3
    SEA = 4
    NO_DATA = 255


COLORS = {
    Cover.GROUND: (205, 195, 175, 255),
    Cover.WATER: (50, 110, 200, 255),
    Cover.CLOUD: (250, 250, 250, 255),
    Cover.VEGETATION: (50, 140, 70, 255),
    Cover.NO_DATA: (0, 0, 0, 0),
}


def vegetated(red: np.ndarray, near_infrared: np.ndarray) -> np.ndarray:
    """Where NDVI = (NIR - red) / (NIR + red) is that of plants, in raw counts with their haze."""
    return near_infrared - red > VEGETATION_NDVI * np.abs(near_infrared + red)

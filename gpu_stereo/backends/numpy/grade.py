"""Each cell's expected error, from what lies around it."""

import numpy as np

from gpu_stereo.backends.pixel import grade as terms


def unrest(
    heights: np.ndarray,
    raw: np.ndarray,
    errors: np.ndarray,
    pixel: float,
    metres_per_pixel: float,
    out: np.ndarray,
) -> None:
    out[..., 0] = np.fmin(errors[0] / metres_per_pixel, terms.HOLE_PX)
    out[..., 1] = np.fmin(np.abs(heights - raw)[0] / pixel, terms.MOVE_LIMIT)


def grade(
    heights: np.ndarray,
    errors: np.ndarray,
    signs: np.ndarray,
    pixel: float,
    metres_per_pixel: float,
    out: np.ndarray,
) -> None:
    own = heights[0]

    def at(values: np.ndarray, dy: int, dx: int) -> np.ndarray:
        return np.roll(values, (-dy, -dx), (0, 1))

    bends = [np.abs((at(own, -dy, -dx) - own) + (at(own, dy, dx) - own)) for dy, dx in terms.FAR]
    inner = np.zeros(own.shape, bool)
    inner[terms.REACH : -terms.REACH, terms.REACH : -terms.REACH] = True
    bend = inner * np.nan_to_num(np.fmax.reduce(bends))
    taps = [(0, 0), *terms.NEAR, *((-dy, -dx) for dy, dx in terms.NEAR)]
    around = np.mean([at(signs, *tap) for tap in taps], axis=0)
    match, move = np.moveaxis(np.where(inner[..., None], around, signs), -1, 0)
    doubt = (terms.FLOOR + move) * np.sqrt(pixel * (terms.FLOOR * pixel + bend))
    error = (match + terms.MATCH_FLOOR) * (
        terms.MATCH_SHARE * metres_per_pixel + terms.DOUBT_SHARE * doubt
    )
    out[0] = own
    out[1] = np.where(np.isnan(own), np.nan, np.where(np.isnan(errors[0]), -error, error))

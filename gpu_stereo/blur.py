"""Gaussian blur, which some stages spend most of their time on."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def _convolve(padded: np.ndarray, taps: np.ndarray, line: np.ndarray, out: np.ndarray) -> None:
    for y in range(out.shape[0]):
        for x in range(len(line)):
            line[x] = 0
        for k in range(len(taps)):
            tap, row = taps[k], padded[y + k]
            for x in range(len(line)):
                line[x] += tap * row[x]
        for k in range(len(taps)):
            tap, row, target = taps[k], line[k:], out[y]
            for x in range(len(target)):
                target[x] += tap * row[x]


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """In float32, several times as quick as SciPy's. NaN spreads."""
    reach = round(2.6 * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1, dtype=np.float32) / sigma) ** 2)
    padded = np.pad(np.ascontiguousarray(image, np.float32), reach, "reflect")
    out = np.zeros(image.shape, np.float32)
    _convolve(padded, taps / taps.sum(), np.empty_like(padded[0]), out)
    return out

"""The stage `ray_ceilings`, whose rays end at the height of the highest ground."""

import numpy as np

from gpu_stereo.backends.portable.ortho import ray_ceiling
from gpu_stereo.jit import kernel


@kernel
def ceilings_rows(
    start: int, stop: int, extremes: np.ndarray, slopes: np.ndarray, shift: int, out: np.ndarray
) -> None:
    summit = np.float32(-np.inf)
    for top in extremes[1].flat:
        summit = max(summit, top)
    for y in range(start, stop):
        for x in range(out.shape[1]):
            out[y, x] = ray_ceiling(extremes, slopes, shift, y, x, summit)

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from gpu_stereo.orientation.tiepoints.ncc import correlate


@pytest.mark.parametrize("area", [(20, 14, 28, 22), (0, 0, 90, 50), (9, 15, 41, 20)])
def test_the_peak_and_its_rival_have_the_scores_of_the_definition(area):
    rng, radius = np.random.default_rng(0), 5
    right = (3000 + 200 * ndimage.gaussian_filter(rng.normal(size=(40, 70)), 1.2)).astype("f4")
    left = (0.5 * right[4:, 7:] + rng.normal(size=(36, 63))).astype("f4")
    right[11, 33], right[25:, 50:] = np.nan, 700
    patch = left[8:19, 12:23].ravel()
    scores = np.full(right.shape, np.nan)
    for y, row in enumerate(sliding_window_view(right, (11, 11)), radius):
        for x, other in enumerate(row, radius):
            if area[0] <= x <= area[2] and area[1] <= y <= area[3] and np.ptp(other) > 0:
                scores[y, x] = np.corrcoef(patch, other.ravel())[0, 1]
    best = scores[17, 24]
    scores[15:20, 22:27] = np.nan
    x, y, *found = correlate(left, 17, 13, radius, right, area)
    assert (x, y) == pytest.approx((24, 17), abs=0.1)
    assert found == pytest.approx([best, np.nanmax(scores)], abs=1e-4)

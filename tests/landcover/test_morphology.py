import numpy as np
import pytest
from scipy import ndimage

from gpu_stereo.landcover.morphology import dilated, eroded, opened, propagated


@pytest.mark.parametrize("shape", [(1, 1), (2, 40), (37, 23)])
@pytest.mark.parametrize("side", [1, 3, 7, 25])
def test_the_filters_are_scipys(shape, side):
    values = np.random.default_rng(side).random(shape)
    assert np.array_equal(dilated(values, side), ndimage.maximum_filter(values, side))
    assert np.array_equal(eroded(values, side), ndimage.minimum_filter(values, side))
    assert np.array_equal(
        opened(values < 0.8), ndimage.binary_opening(values < 0.8, np.ones((3, 3)))
    )


@pytest.mark.parametrize("shape", [(1, 1), (2, 40), (61, 47)])
@pytest.mark.parametrize("share", [0, 0.55, 1])
def test_propagation_is_scipys(shape, share):
    seeds, mask = np.random.default_rng(1).random((2, *shape))
    seeds, mask = (seeds < 0.02).T, (mask < share).T
    assert np.array_equal(propagated(seeds, mask), ndimage.binary_propagation(seeds, mask=mask))

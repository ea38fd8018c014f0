import numpy as np
import pytest

from gpu_stereo.percentiles import percentiles


@pytest.mark.parametrize("shape", [(1,), (2,), (101,), (5, 8)])
def test_percentiles_are_numpys(shape):
    values, percents = np.random.default_rng(0).normal(size=shape), (0, 0.5, 50, 90, 100)
    assert np.allclose(percentiles(values, *percents), np.percentile(values, percents, axis=-1))

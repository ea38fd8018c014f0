"""One check for each stage: the backend's result against the NumPy backend's."""

import inputs
import numpy as np
from inputs import REFERENCE
from numpy.testing import assert_allclose, assert_array_equal

from gpu_stereo.backends.layout import Penalties, Window
from gpu_stereo.backends.portable.decorators import all_stages
from gpu_stereo.backends.protocol import Median, Winners

PENALTIES = Penalties(p1=10, p2=86, edge_slope=5, edge_reach=14, p1_vertical=30)
WINDOWS = [*map(Window, (4, 8, 16, 32)), Window(4, 1), Window(4, 2), Window(4, 3)]
NCC_GAIN = 32
TOLERANCE = 1e-4
"""For floats, in pixels or grey levels, and 1e-6 of the value on top: sums differ in order."""


def agree(found, expected):
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    if expected.dtype.kind == "f":
        assert_allclose(found, expected, rtol=1e-6, atol=TOLERANCE)
    else:
        assert_array_equal(found, expected)


def census(backend, rng, size):
    pair = inputs.images(rng, *size)
    agree(backend.download(backend.census(*backend.upload(pair))), REFERENCE.census(pair))


def winners(
    backend, rng, size, window=WINDOWS[0], gain=0, penalties=PENALTIES, shown=True, patch=1
):
    """Costs, aggregation and winner together: each backend lays its volume out differently."""
    pair = np.where(shown, inputs.images(rng, *size), np.float32("nan"))
    given = inputs.descriptors(pair, gain), inputs.search_windows(rng, pair, window.chunks, patch)

    def by(backend):
        words, search_windows = backend.upload(*given)
        volume = backend.costs(words, search_windows, window, gain)
        return map(backend.download, backend.aggregate(volume, search_windows, window, penalties))

    for name, found, expected in zip(Winners._fields, by(backend), by(REFERENCE), strict=True):
        assert_array_equal(found, expected, name, strict=True)


def speckles(backend, rng, size, least=6, offset_map=None):
    # Steps of up to 3 leave patches of every size and shape.
    offset_map = (
        inputs.with_holes(rng, 3 * rng.random((2, *size))) if offset_map is None else offset_map
    )
    found = backend.download(backend.filter_speckles(*backend.upload(offset_map), least))
    assert_array_equal(found, REFERENCE.filter_speckles(offset_map, least), strict=True)


def median(backend, rng, size, shape=None, views=2, blunders=0.06):
    shape = shape or Median(3, 12.0, blend=1.0, quantile=0.65)
    given = inputs.offset_map(rng, *size, views, blunders), inputs.images(rng, *size)
    found = backend.download(backend.median(*backend.upload(*given), shape))
    agree(found, REFERENCE.median(*given, shape))


def anisotropic_median(backend, rng, size):
    # Coarse levels make equally even segments, of which the first must win.
    for pair in (inputs.images(rng, *size), inputs.images(rng, *size) // 16):
        found = backend.download(backend.anisotropic_median(*backend.upload(pair)))
        assert_array_equal(found, REFERENCE.anisotropic_median(pair), strict=True)


def subpixel(backend, rng, size, views=2):
    dy = rng.choice(np.array([0, 0, 0, 0, -1, 1], np.int8), (2, *size))
    given = inputs.offset_map(rng, *size, views), dy, inputs.images(rng, *size)
    found = backend.download(backend.subpixel(*backend.upload(*given), 2.0))
    agree(found, REFERENCE.subpixel(*given, 2.0))


def triangles(backend, rng, size, top=1 << 30):
    given = rng.integers(0, top, size, np.int32), inputs.triangles(rng, *size, 41)
    found = backend.download(backend.worst_pixels(*backend.upload(*given)))
    agree(found, REFERENCE.worst_pixels(*given))


def stage(backend, name, seed, size):
    function, case = all_stages()[name], inputs.stage_case(name, seed, *size)
    results = (inputs.after_stage(each, function, *case) for each in (backend, REFERENCE))
    for found, expected in zip(*results, strict=True):
        if name == "splat" and expected.dtype == np.int64:
            # Floats are rounded to whole sums here: a weight or a height may fall a step apart.
            assert_allclose(found, expected, rtol=0.02)
            assert (found == expected).mean() > 0.97
        else:
            agree(found, expected)


KERNEL_CHECKS = (census, winners, speckles, median, anisotropic_median, subpixel, triangles)

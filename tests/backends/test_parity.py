"""Every backend equals the NumPy one: whole numbers bit for bit, floats within parity.TOLERANCE."""

import numpy as np
import parity
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_stereo.backends.layout import MAX_COST, Penalties, Window
from gpu_stereo.backends.portable.decorators import all_stages
from gpu_stereo.backends.protocol import Median

SIZES = [(21, 37), (1, 70), (35, 1), (2, 3), (16, 64)]
seeds = st.integers(0, 2**16)
sizes = st.tuples(st.integers(1, 24), st.integers(1, 70))


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("check", parity.KERNEL_CHECKS, ids=lambda check: check.__name__)
def test_kernels_at_odd_sizes(backend, rng, check, size):
    check(backend, rng, size)


@pytest.mark.parametrize("gain", [0, parity.NCC_GAIN], ids=["census", "ncc"])
@pytest.mark.parametrize("window", parity.WINDOWS, ids=lambda w: f"{w.width}x{w.planes}")
def test_every_window(backend, rng, window, gain):
    parity.winners(backend, rng, (9, 21), window, gain)


@pytest.mark.parametrize("window", parity.WINDOWS[:2], ids=lambda w: str(w.width))
def test_patches_that_share_a_window(backend, rng, window):
    parity.winners(backend, rng, (20, 150), window, patch=9)


@settings(max_examples=6)
@given(seeds, st.sampled_from(parity.WINDOWS[:2]))
def test_rows_whose_data_start_and_end_anywhere(backend, seed, window):
    rng, (height, width) = np.random.default_rng(seed), (40, 60)
    runs = np.repeat(rng.integers(-10, width + 10, (2, 2, 10, 1)), 4, axis=2)
    first, end = runs if seed % 2 else np.sort(runs, axis=0)
    shown = (first <= np.arange(width)) & (np.arange(width) < end)
    parity.winners(backend, rng, (height, width), window, shown=shown)


def test_more_bands_than_the_relay_has_tags(backend, rng):
    parity.winners(backend, rng, (520, 2), Window(32))


@pytest.mark.parametrize("backend", ["gpu"], indirect=True)
@pytest.mark.parametrize(("chunks", "rows_in_band"), [(4, 8), (16, 2)])
def test_more_bands_than_a_device_runs_at_once(backend, rng, chunks, rows_in_band):
    parity.winners(backend, rng, (900 * rows_in_band, 60), Window(chunks))


@pytest.mark.parametrize("backend", ["gpu"], indirect=True)
def test_many_threads_join_one_patch(backend, rng):
    parity.speckles(backend, rng, None, 5000, 2.2 * rng.random((2, 1500, 1500), "f4"))


@st.composite
def penalties(draw):
    """Up to the limit of 7 bits."""
    p2 = draw(st.sampled_from([127 - MAX_COST, 60, 9]))
    p1, vertical = (draw(st.sampled_from([127 - p2, 12, 1])) for _ in range(2))
    reach = draw(st.integers(1, 40))
    return Penalties(p1, p2, p2 // reach, reach, vertical, draw(st.integers(1, 4)))


@settings(max_examples=8)
@given(seeds, sizes, st.sampled_from(parity.WINDOWS), st.sampled_from([0, 32, 60]), penalties())
def test_any_search(backend, seed, size, window, gain, penalties):
    parity.winners(backend, np.random.default_rng(seed), size, window, gain, penalties)


@settings(max_examples=10)
@given(seeds, sizes, st.integers(1, 6), st.sampled_from([0.0, 1.0]), st.integers(1, 2))
def test_any_median(backend, seed, size, step, blend, views):
    shape = Median(step, 15.0, blend, quantile=(0.5, 0.65, 0.3)[seed % 3])
    parity.median(backend, np.random.default_rng(seed), size, shape, views)


def test_a_median_that_blends_all_of_a_smooth_slope(backend, rng):
    parity.median(backend, rng, (30, 90), Median(1, 40.0, blend=1.0), blunders=0.002)


@pytest.mark.parametrize("contrast", [np.inf, 2.0])
def test_a_median_of_heights_that_guide_themselves(backend, rng, contrast):
    y, x = np.indices((30, 90))
    heights = (0.2 * x + np.sin(y / 4) + 5 * (x > 70) + rng.normal(0, 0.1, x.shape)).astype("f4")
    heights[20:23, 30:33], shape = np.nan, Median(1, contrast, blend=1.0)
    [held] = backend.upload(heights[None])
    found = backend.download(backend.median(held, held, shape))
    parity.agree(found, parity.REFERENCE.median(heights[None], heights[None], shape))


@settings(max_examples=10)
@given(seeds, sizes, st.integers(1, 60))
def test_any_speckles(backend, seed, size, least):
    parity.speckles(backend, np.random.default_rng(seed), size, least)


@pytest.mark.parametrize("spare", [0, 1])
def test_a_winding_patch_is_counted_exactly(backend, rng, spare):
    offset_map = np.zeros((1, 41, 100), np.float32)
    offset_map[0, 1::4, 1:] = offset_map[0, 3::4, :-1] = np.nan
    parity.speckles(backend, rng, None, np.isfinite(offset_map).sum() + spare, offset_map)


def test_subpixel_of_the_left_view_alone(backend, rng):
    parity.subpixel(backend, rng, (19, 45), views=1)


@pytest.mark.parametrize("top", [1, 3])
def test_the_first_of_equal_residuals_wins(backend, rng, top):
    parity.triangles(backend, rng, (150, 23), top)


@pytest.mark.parametrize("backend", ["cpu", "ptx", "gpu"], indirect=True)
@pytest.mark.parametrize("name", all_stages())
def test_pixel_stages(backend, name):
    for seed, size in enumerate([(21, 37), (3, 5), (70, 131)]):
        parity.stage(backend, name, seed, size)

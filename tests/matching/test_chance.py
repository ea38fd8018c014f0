import numpy as np
import pytest
from scipy import ndimage

from gpu_stereo.backends.portable.chance import drop_pit_sources, fill_sources
from gpu_stereo.backends.select import select_backend
from gpu_stereo.geometry.epipolar import SPACING, GroundLattice
from gpu_stereo.matching.chance import without_chance_matches

SIDE = 256
ISLAND = np.s_[120:135, 120:135]


def survivors(images, offsets):
    """The share of the island's matches that is kept. The first view looks straight down."""
    y, x = SPACING * np.mgrid[: SIDE // SPACING + 1, : SIDE // SPACING + 1]
    cubics = np.zeros((2, *y.shape, 3, 4), "f4")
    cubics[..., 0, 0], cubics[..., 1, 0] = x, y
    backend, ground = select_backend("cpu"), GroundLattice(cubics, 0.0, 100.0)
    given = backend.upload(np.array([offsets, offsets * np.nan], "f4"), np.array(images, "f4"))
    kept = backend.download(without_chance_matches(backend, *given, ground))
    return np.isfinite(kept[0][ISLAND]).mean()


def views(likeness):
    first, other = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(2, SIDE, SIDE)), (0, 1, 1)
    )
    return first, np.roll(likeness * first + np.sqrt(1 - likeness**2) * other, -60, axis=1)


@pytest.mark.parametrize(("likeness", "kept"), [(0.6, 0), (0.98, 1)])
def test_a_lone_island_must_correlate_better_than_noise_can(likeness, kept):
    offsets = np.full((SIDE, SIDE), np.nan)
    offsets[ISLAND] = -60
    assert survivors(views(likeness), offsets) == kept


def test_the_same_weak_matches_stay_in_a_wide_surface():
    assert survivors(views(0.6), np.full((SIDE, SIDE), -60.0)) == 1


def test_a_small_island_seeds_no_fill():
    heights = np.full((1, SIDE, SIDE), np.nan, "f4")
    heights[0][ISLAND], heights[0, :, :60] = 66, 0
    sources = np.empty_like(heights)
    select_backend("cpu").run(fill_sources, heights.shape, heights, 24, sources)
    assert np.nanmax(sources) == 0 and np.isfinite(sources).sum() == 60 * SIDE


def test_a_pit_seeds_no_fill_and_a_valley_does():
    y, x = np.indices((SIDE, SIDE))
    pit, valley = np.zeros((SIDE, SIDE)), 0.5 * np.abs(x - 0.3 * y - 90) + 0.02 * y
    pit[ISLAND] = -9
    for heights, dropped in ((pit, pit < 0), (valley, False)):
        heights = heights[None].astype("f4")
        sources = heights.copy()
        select_backend("cpu").run(drop_pit_sources, heights.shape, heights, 12, 1.0, sources)
        assert (np.isnan(sources[0]) == dropped)[48:-48].all()

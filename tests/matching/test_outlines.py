"""The outline test, on a box whose two views are ray-traced here."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from gpu_stereo.backends.portable.candidates import CORRELATION, HIDING, SEEN, SEEN_ONCE
from gpu_stereo.backends.select import select_backend
from gpu_stereo.geometry.grid_projection import ProjectedCrop
from gpu_stereo.geometry.lattice import SPACING, node_count
from gpu_stereo.matching import outlines
from gpu_stereo.matching.presets import SURFACE_PRESETS

CPU, TEST = select_backend("cpu"), outlines.OutlineTest.of(SURFACE_PRESETS["default"], 1.0, False)
SIDE, CELL_M, ROOF_M, LEAN = 180, 0.3, 12.0, 1.0
"""Each view leans by LEAN cells for each metre up, the first to the west."""
Y, X = np.indices((SIDE, SIDE))


def roof(x=X, grown=0):
    return (np.abs(Y - 90) <= 45 + grown) & (np.abs(x - 90) <= 30 + grown)


def crop(lean):
    noise = np.random.default_rng(0).normal(0, 50, (2, SIDE, SIDE))
    top, ground = ndimage.gaussian_filter(noise, (0, 1, 1))
    wall = np.any([roof(X - lean * h) for h in range(int(ROOF_M))], axis=0)
    moved = int(lean * ROOF_M)
    image = np.where(roof(X - moved), 190 + np.roll(top, moved, 1), np.where(wall, 40, 90 + ground))
    cubics = np.zeros((node_count(SIDE), node_count(SIDE), 2, 4), "f4")
    cubics[..., 0] = SPACING * np.indices(cubics.shape[:2])[::-1].transpose(1, 2, 0)
    cubics[..., 0, 1] = lean
    return ProjectedCrop(image.astype("f4"), cubics, 0, 0.0, 1.0)


def given(heights, measured):
    heights, crops = heights[None].astype("f4"), [crop(LEAN), crop(-LEAN)]
    brightness = np.where(roof(), 0.75, 0.35) * measured
    features = np.dstack([np.where(measured, 0.2, 1), 0 * brightness, brightness]).astype("f4")
    pair = SimpleNamespace(cell_m=CELL_M, images=2 * [SimpleNamespace(low=0.0, gain=1.0)])
    layers = np.array([[heights[0], np.where(measured, 0.3, -1)]], "f4")
    return heights, features, outlines.Matched([pair], crops, layers, heights), TEST


def refined(heights, measured, strength=1.0):
    return outlines.with_tested_outlines(CPU, *given(heights, measured), strength)[0]


def test_evidence_follows_the_geometry_of_the_views():
    found = outlines.tested_candidates(CPU, *given(ROOF_M * roof(), X >= 0))

    def evidence(y, x, height):
        node = y // TEST.step, x // TEST.step
        return found.evidence[node][found.heights[node].tolist().index(height)]

    # East and west of the box, one view's ray meets its wall. North of it, both rays pass.
    for x in (54, 126):
        assert evidence(90, x, 0)[[SEEN, SEEN_ONCE]].tolist() == [0, 1]
        assert evidence(90, x, ROOF_M)[SEEN] == 1
    ground, false_roof = evidence(36, 90, 0), evidence(36, 90, ROOF_M)
    assert ground[SEEN] == 1 and ground[CORRELATION] > 0.9 > 0.6 > false_roof[CORRELATION]
    assert ground[HIDING] == 0 and false_roof[HIDING] > 0.7
    assert evidence(51, 90, ROOF_M)[CORRELATION] > 0.9


def test_a_wavy_outline_is_drawn_to_the_roofs_edge():
    grown = np.rint(3.4 * np.sin((X + Y) / 4))
    before, doubtful = ROOF_M * roof(grown=grown), roof(grown=4) & ~roof(grown=-4)
    after = refined(before, ~doubtful)
    errors = [np.mean((each - ROOF_M * roof()) ** 2) for each in (before, after)]
    assert errors[1] < 0.5 * errors[0]
    assert np.array_equal(after[~roof(grown=8)], before[~roof(grown=8)])
    assert np.array_equal(after[roof(grown=-8)], before[roof(grown=-8)])


def test_steps_in_a_steep_slope_are_left_alone():
    slope = (0.6 * CELL_M * X + 2.0 * (np.sin(Y / 3) > 0)).astype("f4")
    found = outlines.tested_candidates(CPU, *given(slope, X < 0))
    assert np.isnan(found.heights[:, 12:-12, 1]).all()


@pytest.mark.parametrize("seed", range(3))
def test_holes_stay_holes_and_heights_stay_among_their_neighbours(seed):
    rng = np.random.default_rng(seed)
    heights = np.kron(rng.choice([0, 0, 4, 30, np.nan], (12, 12)), np.ones((15, 15)))
    after = refined(heights, rng.random(heights.shape) < 0.5)
    assert np.array_equal(np.isnan(after), np.isnan(heights))
    highest = ndimage.maximum_filter(np.nan_to_num(heights), 35)
    assert not (after < -1e-3).any() and not (after > highest + 1e-3).any()

"""Inputs for the stages that drop chance matches: dense and sparse ground, towers and pits."""

import inputs
import numpy as np

from gpu_stereo.backends.portable import chance
from gpu_stereo.geometry.epipolar import SPACING


def _squares(height, width):
    return 2, -(-height // chance.SQUARE), -(-width // chance.SQUARE)


def _judged(rng, height, width):
    offsets = inputs.offset_map(rng, height, width)
    offsets[np.abs(np.abs(offsets) - 5) > 5] = np.nan
    offsets[:, :, : width // 3][rng.random((2, height, width // 3)) < 0.9] = np.nan
    for jump in (-70, -35, 30, 60):
        y, x = rng.integers(height), rng.integers(width // 2, width)
        offsets[:, y : y + 9, x : x + 9] += jump
    shape = _squares(height, width)
    figures = np.empty((*shape, chance.FIGURES), "f4")
    inputs.REFERENCE.run(chance.square_figures, shape, offsets, offsets * 0 + 1, figures)
    figures[..., chance.PIXELS] = 64
    figures[..., chance.CORRELATION] = rng.uniform(0.3, 1, shape)
    return offsets, figures


def square_figures(rng, height, width):
    shape, given = _squares(height, width), inputs.offset_map(rng, height, width)
    out = np.zeros((*shape, chance.FIGURES), "f4")
    return shape, (given, inputs.images(rng, height, width), out)


def judge_squares(rng, height, width):
    y, x = SPACING * np.indices((height // SPACING + 2, width // SPACING + 2))
    cubics = np.zeros((2, *y.shape, 3, 4), "f4")
    cubics[..., 0, 0], cubics[..., 1, 0] = 0.9 * x + 0.3 * y, 0.9 * y - 0.3 * x
    cubics[..., :2, 1] = rng.normal(0, 15, (2, 1, 1, 2))
    shape = _squares(height, width)
    return shape, (*_judged(rng, height, width), cubics, 50.0, np.zeros(shape, "u1"))


def drop_chance_matches(rng, height, width):
    offsets, figures = _judged(rng, height, width)
    kept = rng.integers(0, 4, _squares(height, width), "u1")
    return offsets.shape, (offsets, figures, kept, np.zeros_like(offsets))


def fill_sources(rng, height, width):
    heights = inputs.with_holes(rng, rng.random((1, height, width)), 0.7)
    return heights.shape, (heights, 2, np.zeros_like(heights))


def restore_islands(rng, height, width):
    heights, filled = (inputs.offset_map(rng, height, width, 1) for _ in range(2))
    return heights.shape, (heights, filled)


def drop_pit_sources(rng, height, width):
    heights = inputs.with_holes(rng, rng.exponential(4, (1, height, width)), 0.5)
    heights[rng.random(heights.shape) < 0.03] -= 5
    return heights.shape, (heights, 1, 0.25, inputs.with_holes(rng, heights.copy(), 0.1))

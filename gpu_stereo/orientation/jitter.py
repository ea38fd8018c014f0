"""What the y-parallax of sparse matches shows beyond a shift: a trend, and waves along the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_stereo.geometry.cameras.base import Floats

NEIGHBOURS = 4
MIN_MATCHES = 16
MIN_WAVE_PX, MIN_EXPLAINED = 0.35, 0.6
"""Waves count from this RMS, if neighbours in the rows predict this share of a match's error."""
KNOT_ROWS, SAMPLE_ROWS = 16, 2
_STIFFNESSES = 10.0 ** np.arange(-1, 6)
_NOISE_PX = 0.25


class RowParallax(NamedTuple):
    """A pair's matches: their `rows` in its two `views`, as (matches, 2), and their y-parallax.

    `gains` is the y-parallax that one pixel of shift makes in each view.
    """

    views: tuple[int, int]
    rows: Floats
    errors: Floats
    gains: tuple[float, float]


class RowShifts(NamedTuple):
    rows: Floats
    shifts: Floats


def fit_plane(places: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A robust plane's slopes by x and y, and the residuals. `places` is (n, 2), in pixels."""
    design = np.column_stack([np.ones(len(values)), (places - places.mean(axis=0)) / 1000])
    plane = np.array([np.median(values), 0, 0])
    for _ in range(8):
        residuals = values - design @ plane
        scale = max(2 * float(np.median(np.abs(residuals))), _NOISE_PX)
        weighted = design.T / (1 + (residuals / scale) ** 2)
        plane = np.linalg.solve(weighted @ design + np.diag([0, 0.01, 0.01]), weighted @ values)
    return plane[1:] / 1000, values - design @ plane


def wave_size(places: Floats, errors: Floats) -> float:
    """The RMS of what the errors share along the rows of an image, beyond a plane; or else 0.

    Jitter moves a whole row. False matches, cars and drifting cloud agree only with those beside
    them, so each match is compared with the nearest in rows that are far from it in columns.
    """
    if len(errors) < MIN_MATCHES:
        return 0.0
    residuals = fit_plane(places, errors)[1]
    dx, dy = (np.abs(axis[:, None] - axis) for axis in places.T)
    dy[dx <= min(np.ptp(places[:, 0]) / 8, 64)] = np.inf
    nearest = np.argpartition(dy, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
    predicted = np.median(residuals[nearest], axis=1)
    size, left = (np.percentile(np.abs(v), 68) for v in (residuals, residuals - predicted))
    wave = np.sqrt(max(size**2 - left**2, 0))
    return float(wave) if wave > MIN_WAVE_PX and wave**2 > MIN_EXPLAINED * size**2 else 0.0


def fit_row_shifts(pairs: Sequence[RowParallax], heights: Sequence[int]) -> list[RowShifts]:
    """For images of `heights` rows, the smooth shifts that explain the pairs' y-parallax.

    They are cubic splines, as stiff as cross-validation allows. Relief moves a point to other rows
    in each view, which tells whose jitter it is; as few images as possible are blamed. Every image
    but the first may also move as a whole, as its pointing may have been fixed on a crest.
    """
    from scipy import sparse
    from scipy.interpolate import BSpline
    from scipy.sparse.linalg import spsolve

    knots = [KNOT_ROWS * np.arange(-3.0, height // KNOT_ROWS + 5) for height in heights]
    sizes = [len(each) - 4 for each in knots]

    def basis(view: int, rows: Floats) -> sparse.csr_array:
        return BSpline.design_matrix(rows.clip(0, heights[view]), knots[view], 3)

    blocks = []
    for pair in pairs:
        count, constants = len(pair.errors), np.zeros(len(sizes))
        constants[list(pair.views)] = pair.gains
        row = [sparse.csr_array((count, size)) for size in sizes]
        for side, view in enumerate(pair.views):
            row[view] = pair.gains[side] * basis(view, pair.rows[:, side])
        blocks.append([*row, sparse.csr_array(np.tile(constants[1:], (count, 1)))])
    design = sparse.block_array(blocks, format="csr")
    errors = np.concatenate([pair.errors for pair in pairs])
    thirds = [
        sparse.diags_array([-1.0, 3, -3, 1], offsets=range(4), shape=(size - 3, size))
        for size in sizes
    ]
    # The small ridge brings a shift back to zero over rows without matches.
    penalties = [
        third.T @ third + 1e-5 * sparse.eye_array(third.shape[1], format="csr") for third in thirds
    ]
    starts = np.cumsum([0, *sizes])

    def solve(weights: Floats, stiffness: Floats) -> Floats:
        parts = [k * penalty for k, penalty in zip(stiffness, penalties, strict=True)]
        prior = sparse.block_diag([*parts, 1e-6 * sparse.eye_array(len(sizes) - 1)])
        weighted = design.T @ sparse.diags_array(weights)
        return spsolve((weighted @ design + prior).tocsc(), weighted @ errors)

    def held_out(weights: Floats, stiffness: Floats) -> float:
        folds, misses = np.arange(len(errors)) % 3, np.empty(len(errors))
        for fold in range(3):
            fitted = design @ solve(weights * (folds != fold), stiffness)
            misses[folds == fold] = (errors - fitted)[folds == fold]
        return float(np.log1p((misses / _NOISE_PX) ** 2).mean())

    def robust(stiffness: Floats) -> tuple[Floats, Floats]:
        weights = np.ones(len(errors))
        for scale in _NOISE_PX * np.array([16, 8, 4, 2, 2]):
            solution = solve(weights, stiffness)
            weights = 1 / (1 + ((errors - design @ solution) / scale) ** 2)
        return solution, weights

    stiffness = np.ones(len(sizes))
    weights = robust(stiffness)[1]
    # Each image in turn gets the stiffness that predicts best, starting from each as the culprit.
    trials = [
        np.where(np.arange(len(sizes)) == view, k, _STIFFNESSES[-1] * 1e3)
        for view in range(len(sizes))
        for k in _STIFFNESSES
    ]
    scores = [held_out(weights, trial) for trial in trials]
    stiffness, best = trials[np.argmin(scores)], min(scores)
    for view in np.argsort(stiffness)[1:]:
        for k in _STIFFNESSES[::-1]:
            trial = np.where(np.arange(len(sizes)) == view, k, stiffness)
            if (score := held_out(weights, trial)) < 0.9 * best:
                stiffness, best = trial, score
    solution, found = robust(stiffness)[0], []
    for view, height in enumerate(heights):
        rows = np.arange(0.0, height + SAMPLE_ROWS, SAMPLE_ROWS)
        seen = [pair.rows[:, pair.views.index(view)] for pair in pairs if view in pair.views]
        # Beyond the matches, a spline would swing out.
        ends = np.percentile(np.hstack(seen or [rows]), (0, 100)) + 2 * KNOT_ROWS * np.array(
            [-1, 1]
        )
        shifts = basis(view, rows.clip(*ends)) @ solution[starts[view] : starts[view + 1]]
        constant = solution[starts[-1] + view - 1] if view else 0.0
        found.append(RowShifts(rows, shifts * (stiffness[view] <= _STIFFNESSES[-1]) + constant))
    return found

"""Filters that take the commonest value among 5 x 5 pixels, `step` apart."""

import numpy as np

from gpu_stereo.backends.numpy.neighbours import around
from gpu_stereo.backends.pixel.modes import CANDIDATES, LEAST_LIKENESS, MAJORITY

_PLACES = [(j, i) for j in range(-2, 3) for i in range(-2, 3)]
_NEARNESS = np.array([9 - i * i - j * j for j, i in _PLACES], np.float32).reshape(25, 1, 1, 1)


def terrace(
    heights: np.ndarray, step: int, tolerance: float, reach: float, out: np.ndarray
) -> None:
    taps = np.stack(list(around(heights, 2, step, repeat_edge=True)))
    wide = list(around(heights, 2, 2 * step, repeat_edge=True))
    across, down = _slope(wide[10:15]), _slope(wide[2::5])
    tilts = np.stack([across * i + down * j for j, i in _PLACES])
    values = np.where(np.abs(taps - tilts - heights) < reach, taps - tilts, np.nan)
    out[:] = _mode(heights, values, taps, tilts, _NEARNESS, tolerance, 0.0)


def extend(
    field: np.ndarray,
    images: np.ndarray,
    step: int,
    fade: float,
    tolerance: float,
    least: float,
    out: np.ndarray,
) -> None:
    taps, looks = (np.stack(list(around(a, 2, step, repeat_edge=True))) for a in (field, images))
    weights = _NEARNESS * np.fmax(1 - np.abs(looks - images) * fade, LEAST_LIKENESS)
    values = np.where(np.isnan(field) & ~np.isnan(images), taps, np.nan)
    out[:] = _mode(field, values, taps, 0.0, weights, tolerance, least)


def _slope(line: list[np.ndarray]) -> np.ndarray:
    rises = np.nan_to_num(np.diff(line, axis=0))
    return (np.maximum(rises.min(axis=0), 0) + np.minimum(rises.max(axis=0), 0)) / 2


def _mode(
    field: np.ndarray,
    values: np.ndarray,
    taps: np.ndarray,
    tilts: np.ndarray | float,
    weights: np.ndarray,
    tolerance: float,
    least: float,
) -> np.ndarray:
    """`values` is what each tap proposes, or NaN."""
    best = np.full_like(field, least)
    for place in CANDIDATES:
        value = values[_PLACES.index(place)]
        apart = taps - (value + tilts)
        votes = np.fmax(weights * (1 - apart * apart * (1 / (tolerance * tolerance))), 0)
        support, moment = sum(votes), sum(votes * np.nan_to_num(apart))
        wins = (best < MAJORITY) & (support / sum(weights) > best)
        best = np.where(wins, support / sum(weights), best)
        field = np.where(wins, value + moment / support, field)
    return field

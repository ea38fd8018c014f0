"""One result from two: of two matchers, or of both directions of a pair."""

import numpy as np


def one_view(field: np.ndarray, kept: int, out: np.ndarray) -> None:
    out[:] = np.nan
    out[kept] = field[kept]


def reconcile(
    heights: np.ndarray,
    errors: np.ndarray,
    other_heights: np.ndarray,
    other_errors: np.ndarray,
    guesses: np.ndarray,
    tolerance: float,
) -> None:
    first, second = np.stack([heights, errors]), np.stack([other_heights, other_errors])
    surer = np.where(np.isnan(heights) | (other_errors < errors), second, first)
    agree = np.abs(heights - other_heights) <= tolerance
    heights[:], errors[:] = np.where(agree, (first + second) / 2, surer)
    np.copyto(heights, guesses, where=np.isnan(heights))


def confirm(
    first: np.ndarray,
    second: np.ndarray,
    first_large: np.ndarray,
    second_large: np.ndarray,
    tolerance: float,
    out: np.ndarray,
) -> None:
    alone = np.isnan(first_large) != np.isnan(second_large)
    large = np.where(alone, np.fmax(first_large, second_large), np.nan)
    out[:] = np.where(np.abs(first - second) <= tolerance, (first + second) / 2, large)

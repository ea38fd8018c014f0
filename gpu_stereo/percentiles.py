"""Percentiles by sorting, which NumPy vectorises. Its own functions take several times as long."""

from typing import Any

import numpy as np


def percentile(values: np.ndarray, percent: float) -> Any:
    """As `np.percentile` along the last axis, which must have values and no NaN."""
    return percentiles(values, percent)[0]


def percentiles(values: np.ndarray, *percents: float) -> list[Any]:
    ordered, last, found = np.sort(values), values.shape[-1] - 1, []
    for percent in percents:
        below, share = divmod(percent * last / 100, 1)
        low, high = (ordered[..., min(int(below) + k, last)] for k in (0, 1))
        found.append(low + share * (high - low))
    return found

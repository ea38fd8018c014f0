"""Lattices: smooth geometry is computed at their nodes, and backends interpolate it per pixel."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

SPACING = 64
"""Pixels or cells between the nodes of a lattice."""
_POINTS = chebyshev.chebpts1(6)
_ACROSS, _DOWN = np.meshgrid((_POINTS + 1) / 2, (_POINTS + 1) / 2)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


def node_count(size: int, spacing: int = SPACING) -> int:
    """Enough nodes to reach past the last of `size` pixels."""
    return (size - 1) // spacing + 2


def on_lattice(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    shape: tuple[int, int],
    tolerance: float,
    spacing: int = SPACING,
) -> np.ndarray:
    """`function(x, y)` at the nodes over an image of `shape`, as (node row, node column, ...).

    If a polynomial through a few points follows it within `tolerance`, only those are computed.
    """
    rows, columns = (node_count(size, spacing) for size in shape)
    if min(rows, columns) > len(_POINTS):
        samples = function(_ACROSS * ((columns - 1) * spacing), _DOWN * ((rows - 1) * spacing))
        series = _along_both(_TO_SERIES, _TO_SERIES, samples)
        if np.abs(series[-1]).max() + np.abs(series[:, -1]).max() < tolerance:
            return _along_both(_at_nodes(rows), _at_nodes(columns), series)
    return function(
        *np.meshgrid(
            spacing * np.arange(columns, dtype=float), spacing * np.arange(rows, dtype=float)
        )
    )


@cache
def _at_nodes(count: int) -> np.ndarray:
    return chebyshev.chebvander(np.linspace(-1, 1, count), len(_POINTS) - 1)


def _along_both(down: np.ndarray, across: np.ndarray, values: np.ndarray) -> np.ndarray:
    rows = (down @ values.reshape(len(values), -1)).reshape(len(down), values.shape[1], -1)
    return (across @ rows).reshape(len(down), len(across), *values.shape[2:])

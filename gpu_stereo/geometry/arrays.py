"""The type of the arrays that geometry is computed in."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def as_rows(*values: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
    """The values broadcast and flattened, as the rows of a new array; and their common shape."""
    shape = np.broadcast(*values).shape
    rows = np.empty((len(values), *shape))
    for index, value in enumerate(values):
        rows[index] = value
    return rows.reshape(len(values), -1), shape

"""Running the shared per-pixel stages on the CPU."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gpu_stereo.backends.portable.decorators import signatures
from gpu_stereo.jit import kernel


@cache
def row_kernel(stage: Callable[..., None]) -> Any:
    """`kernel(start, stop, height, width, arguments)` runs those rows of the flattened z and y."""

    def rows(start: int, stop: int, height: int, width: int, arguments: tuple[Any, ...]) -> None:
        for row in range(max(start, 0), stop):
            z, y = divmod(row, height)
            for x in range(width):
                stage(max(z, 0), max(y, 0), x, *arguments)

    # The name keeps each stage's cache files and symbols apart.
    rows.__qualname__ = f"{stage.__name__}_rows"
    return kernel(rows, stage.__module__)


def compile_stage(stage: Callable[..., None]) -> None:
    """For all the types that it declares, by running it on no rows."""
    for kinds in signatures(stage):
        row_kernel(stage)(0, 0, 0, 0, tuple(map(_example, kinds)))


def _example(kind: str) -> Any:
    element, _, dimensions = kind.partition(":")
    if dimensions:
        return np.empty((1,) * int(dimensions), element)
    return 0 if element == "i4" else np.float32(0)

"""What the urban preset does after matching: it merges results, and stands walls upright."""

from collections.abc import Callable
from math import inf

from gpu_stereo.backends.pixel.agreement import confirm, one_view, reconcile
from gpu_stereo.backends.pixel.modes import extend, terrace
from gpu_stereo.backends.protocol import Array, Backend, Median

EXTEND_STEPS_PX = (4, 4, 4)
EXTEND_CONTRAST, EXTEND_TOLERANCE_PX, EXTEND_SHARE = 20.0, 1.5, 0.5
AGREEMENT_PX = 1.0
LARGE_PATCH_PX = 1500
TERRACE_TOLERANCE_M, TERRACE_REACH_M = 1.1, 3.0
"""A greater move would put a whole storey wrong if the mode is, and round off corners."""

Gridding = Callable[[Array], tuple[Array, Array]]
"""From a field of offsets to heights and their errors."""


def confirmed(backend: Backend, first: Array, second: Array) -> Array:
    """Without the small patches that only one of two matchers found.

    A false patch amid a hole does harm far beyond itself, as the hole is filled from it.
    """
    large = [backend.drop_islands(field, LARGE_PATCH_PX) for field in (first, second)]
    field = backend.empty(first.shape, "f4")
    backend.run(confirm, field.shape, first, second, *large, AGREEMENT_PX, field)
    return field


def extended(backend: Backend, field: Array, images: Array) -> Array:
    """With the rims of holes given to the surfaces that they look like."""
    for step in EXTEND_STEPS_PX:
        known, field = field, backend.empty(field.shape, "f4")
        terms = step, 1 / EXTEND_CONTRAST, EXTEND_TOLERANCE_PX, EXTEND_SHARE
        backend.run(extend, field.shape, known, images, *terms, field)
    return field


def both_directions(
    backend: Backend, field: Array, images: Array, gridded: Gridding, metres_per_pixel: float
) -> tuple[Array, Array]:
    """Heights and errors; a height with no error was not measured."""
    guesses, _ = gridded(extended(backend, field, images))
    single = backend.empty(field.shape, "f4")
    layers: list[Array] = []
    for view in (0, 1):
        backend.run(one_view, field.shape, field, view, single)
        layers += gridded(single)
    backend.run(reconcile, guesses.shape, *layers, guesses, AGREEMENT_PX * metres_per_pixel)
    return layers[0], layers[1]


def terraced(backend: Backend, heights: Array, steps_m: tuple[float, ...], cell_m: float) -> Array:
    """Cells too large for a step stay as they are."""
    for step in (round(metres / cell_m) for metres in steps_m if metres >= cell_m):
        before, heights = heights, backend.empty(heights.shape, "f4")
        terms = step, TERRACE_TOLERANCE_M, TERRACE_REACH_M
        backend.run(terrace, heights.shape, before, *terms, heights)
        # Neighbouring cells share no taps, so their modes leave a ragged outline.
        smoothing = Median(max(round(step / 3), 1), inf, blend=TERRACE_TOLERANCE_M / 3)
        heights = backend.median(heights, heights, smoothing)
    return heights

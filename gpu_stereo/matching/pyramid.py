"""Semi-global matching from coarse to fine, on any backend. Only a graph cut waits for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_stereo.backends.pixel.check import cross_check
from gpu_stereo.backends.pixel.pyramid import blank, halve
from gpu_stereo.backends.pixel.rescue import BLOCK, rescue
from gpu_stereo.backends.pixel.windows import full_windows, windows
from gpu_stereo.backends.protocol import Array, Backend, Winners
from gpu_stereo.backends.search import CHUNK, MAX_CHUNKS, Window
from gpu_stereo.matching.descriptors import Descriptors, describe
from gpu_stereo.matching.recipes import Recipe

LEVEL_CHUNKS = (4, 4, 16, MAX_CHUNKS)
"""From full size upwards. Wide windows cost little where there are few pixels."""
COARSE_TOLERANCE = 1.1
COARSE_ISLANDS = 6
WINDOW_SPACING = 2
CUT_LEVEL = 2
"""Of the graph cut. One level finer takes five times as long, and gives no better surface."""

Classify = Callable[[np.ndarray, int], np.ndarray]
"""From both views' offsets in images that many times smaller, to their pixels' surface classes."""


class Matched(NamedTuple):
    """`field` has checked offsets, of the left view or both."""

    field: Array
    winners: Winners


@dataclass(frozen=True)
class Level:
    """Images reduced by 2 ** `index`, with the range of disparities at that size."""

    index: int
    images: Array
    low: int
    high: int
    window: Window


def build_pyramid(
    backend: Backend, images: Array, low: int, high: int, recipe: Recipe, vertical: int = 0
) -> list[Level]:
    """Full size first, up to a level whose window holds the whole range."""
    levels: list[Level] = []
    while True:
        index, (views, height, width) = len(levels), images.shape
        chunks = LEVEL_CHUNKS[min(index, len(LEVEL_CHUNKS) - 1)]
        while chunks < MAX_CHUNKS and 2 * chunks * CHUNK * height * width <= recipe.cell_budget:
            chunks *= 2
        rows = math.ceil(vertical / 2**index) if index < 2 else 0
        # Windows start at whole chunks, and a winner needs a neighbour on each side.
        needed = max(1 << math.ceil(math.log2((high - low + CHUNK + 2) / CHUNK)), 4)
        window = Window(4 if rows else min(chunks, needed), rows)
        levels.append(Level(index, images, low, high, window))
        if needed <= window.chunks and (index >= CUT_LEVEL or not recipe.graph_cut):
            return levels
        finer, images = images, backend.empty((views, -(-height // 2), -(-width // 2)), "f4")
        backend.run(halve, images.shape, finer, images)
        low, high = low // 2, -(-high // 2)


def match_levels(
    backend: Backend, levels: list[Level], recipe: Recipe, classify: Classify | None = None
) -> Matched | None:
    """Both views' checked offsets at the first of `levels`, which are coarse ones."""
    above = None
    for level in reversed(levels):
        winners = _winners(backend, level, above, recipe)
        field = _checked(backend, level, winners, 2, COARSE_TOLERANCE)
        field = backend.drop_islands(field, COARSE_ISLANDS)
        if recipe.graph_cut and level.index == CUT_LEVEL:
            from gpu_stereo.matching.graph_cut import cut

            classes = classify(backend.download(field), 2**CUT_LEVEL) if classify else None
            field = backend.drop_islands(cut(backend, level.images, classes, field), COARSE_ISLANDS)
        above = Matched(field, winners)
    return above


def match_pair(
    backend: Backend,
    images: Array,
    low: int,
    high: int,
    recipe: Recipe,
    vertical: int = 0,
    classify: Classify | None = None,
) -> Matched:
    """Offsets for the disparities from `low` to `high`, NaN where they are not to be trusted."""
    full, *coarse = build_pyramid(backend, images, low, high, recipe, vertical)
    winners = _winners(backend, full, match_levels(backend, coarse, recipe, classify), recipe)
    views = 2 if recipe.both_views else 1
    field = _checked(backend, full, winners, views, recipe.tolerance)
    field = backend.drop_islands(field, recipe.islands)
    if recipe.damping is not None:
        field = backend.subpixel(field, winners.dy, full.images, recipe.damping)
    for median in recipe.polish:
        field = backend.median(field, images, median)
    return Matched(field, winners)


def _winners(backend: Backend, level: Level, above: Matched | None, recipe: Recipe) -> Winners:
    images, window = level.images, level.window
    descriptors = describe(
        backend, images, "census" if level.index and recipe.graph_cut else recipe.cost
    )
    sites = backend.empty(images.shape, "u4")
    if above is None:
        backend.run(full_windows, images.shape, images, level.low, level.high, window.chunks, sites)
    else:
        guides = (
            above.winners.offset,
            above.field,
            _proposals(backend, level, above, descriptors, recipe),
        )
        backend.run(
            windows, above.field.shape, images, *guides, WINDOW_SPACING, window.chunks, sites
        )
    volume = backend.costs(descriptors.words, sites, window, descriptors.gain)
    return backend.aggregate(volume, sites, window, recipe.penalties)


def _proposals(
    backend: Backend, level: Level, above: Matched, descriptors: Descriptors, recipe: Recipe
) -> Array:
    """Offsets of what the level above was too coarse to see. Full size would cost too much."""
    views, height, width = level.images.shape
    if not (recipe.rescue and level.index):
        found = backend.empty((views, 1, 1), "f4")
        backend.run(blank, found.shape, found)
        return found
    census = backend.census(level.images) if descriptors.gain else descriptors.words
    found = backend.empty((views, -(-height // BLOCK), -(-width // BLOCK)), "f4")
    backend.run(
        rescue, found.shape, census, above.field, above.winners.cost, level.low, level.high, found
    )
    return found


def _checked(
    backend: Backend, level: Level, winners: Winners, views: int, tolerance: float
) -> Array:
    field = backend.empty((views, *level.images.shape[1:]), "f4")
    limits = (level.low - 0.5, level.high + 0.5, float(tolerance))
    backend.run(cross_check, field.shape, winners.offset, winners.dy, *limits, field)
    return field

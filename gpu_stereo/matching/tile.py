"""One tile on a backend: resample, match, grid, merge, fill, filter, and estimate the error.

The tile goes to the device once as images, and comes back once as heights.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import NamedTuple

import numpy as np

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.portable.chance import drop_pit_sources, fill_sources, restore_islands
from gpu_stereo.backends.portable.fill import LONE_WEIGHT, fill
from gpu_stereo.backends.portable.merge import merge, stack
from gpu_stereo.backends.portable.uncertainty import (
    FEATURES,
    confidence_features,
    estimate_error,
    spread_errors,
)
from gpu_stereo.backends.protocol import Backend
from gpu_stereo.geometry.grid import Box
from gpu_stereo.geometry.grid_projection import ProjectedCrop
from gpu_stereo.matching.chance import without_chance_matches
from gpu_stereo.matching.epipolar_pair import EpipolarPair
from gpu_stereo.matching.gridding import Heights, grid_offsets
from gpu_stereo.matching.mode_filter import ModeFilterKernel, mode_filter
from gpu_stereo.matching.networks import network
from gpu_stereo.matching.outlines import Matched, OutlineTest, with_tested_outlines
from gpu_stereo.matching.pair_quality import PairQuality
from gpu_stereo.matching.presets import MatchParameters, adapted
from gpu_stereo.matching.sgm import match_pair
from gpu_stereo.matching.urban.both_views import grid_both_views

FILL_REACH_PX = 160
ISLAND_PX = 24
"""Heights that reach no farther than this do not seed the fill."""
PIT_PX = 1.25
"""Nor do those that lie this much disparity below all the ground around them."""
SHADOW_M = 50.0
"""A longer hole is more likely a hillside than ground behind a wall."""
MANY_PAIRS, PAIR_FILL_REACH_PX, FILLED_ERROR_PX = 4, 100, 2.0
"""Where many pairs are merged, their filled holes count too, as poor matches. Ground that a wall
hides from most pairs would else lose to the few whose window spread the roof over it."""
MODE_FILTER_DETAIL = 0.5
"""The mode filter and the outline test fade out up to this detail, beyond which they do harm."""
SMOOTH_CELL_PX = 2.0
"""Larger cells are means of many pixels already, and medians would only blunt them."""

Regrid = Callable[[Backend, EpipolarPair, np.ndarray, Box], np.ndarray]
"""Another way, on the host, from the left image's offsets to the heights of a box of cells."""


class TileInput(NamedTuple):
    """What is uploaded for a tile whose grid has `shape`."""

    pairs: tuple[EpipolarPair, ...]
    shape: tuple[int, int]
    fill_squares: np.ndarray
    """Holes are filled only in the squares of FILL_SQUARE cells for which this is not 0."""
    heights_per_disparity: np.ndarray
    error_network: np.ndarray
    mode_kernel: ModeFilterKernel | None
    outline_test: OutlineTest | None
    parameters: MatchParameters
    regrid: Regrid | None
    height_per_disparity: float
    """The median of the pairs'."""

    @classmethod
    def of(
        cls,
        pairs: tuple[EpipolarPair, ...],
        shape: tuple[int, int],
        fill_squares: np.ndarray,
        parameters: MatchParameters,
        regrid: Regrid | None = None,
    ) -> "TileInput":
        steps = np.array([pair.height_per_disparity for pair in pairs], np.float32)
        kernel = test = None
        if parameters.mode_filter:
            kernel = ModeFilterKernel.of(pairs[0].cell_m, parameters.filter_every_cell)
        if kernel and parameters.outline_node_px:
            test = OutlineTest.of(parameters, pairs[0].cell_px, len(pairs) >= MANY_PAIRS)
        models, step = (network("error"), kernel, test), float(np.median(steps))
        return cls(pairs, shape, fill_squares, steps, *models, parameters, regrid, step)

    @property
    def plane(self) -> tuple[int, int, int]:
        return 1, *self.shape

    @property
    def scales(self) -> tuple[float, float]:
        """The size of a pixel or cell, whichever is larger, and the height of a disparity."""
        return self.pairs[0].gsd * max(self.pairs[0].cell_px, 1.0), self.height_per_disparity


class FilteredHeights(NamedTuple):
    """Heights with their matching errors, and the (row, column, FEATURES) that describe them.

    `agreement` is the mean of the pairs' `PairQuality.agreement`.
    """

    heights: Array
    errors: Array
    features: Array
    agreement: float
    matched: Matched


class Surface(NamedTuple):
    """Heights above the ellipsoid and their expected errors, NaN for none."""

    heights: np.ndarray
    errors: np.ndarray
    measured: np.ndarray

    @classmethod
    def decoded(cls, layers: np.ndarray) -> "Surface":
        """From a backend, where a negative error marks a height that was not measured."""
        heights, signed_errors = layers
        return cls(heights, np.abs(signed_errors), signed_errors > 0)


def filtered_heights(
    backend: Backend, tile: TileInput, on_host: TileInput, crops: Sequence[ProjectedCrop]
) -> FilteredHeights:
    """The final heights of a `tile` that is on the backend, and what their error follows from.

    `crops` has two for each pair.
    """
    intensity, qualities = backend.zeros(tile.plane, "f4"), list[PairQuality]()
    merged, layers = _merged(backend, tile, on_host, intensity, qualities)
    detail = fmean(q.detail(*p.geometry) for q, p in zip(qualities, tile.pairs, strict=True))
    agreement = fmean(q.agreement for q in qualities)
    tile = tile._replace(parameters=adapted(tile.parameters, detail))
    unfiltered = _filled(backend, tile, tile.pairs[0], merged.heights, FILL_REACH_PX, LONE_WEIGHT)
    matched = Matched(tile.pairs, crops, layers, unfiltered)
    features = backend.empty((*tile.shape, FEATURES), "f4")

    def described(heights: Array) -> FilteredHeights:
        given = heights, unfiltered, merged.errors, intensity
        backend.run(confidence_features, tile.plane, *given, *tile.scales, features)
        return FilteredHeights(heights, merged.errors, features, agreement, matched)

    found = described(_median_filtered(backend, tile, unfiltered))
    fading = min(max(2 - 2 * detail / MODE_FILTER_DETAIL, 0), 1)
    if tile.mode_kernel and (fading or tile.parameters.filter_every_cell):
        found = described(_mode_filtered(backend, tile, found, intensity, fading))
        if (test := tile.outline_test) and fading:
            given = found.heights, features, matched
            found = described(with_tested_outlines(backend, *given, test, fading))
    return found


def _mode_filtered(
    backend: Backend, tile: TileInput, found: FilteredHeights, intensity: Array, fading: float
) -> Array:
    assert tile.mode_kernel
    strength = 1.0 if tile.parameters.filter_every_cell else fading
    pair, given = tile.pairs[0], (found.heights, found.features, tile.mode_kernel)
    heights = mode_filter(backend, *given, pair.gsd / tile.height_per_disparity, strength)
    for median in tile.parameters.guided_filters if len(tile.pairs) < MANY_PAIRS else ():
        step = max(round(median.step * fading / max(pair.cell_px, 1)), 1)
        heights = backend.median(heights, intensity, replace(median, step=step))
    return heights


def _merged(
    backend: Backend,
    tile: TileInput,
    on_host: TileInput,
    intensity: Array,
    qualities: list[PairQuality],
) -> tuple[Heights, Array]:
    """Every pair's heights as one, and side by side as `stack` leaves them.

    `intensity` takes the brightness of the matched cells, and `qualities` what each pair was like.
    """
    many, layers = len(tile.pairs) >= MANY_PAIRS, None
    for k, pair in enumerate(tile.pairs):
        (heights, errors), quality = _pair_heights(backend, tile, pair, on_host.pairs[k], intensity)
        qualities.append(quality)
        if many and not tile.parameters.multiview_refinement:  # open country hides no ground
            heights = _filled(backend, tile, pair, heights, PAIR_FILL_REACH_PX, 0.0)
        if layers is None:  # not before the cost volumes of a lone pair are gone
            layers = backend.empty((len(tile.pairs), 2, *tile.shape), "f4")
        fill_error = FILLED_ERROR_PX * pair.height_per_disparity
        backend.run(stack, tile.plane, heights, errors, fill_error, k, layers)
    assert layers is not None
    if len(tile.pairs) > 1:
        terms = tile.heights_per_disparity, tile.parameters.merge_quantile if many else 0.5
        backend.run(merge, tile.plane, layers, *terms, heights, errors)
    return Heights(heights, errors), layers


def _pair_heights(
    backend: Backend, tile: TileInput, pair: EpipolarPair, on_host: EpipolarPair, intensity: Array
) -> tuple[Heights, PairQuality]:
    parameters, images = tile.parameters, pair.resampled(backend)
    (low, high), search = pair.disparities, (pair.vertical, pair.classify, pair.geometry)
    offset_map, winners, quality = match_pair(backend, images, low, high, parameters, *search)
    assert quality
    offset_map = without_chance_matches(backend, offset_map, images, pair.ground)
    gridded = partial(grid_offsets, backend, pair, images, winners.uniqueness, intensity)
    if parameters.both_views:
        found = grid_both_views(backend, offset_map, images, gridded, pair.height_per_disparity)
    else:
        found = gridded(offset_map)
    if parameters.guided_filters:
        gridded(winners.offset)  # holes need their brightness most, and any offset will place it
    if tile.regrid:
        cells = Box(0, 0, tile.shape[1], tile.shape[0])
        other = tile.regrid(backend, on_host, backend.download(offset_map)[0], cells)
        both = np.stack([other[None], backend.download(found.errors)])
        found = Heights(*backend.upload(*np.where(np.isnan(both).any(axis=0), np.nan, both)))
    return found, quality


def _filled(
    backend: Backend,
    tile: TileInput,
    pair: EpipolarPair,
    heights: Array,
    reach_px: int,
    lone_weight: float,
) -> Array:
    sources, filled = (backend.empty(heights.shape, "f4") for _ in range(2))
    radius, depth = math.ceil(ISLAND_PX / pair.cell_px), PIT_PX * pair.height_per_disparity
    backend.run(fill_sources, heights.shape, heights, radius, sources)
    backend.run(drop_pit_sources, heights.shape, heights, -(-radius // 2), depth, sources)
    reach, shadow = math.ceil(reach_px / pair.cell_px), SHADOW_M / pair.cell_m
    terms = reach, 0, lone_weight, shadow, tile.parameters.fill_quantile
    backend.run(fill, heights.shape, sources, tile.fill_squares, *terms, filled)
    backend.run(restore_islands, heights.shape, heights, filled)
    return filled


def _median_filtered(backend: Backend, tile: TileInput, heights: Array) -> Array:
    filters = tile.parameters.height_filters if tile.pairs[0].cell_px <= SMOOTH_CELL_PX else ()
    for median in filters:
        if len(tile.pairs) >= MANY_PAIRS:
            median = replace(median, step=1)
        in_metres = replace(median, blend=median.blend * tile.height_per_disparity)
        heights = backend.median(heights, heights, in_metres)
    return heights


def with_expected_error(backend: Backend, tile: TileInput, found: FilteredHeights) -> Array:
    """Heights and signed errors as (2, row, column); see `Surface.decoded`."""
    nodes = backend.empty((1, -(-tile.shape[0] // 2), -(-tile.shape[1] // 2)), "f4")
    heights, errors, features, agreement, _ = found
    terms = tile.error_network, *tile.scales, agreement
    backend.run(estimate_error, nodes.shape, heights, errors, features, *terms, nodes)
    out, lone = backend.empty((2, *tile.shape), "f4"), FILLED_ERROR_PX * tile.height_per_disparity
    backend.run(spread_errors, tile.plane, heights, errors, nodes, lone, out)
    return out

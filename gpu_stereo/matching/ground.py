"""A tile on a backend: it goes up as images, and comes back as heights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_stereo.backends.pixel.fill import LONE_WEIGHT, fill
from gpu_stereo.backends.pixel.grade import SIGNS, grade, unrest
from gpu_stereo.backends.pixel.gridding import SUMS, cells, splat
from gpu_stereo.backends.pixel.merge import merge, stack
from gpu_stereo.backends.pixel.resample import resample
from gpu_stereo.backends.protocol import Array, Backend
from gpu_stereo.geometry.epipolar import GroundLattice
from gpu_stereo.geometry.grid import Box
from gpu_stereo.matching.networks import network
from gpu_stereo.matching.pyramid import Classify, match_pair
from gpu_stereo.matching.recipes import Recipe

FILL_REACH_PX = 160
SHADOW_M = 50.0
"""A longer hole is more likely a hillside than ground behind a wall."""
MANY_PAIRS, VOTE_REACH_PX, FILLED_VOTE_PX = 4, 100, 2.0
"""Where many pairs vote, filled holes count too, as poor matches. Ground that a wall hides from
most pairs would else lose to the few whose window spread the roof over it."""
LEAST_RADIUS = 0.7
"""Of the tent over which a pixel is spread, in cells."""
LEAST_COVER = 0.15
"""The share of a cell that matched pixels must cover."""
WALL_PX, WALL_SLOPE = 3.0, 8.0
"""Heights in one cell are of two surfaces if they span this disparity, and slope over the tent."""
SMOOTH_CELL_PX = 2.0
"""Larger cells are means of many pixels already, and medians would only blunt them."""


class EpipolarImage(NamedTuple):
    """The arguments of `resample`."""

    pixels: np.ndarray
    lattice: np.ndarray
    spans: np.ndarray
    low: float
    gain: float


@dataclass(frozen=True)
class EpipolarPair:
    """All that a backend needs of a pair; it sees no camera."""

    images: tuple[EpipolarImage, EpipolarImage]
    shape: tuple[int, int]
    disparities: tuple[int, int]
    vertical: int
    ground: GroundLattice
    pixel: float
    """Metres on the ground."""
    cell: float
    """A cell's side in pixels."""
    metres_per_pixel: float
    """Of height, per pixel of disparity."""
    classify: Classify | None = None


Regrid = Callable[[Backend, EpipolarPair, np.ndarray, Box], np.ndarray]
"""Another way, on the host, from the left image's offsets to the heights of a box of cells."""


class Surface(NamedTuple):
    """Heights above the ellipsoid and their expected errors, NaN for none."""

    heights: np.ndarray
    errors: np.ndarray
    measured: np.ndarray


def match_tile(
    backend: Backend,
    pairs: Sequence[EpipolarPair],
    shape: tuple[int, int],
    wanted: np.ndarray,
    recipe: Recipe,
    regrid: Regrid | None = None,
) -> Surface:
    """The surface on a grid of `shape`. Holes are filled in the squares that are `wanted`."""
    scales = np.array([pair.metres_per_pixel for pair in pairs], np.float32)
    arrays = [a for p in pairs for a in (*p.images[0][:3], *p.images[1][:3], p.ground.cubics)]
    cell, pixel, step = pairs[0].cell, pairs[0].pixel, float(np.median(scales))
    if recipe.vote:
        from gpu_stereo.matching import urban

        arrays += urban.voters(cell * pixel)
    wanted, scales, grader, *there = backend.upload(wanted, scales, network("grade"), *arrays)
    plane, many = (1, *shape), len(pairs) >= MANY_PAIRS
    shades = backend.zeros(plane, "f4")
    if len(pairs) == 1:
        heights, errors = _pair_heights(backend, pairs[0], there, shades, recipe, regrid)
    else:
        layers = backend.empty((len(pairs), 2, *shape), "f4")
        for k, pair in enumerate(pairs):
            own = there[7 * k : 7 * k + 7]
            heights, errors = _pair_heights(backend, pair, own, shades, recipe, regrid)
            if many and not recipe.refined:  # open country has no walls to hide ground
                heights = _filled(backend, heights, wanted, pair, recipe, VOTE_REACH_PX, lone=0.0)
            fill_error = FILLED_VOTE_PX * pair.metres_per_pixel
            backend.run(stack, plane, heights, errors, fill_error, k, layers)
        share = recipe.merge_share if many else 0.5
        backend.run(merge, plane, layers, scales, share, heights, errors)

    heights = raw = _filled(backend, heights, wanted, pairs[0], recipe, FILL_REACH_PX)
    finish = recipe.finish[-1:] if many else recipe.finish
    for median in finish if cell <= SMOOTH_CELL_PX else ():
        heights = backend.median(heights, heights, replace(median, blend=median.blend * step))
    signs, out = backend.empty((*shape, SIGNS), "f4"), backend.empty((2, *shape), "f4")
    units = pixel * max(cell, 1.0), step
    backend.run(unrest, plane, heights, raw, errors, shades, *units, signs)
    if recipe.vote:
        who = there[7 * len(pairs) :]
        heights = urban.voted(backend, heights, signs, who, cell * pixel, pixel / step)
        backend.run(unrest, plane, heights, raw, errors, shades, *units, signs)
    backend.run(grade, plane, heights, errors, signs, grader, *units, out)
    graded = backend.download(out)
    return Surface(graded[0], np.abs(graded[1]), graded[1] > 0)


def _filled(
    backend: Backend,
    heights: Array,
    wanted: Array,
    pair: EpipolarPair,
    recipe: Recipe,
    reach_px: int,
    lone: float = LONE_WEIGHT,
) -> Array:
    filled = backend.empty(heights.shape, "f4")
    reach, shadow = math.ceil(reach_px / pair.cell), SHADOW_M / (pair.cell * pair.pixel)
    terms = reach, 0, lone, shadow, recipe.fill_share
    backend.run(fill, heights.shape, heights, wanted, *terms, filled)
    return filled


def _pair_heights(
    backend: Backend,
    pair: EpipolarPair,
    there: Sequence[Array],
    shades: Array,
    recipe: Recipe,
    regrid: Regrid | None,
) -> tuple[Array, Array]:
    """Heights and their errors. `shades` takes the brightness of the ground that the pair sees."""
    images, plane = backend.empty((2, *pair.shape), "f4"), shades.shape
    for view, image in enumerate(pair.images):
        source = (*there[3 * view : 3 * view + 3], image.low, image.gain)
        backend.run(resample, (1, *pair.shape), *source, view, images)
    search = (*pair.disparities, recipe, pair.vertical, pair.classify)
    field, winners = match_pair(backend, images, *search)

    def gridded(field: Array) -> tuple[Array, Array]:
        radius = max(1 / pair.cell, LEAST_RADIUS)
        sums = backend.zeros((*plane[1:], SUMS), "i8")
        ground = there[6], pair.ground.middle, pair.ground.half
        backend.run(splat, field.shape, field, winners.margin, images, *ground, radius, sums)
        heights, errors = backend.empty(plane, "f4"), backend.empty(plane, "f4")
        least = LEAST_COVER * (radius * pair.cell) ** 2
        wall = WALL_PX * pair.metres_per_pixel + WALL_SLOPE * radius * pair.cell * pair.pixel
        backend.run(cells, plane, sums, least, pair.metres_per_pixel, wall, heights, errors, shades)
        return heights, errors

    if recipe.both_views:
        from gpu_stereo.matching.urban import both_directions

        heights, errors = both_directions(backend, field, images, gridded, pair.metres_per_pixel)
    else:
        heights, errors = gridded(field)
    if recipe.vote:
        gridded(winners.offset)  # holes need their brightness most, and any offset will place it
    if regrid:
        other = regrid(backend, pair, backend.download(field)[0], Box(0, 0, plane[2], plane[1]))
        both = np.stack([other[None], backend.download(errors)])
        heights, errors = backend.upload(*np.where(np.isnan(both).any(axis=0), np.nan, both))
    return heights, errors

"""Dropping matches that chance explains, square by square of an epipolar image.

Among hundreds of disparities, noise finds one at which a small island agrees in both views. Such
an island must correlate better the smaller it is. One that stands high above matched ground must
also hide that ground, as a tower would.
"""

import math

import numpy as np
from numpy import float32

from gpu_stereo.backends.arrays import Array, Float32_3D, Float32_4D, Float32_5D, Real, Uint8_3D
from gpu_stereo.backends.portable.decorators import NAN, portable, stage
from gpu_stereo.geometry.epipolar import SPACING

SQUARE, REACH = 8, 4
"""The side of a square in pixels, and the squares on each side of it that support it."""
FIGURES = 5
PIXELS, MATCHES, LEAST, MOST, CORRELATION = range(FIGURES)
"""A square's pixels with data and with a match, its extreme offsets, and how its gradients agree.
"""
CERTAIN, CERTAIN_PX = 0.9, 400.0
"""Chance never gives this correlation. Over more pixels, what it gives falls as their root."""
NOISE, PATCHY = 0.5, 0.6
"""Choosing the best disparity makes noise correlate this well, over this share of the pixels."""
DENSE = 0.35
"""With this share of the surroundings matched, a blank roof may rest on its edges."""
WIDE, ENCLOSED = 3, 0.08
"""So may a yard among houses, if that share of an area so many times wider is level with it."""
WELL, WELL_SHARE = 0.65, 0.1
"""What looks like noise stays only if this share of the wider area correlates this well."""
SAME_PX, APART_PX, ISLAND_PX = 3.0, 24.0, 600.0
"""Offsets of one surface, of two far apart, and the most matches that an island has."""
PIT_CORRELATION, DEEP_PX = 0.5, 200.0
"""A pit needs this correlation, which grows to CERTAIN at that depth."""
SHADOW_SAMPLES, SEEN_SHARE, SEEN_CORRELATION = 16, 0.35, 0.5
"""An island floats if this share of the ground that it should hide is matched this well."""
SOURCE_SAMPLES = 3
"""A height seeds the fill if this many of 16 cells on two rings around it have heights too."""
PIT_RINGS, PIT_LEVEL, PIT_ABOVE = 8, 5, 16
"""Of the 16 cells on each of these rings, a pit has fewer than so many as low as itself, and
so many higher."""
OUTLET_SAMPLES = 32
"""On each side of the second ring. A valley's floor or a street crosses it, between the 16."""


@stage
def square_figures(
    view: int, j: int, i: int, offset_map: Float32_3D, images: Float32_3D, out: Float32_4D
) -> None:
    """`out` is (view, square row, square column, FIGURES)."""
    _, height, width = images.shape
    zero, one = float32(0), float32(1)
    pixels = matches = both = own = other = zero
    least, most = float32(np.inf), float32(-np.inf)
    for y in range(SQUARE * j, min(SQUARE * (j + 1), height)):
        for x in range(SQUARE * i, min(SQUARE * (i + 1), width)):
            offset = offset_map[view, y, x]
            if images[view, y, x] == images[view, y, x]:
                pixels += one
            if offset != offset:
                continue
            matches, least, most = matches + one, min(least, offset), max(most, offset)
            u = x + np.int32(math.floor(offset + float32(0.5)))
            if (x + y) & 1 and 0 < y < height - 1 and 0 < x < width - 1 and 0 < u < width - 1:
                a = images[view, y, x + 1] - images[view, y, x - 1]
                b = images[view, y + 1, x] - images[view, y - 1, x]
                c = images[1 - view, y, u + 1] - images[1 - view, y, u - 1]
                d = images[1 - view, y + 1, u] - images[1 - view, y - 1, u]
                product = a * c + b * d
                if product == product:
                    both, own, other = both + product, own + a * a + b * b, other + c * c + d * d
    out[view, j, i, PIXELS], out[view, j, i, MATCHES] = pixels, matches
    out[view, j, i, LEAST], out[view, j, i, MOST] = least, most
    out[view, j, i, CORRELATION] = both / math.sqrt(own * other + float32(1e-6))


@portable
def _plumb_line(cubics: Array, view: int, y: int, x: int, half: Real) -> tuple[Real, Real]:
    """The pixels (x, y) by which a point on a vertical line moves, for each pixel of offset."""
    j, i = y // SPACING, x // SPACING
    column, row = cubics[view, j, i, 0, 0], cubics[view, j, i, 1, 0]
    a, b = cubics[view, j, i + 1, 0, 0] - column, cubics[view, j + 1, i, 0, 0] - column
    c, d = cubics[view, j, i + 1, 1, 0] - row, cubics[view, j + 1, i, 1, 0] - row
    across, down = cubics[view, j, i, 0, 1], cubics[view, j, i, 1, 1]
    scale = float32(SPACING) / (half * (a * d - b * c))
    return (b * down - d * across) * scale, (c * across - a * down) * scale


@portable
def _floats(
    place: tuple[int, int, int],
    offset_map: Array,
    figures: Array,
    plumb: tuple[Real, Real],
    top: Real,
    ground: Real,
) -> bool:
    """Whether the ground is matched where a tower under the offset `top` hides it from a view."""
    view, y, x = place
    _, height, width = offset_map.shape
    fall, up = ground - top, float32(1 if view else -1)
    inside = seen = 0
    for k in range(SHADOW_SAMPLES):
        share = float32(k + 1) / float32(SHADOW_SAMPLES + 2)
        row = float32(y) + share * fall * plumb[1]
        for other in range(2):
            column = float32(x) + share * fall * plumb[0]
            column -= float32(other) * (float32(1) - share) * fall
            if float32(0) <= row < float32(height) and float32(0) <= column < float32(width):
                v, u = np.int32(row), np.int32(column)
                j, i = v // SQUARE, u // SQUARE
                under = up * (top + share * fall - offset_map[view, v, u]) > float32(SAME_PX)
                inside += figures[view, j, i, PIXELS] > float32(0)
                seen += under and figures[view, j, i, CORRELATION] > float32(SEEN_CORRELATION)
    return bool(float32(seen) > float32(SEEN_SHARE) * float32(inside))


@portable
def _wide_shares(figures: Array, view: int, j: int, i: int, own: Real) -> tuple[Real, Real]:
    """The shares of the wider surroundings that are matched near `own`, and matched well."""
    _, rows, columns, _ = figures.shape
    pixels = level = well = float32(0)
    for v in range(j - WIDE * REACH, j + WIDE * REACH + 1, WIDE):
        for u in range(i - WIDE * REACH, i + WIDE * REACH + 1, WIDE):
            if 0 <= v < rows and 0 <= u < columns:
                pixels += figures[view, v, u, PIXELS]
                if abs(figures[view, v, u, LEAST] - own) <= float32(APART_PX):
                    level += figures[view, v, u, MATCHES]
                if figures[view, v, u, CORRELATION] > float32(WELL):
                    well += figures[view, v, u, MATCHES]
    return level / pixels, well / pixels


@stage
def judge_squares(
    view: int,
    j: int,
    i: int,
    offset_map: Float32_3D,
    figures: Float32_4D,
    cubics: Float32_5D,
    half: Real,
    kept: Uint8_3D,
) -> None:
    """`kept` has bit 0 set if a square's least offset beats chance, and bit 1 if its most does."""
    _, rows, columns, _ = figures.shape
    zero, verdict = float32(0), 0
    for end in range(2):
        own = figures[view, j, i, LEAST + end]
        if not figures[view, j, i, MATCHES]:
            break
        if end and own - figures[view, j, i, LEAST] < float32(APART_PX):
            verdict *= 3
            break
        pixels = matches = same = agreement = near = elsewhere = zero
        for v in range(max(j - REACH, 0), min(j + REACH + 1, rows)):
            for u in range(max(i - REACH, 0), min(i + REACH + 1, columns)):
                count, least = figures[view, v, u, MATCHES], figures[view, v, u, LEAST]
                pixels, matches = pixels + figures[view, v, u, PIXELS], matches + count
                apart = min(abs(least - own), abs(figures[view, v, u, MOST] - own))
                if apart <= float32(SAME_PX) + float32(abs(v - j) + abs(u - i)):
                    same += count
                    agreement += count * figures[view, v, u, CORRELATION]
                if apart <= float32(APART_PX):
                    near += count
                elif count:
                    elsewhere += count * least
        correlation, sound = agreement / same, True
        level: Real = float32(1)
        well: Real = float32(1)
        if matches < float32(PATCHY) * pixels:
            level, well = _wide_shares(figures, view, j, i, own)
        if well < float32(WELL_SHARE) and correlation < float32(NOISE):
            sound = False
        elif level < float32(ENCLOSED) and matches < float32(DENSE) * pixels:
            chance = math.sqrt(min(float32(CERTAIN_PX) / same, float32(1)))
            sound = bool(correlation > float32(CERTAIN) * float32(chance))
        elif near < min(float32(ISLAND_PX), matches - near) and correlation < float32(CERTAIN):
            ground = elsewhere / (matches - near)
            rise = own - ground if view else ground - own
            if rise > zero:
                place = view, SQUARE * j + SQUARE // 2, SQUARE * i + SQUARE // 2
                plumb = _plumb_line(cubics, view, SQUARE * j, SQUARE * i, half)
                sound = not _floats(place, offset_map, figures, plumb, own, ground)
            else:
                depth = float32(CERTAIN - PIT_CORRELATION) * rise / float32(-DEEP_PX)
                sound = bool(correlation > float32(PIT_CORRELATION) + depth)
        verdict += int(sound) << end
    kept[view, j, i] = verdict


@stage
def drop_chance_matches(
    view: int,
    y: int,
    x: int,
    offset_map: Float32_3D,
    figures: Float32_4D,
    kept: Uint8_3D,
    out: Float32_3D,
) -> None:
    """An offset shares the verdict on the nearer of its square's two extremes."""
    offset, j, i = offset_map[view, y, x], y // SQUARE, x // SQUARE
    upper = offset - figures[view, j, i, LEAST] > figures[view, j, i, MOST] - offset
    out[view, y, x] = offset if kept[view, j, i] & (2 if upper else 1) else NAN


@stage
def fill_sources(z: int, y: int, x: int, heights: Float32_3D, radius: int, out: Float32_3D) -> None:
    """The heights without their small islands, which say nothing of the ground far around."""
    _, rows, columns = heights.shape
    out[0, y, x], found = NAN, 0
    if heights[0, y, x] != heights[0, y, x]:
        return
    for ring in range(1, 3):
        for j in range(-1, 2):
            for i in range(-1, 2):
                v, u = y + j * ring * radius, x + i * ring * radius
                if (i or j) and 0 <= v < rows and 0 <= u < columns:
                    found += heights[0, v, u] == heights[0, v, u]
                    if found == SOURCE_SAMPLES:
                        out[0, y, x] = heights[0, y, x]
                        return


@stage
def drop_pit_sources(
    z: int, y: int, x: int, heights: Float32_3D, stride: int, depth: Real, sources: Float32_3D
) -> None:
    """Takes from `sources` what lies `depth` below the ground far around.

    Rows of parked cars match one car off, and the fill would spread that pit over their shadow.
    """
    (_, rows, columns), rim = heights.shape, sources[0, y, x] + depth
    if rim != rim:
        return
    level = above = 0
    for ring in range(1, PIT_RINGS + 1):
        for j in range(-2, 3):
            for i in range(-2, 3, 1 if abs(j) == 2 else 4):
                v, u = y + j * ring * stride, x + i * ring * stride
                if 0 <= v < rows and 0 <= u < columns:
                    height = heights[0, np.uint32(v), np.uint32(u)]
                    level, above = level + (height < rim), above + (height >= rim)
            if level >= PIT_LEVEL:
                return
    outlets, reach = 0, 4 * stride
    for k in range(OUTLET_SAMPLES):
        along = 2 * reach * k // OUTLET_SAMPLES - reach
        for j, i in ((-reach, along), (along, reach), (reach, -along), (-along, -reach)):
            if 0 <= y + j < rows and 0 <= x + i < columns:
                outlets += heights[0, np.uint32(y + j), np.uint32(x + i)] < rim
    if above >= PIT_ABOVE and outlets < 2:
        sources[0, y, x] = NAN


@stage
def restore_islands(z: int, y: int, x: int, heights: Float32_3D, filled: Float32_3D) -> None:
    if heights[0, y, x] == heights[0, y, x]:
        filled[0, y, x] = heights[0, y, x]

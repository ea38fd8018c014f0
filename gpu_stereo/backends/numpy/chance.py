"""Dropping matches that chance explains, and keeping small islands out of the fill."""

from itertools import product

import numpy as np

from gpu_stereo.backends.numpy.neighbours import at
from gpu_stereo.backends.portable import chance as terms
from gpu_stereo.backends.portable.chance import CORRELATION, LEAST, MATCHES, MOST, PIXELS, SQUARE
from gpu_stereo.geometry.epipolar import SPACING


def _squares(values: np.ndarray) -> np.ndarray:
    """As (square row, square column, pixel), with NaN beyond the image."""
    ends = [(0, -size % SQUARE) for size in values.shape]
    padded = np.pad(values.astype(np.float32), ends, constant_values=np.nan)
    rows, columns = (size // SQUARE for size in padded.shape)
    return padded.reshape(rows, SQUARE, columns, SQUARE).swapaxes(1, 2).reshape(rows, columns, -1)


def _gradients(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.stack(
        [at(image, y + j, x + i) - at(image, y - j, x - i) for j, i in ((0, 1), (1, 0))]
    )


def square_figures(offset_map: np.ndarray, images: np.ndarray, out: np.ndarray) -> None:
    y, x = np.mgrid[: images.shape[1], : images.shape[2]]
    for view, offsets in enumerate(offset_map):
        u = x + np.floor(np.nan_to_num(offsets) + np.float32(0.5)).astype(int)
        own, other = _gradients(images[view], y, x), _gradients(images[1 - view], y, u)
        used = ((x + y) % 2 == 1) & np.isfinite(offsets + (own * other).sum(axis=0))
        both, first, second = (
            np.nansum(_squares(np.where(used, (a * b).sum(axis=0), 0)), axis=-1)
            for a, b in ((own, other), (own, own), (other, other))
        )
        squares = _squares(offsets)
        out[view, ..., PIXELS] = np.isfinite(_squares(images[view])).sum(axis=-1)
        out[view, ..., MATCHES] = np.isfinite(squares).sum(axis=-1)
        out[view, ..., LEAST] = np.fmin.reduce(squares, axis=-1, initial=np.inf)
        out[view, ..., MOST] = np.fmax.reduce(squares, axis=-1, initial=-np.inf)
        out[view, ..., CORRELATION] = both / np.sqrt(first * second + 1e-6)


def _floats(
    offsets: np.ndarray,
    figures: np.ndarray,
    plumb: np.ndarray,
    pixel: np.ndarray,
    top: float,
    ground: float,
) -> bool:
    fall = ground - top
    share = np.arange(1, terms.SHADOW_SAMPLES + 1)[:, None] / (terms.SHADOW_SAMPLES + 2)
    x = pixel[1] + share * fall * plumb[0] - np.array([0, 1]) * (1 - share) * fall
    y = np.broadcast_to(pixel[0] + share * fall * plumb[1], x.shape)
    inside = (y >= 0) & (y < offsets.shape[0]) & (x >= 0) & (x < offsets.shape[1])
    v, u = y[inside].astype(int), x[inside].astype(int)
    wall = np.broadcast_to(top + share * fall, x.shape)[inside]
    square = figures[v // SQUARE, u // SQUARE]
    under = np.sign(fall) * (offsets[v, u] - wall) > terms.SAME_PX
    seen = under & (square[:, CORRELATION] > terms.SEEN_CORRELATION)
    return bool(seen.sum() > terms.SEEN_SHARE * np.count_nonzero(square[:, PIXELS]))


def judge_squares(
    offset_map: np.ndarray, figures: np.ndarray, cubics: np.ndarray, half: float, kept: np.ndarray
) -> None:
    j, i = np.mgrid[: figures.shape[1], : figures.shape[2]]
    for view, squares in enumerate(figures):
        own = np.moveaxis(squares[..., [LEAST, MOST]], -1, 0)
        pixels, matches, same, agreement, near, elsewhere = np.zeros((6, *own.shape))
        for v, u in product(range(-terms.REACH, terms.REACH + 1), repeat=2):
            there = [at(squares[..., k], j + v, i + u) for k in range(terms.FIGURES)]
            count = np.nan_to_num(there[MATCHES])
            apart = np.minimum(np.abs(there[LEAST] - own), np.abs(there[MOST] - own))
            alike, close = apart <= terms.SAME_PX + abs(v) + abs(u), apart <= terms.APART_PX
            pixels += np.nan_to_num(there[PIXELS])
            matches += count
            same += alike * count
            agreement += np.where(alike, count * there[CORRELATION], 0)
            near += close * count
            elsewhere += np.where(~close & (count > 0), count * there[LEAST], 0)
        correlation, ground = agreement / same, elsewhere / (matches - near)
        rise = own - ground if view else ground - own
        wide = [
            [np.nan_to_num(at(squares[..., k], j + v, i + u)) for k in range(terms.FIGURES)]
            for v, u in product(terms.WIDE * np.arange(-terms.REACH, terms.REACH + 1), repeat=2)
        ]
        area = sum(s[PIXELS] for s in wide)
        level = sum(s[MATCHES] * (np.abs(s[LEAST] - own) <= terms.APART_PX) for s in wide) / area
        well = sum(s[MATCHES] * (s[CORRELATION] > terms.WELL) for s in wide) / area
        noisy = (matches < terms.PATCHY * pixels) & (correlation < terms.NOISE)
        sparse = (matches < terms.DENSE * pixels) & (level < terms.ENCLOSED)
        chance = terms.CERTAIN * np.sqrt(np.minimum(terms.CERTAIN_PX / same, 1))
        island = (near < np.minimum(terms.ISLAND_PX, matches - near)) & ~sparse
        island &= correlation < terms.CERTAIN
        depth = (terms.CERTAIN - terms.PIT_CORRELATION) * -rise / terms.DEEP_PX
        sound = np.where(sparse, correlation > chance, True)
        sound[island] = (correlation > terms.PIT_CORRELATION + depth)[island]
        for end, row, column in np.argwhere(island & (rise > 0)):
            corner = SQUARE * np.array([row, column])
            nodes = cubics[view, corner[0] // SPACING :, corner[1] // SPACING :, :2]
            steps = np.column_stack([nodes[0, 1, :, 0], nodes[1, 0, :, 0]]) - nodes[0, 0, :, :1]
            plumb = -np.linalg.solve(steps / SPACING, nodes[0, 0, :, 1] / half)
            ends = own[end, row, column], ground[end, row, column]
            floats = _floats(offset_map[view], squares, plumb, corner + SQUARE // 2, *ends)
            sound[end, row, column] = not floats
        sound &= ~(noisy & (well < terms.WELL_SHARE))
        upper = np.where(own[1] - own[0] < terms.APART_PX, sound[0], sound[1])
        kept[view] = (sound[0] + 2 * upper) * (squares[..., MATCHES] > 0)


def drop_chance_matches(
    offset_map: np.ndarray, figures: np.ndarray, kept: np.ndarray, out: np.ndarray
) -> None:
    j, i = np.indices(offset_map.shape[1:]) // SQUARE
    upper = offset_map - figures[:, j, i, LEAST] > figures[:, j, i, MOST] - offset_map
    out[:] = np.where(kept[:, j, i] & (1 + upper), offset_map, np.nan)


def fill_sources(heights: np.ndarray, radius: int, out: np.ndarray) -> None:
    y, x = np.mgrid[: heights.shape[1], : heights.shape[2]]
    found = sum(
        np.isfinite(at(heights[0], y + j * ring * radius, x + i * ring * radius)).astype(int)
        for ring, j, i in product((1, 2), (-1, 0, 1), (-1, 0, 1))
        if i or j
    )
    out[0] = np.where(found >= terms.SOURCE_SAMPLES, heights[0], np.nan)


def drop_pit_sources(heights: np.ndarray, stride: int, depth: float, sources: np.ndarray) -> None:
    y, x = np.mgrid[: heights.shape[1], : heights.shape[2]]
    rim, (level, above) = sources[0] + np.float32(depth), np.zeros((2, *y.shape), int)
    for ring, j, i in product(range(1, terms.PIT_RINGS + 1), range(-2, 3), range(-2, 3)):
        if 2 in (abs(j), abs(i)):
            there = at(heights[0], y + j * ring * stride, x + i * ring * stride)
            level, above = level + (there < rim), above + (there >= rim)
    outlets, reach = np.zeros_like(level), 4 * stride
    for k in range(terms.OUTLET_SAMPLES):
        along = 2 * reach * k // terms.OUTLET_SAMPLES - reach
        for j, i in ((-reach, along), (along, reach), (reach, -along), (-along, -reach)):
            outlets += at(heights[0], y + j, x + i) < rim
    sources[0][(level < terms.PIT_LEVEL) & (above >= terms.PIT_ABOVE) & (outlets < 2)] = np.nan


def restore_islands(heights: np.ndarray, filled: np.ndarray) -> None:
    np.copyto(filled, heights, where=~np.isnan(heights))

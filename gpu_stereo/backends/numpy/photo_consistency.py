"""What a pair's images say about candidate heights."""

import numpy as np

from gpu_stereo.backends.numpy.candidates import clamped, entries
from gpu_stereo.backends.numpy.neighbours import at
from gpu_stereo.backends.numpy.network import softsign
from gpu_stereo.backends.numpy.projection import positions
from gpu_stereo.backends.portable import photo_consistency as terms
from gpu_stereo.backends.portable.candidates import RING
from gpu_stereo.backends.portable.mode_filter import TOLERANCE_M
from gpu_stereo.backends.portable.uncertainty import MATCH_ERROR
from gpu_stereo.geometry.lattice import SPACING


def view_nodes(
    nodes: np.ndarray,
    features: np.ndarray,
    candidates: np.ndarray,
    step: int,
    cubics: np.ndarray,
    halvings: int,
    middle: float,
    half: float,
    out: np.ndarray,
) -> None:
    own, (y, x) = nodes[0], np.nonzero(np.isfinite(candidates[..., 1]))
    column, row = positions(cubics, halvings, (own - middle) / half, step)[:, y, x]
    j, i = (step * y << halvings) // SPACING, (step * x << halvings) // SPACING
    scale, origin = (step << halvings) / SPACING, cubics[j, i, :, 0]
    (a, b), (c, d) = (((cubics[j + k, i + 1 - k, :, 0] - origin) * scale).T for k in (0, 1))
    p, q = cubics[j, i, :, 1].T / half
    ray = np.array([b * p - a * q, c * q - d * p]) / (a * d - b * c)
    rise, reach = 1 / np.sqrt((ray * ray).sum(axis=0) + 1e-6), np.float32(terms.FIRST_NODES)
    matched = np.where(features[..., MATCH_ERROR] < 1, own, np.nan)
    horizon, ceiling = np.full_like(rise, -np.inf), np.full_like(rise, np.inf)
    for _ in range(terms.RAY_STEPS):
        dy, dx = np.floor(reach * rise * ray + 0.5).astype(int)
        horizon = np.fmax(horizon, own[clamped(own, y + dy, x + dx)] - reach * rise)
        ceiling = np.fmin(ceiling, matched[clamped(own, y - dy, x - dx)] + reach * rise)
        reach = reach * terms.GROWTH + terms.LEAST_STRIDE
    out[y, x] = np.column_stack([column, row, a, b, c, d, p, q, horizon, ceiling])


def _patches(
    image: np.ndarray, views: np.ndarray, rises: np.ndarray, taps: np.ndarray
) -> np.ndarray:
    """(tap, entry), sampled bilinearly."""
    dy, dx = taps.T.astype("f4")[..., None, None]
    place, across, down, up = views[:, : terms.HORIZON].T.reshape(4, 2, -1)
    places = np.moveaxis((place + up * rises) + (across * dx + down * dy), 1, 0)
    (i, j), (s, t) = np.floor(places).astype(int), places - np.floor(places)
    top, bottom = (
        at(image, k, i) + (at(image, k, i + 1) - at(image, k, i)) * s for k in (j, j + 1)
    )
    return top + (bottom - top) * t


def add_pair_evidence(
    nodes: np.ndarray,
    candidates: np.ndarray,
    taps: np.ndarray,
    layers: np.ndarray,
    pair: int,
    step: int,
    left_image: np.ndarray,
    left_low: float,
    left_gain: float,
    left_view: np.ndarray,
    right_image: np.ndarray,
    right_low: float,
    right_gain: float,
    right_view: np.ndarray,
    evidence: np.ndarray,
) -> None:
    y, x, k = entries(candidates)
    heights, taps = candidates[y, x, k], np.vstack([(0, 0), taps[: 2 * RING]])
    views, rises = np.array([left_view[y, x], right_view[y, x]]), heights - nodes[0, y, x]
    left = (_patches(left_image, views[0], rises, taps) - left_low) * left_gain
    right = (_patches(right_image, views[1], rises, taps) - right_low) * right_gain
    own, changes = (
        np.array([left[0], right[0]]),
        np.array([left[1:] - left[0], right[1:] - right[0]]),
    )

    around = nodes[0][clamped(nodes[0], y + taps[1:, :1], x + taps[1:, 1:])]
    level = (np.abs(around - heights) < TOLERANCE_M).astype("f4")
    contrast = (terms.CONTRAST + terms.RELATIVE_CONTRAST * np.abs(own))[:, None]
    likeness = 1 / (1 + (changes / contrast) ** 2)
    like, count = (level * likeness).sum(axis=1), level.sum(axis=0) + 0.5
    sees = (1 - (views[..., terms.HORIZON] - heights) / terms.FADE_M).clip(0, 1)
    both, spreads = sees.prod(axis=0), np.sqrt(changes.var(axis=1) + terms.NOISE**2)
    covariance = (changes - changes.mean(axis=1, keepdims=True)).prod(axis=0).mean(axis=0)
    matched, errors = layers[pair, :, step * y, step * x].T
    agrees = np.abs(matched - heights) < TOLERANCE_M
    found = (
        *(both, sees.max(axis=0)),
        softsign((heights - views[..., terms.CEILING].min(axis=0)).clip(min=0), terms.HIDING_M),
        softsign(spreads.sum(axis=0), terms.STRONG),
        *((sees * like).mean(axis=0) / count, like.min(axis=0) / count),
        (sees * like / (likeness.sum(axis=1) + 0.5)).mean(axis=0),
        both * covariance / spreads.prod(axis=0),
        both * softsign(np.abs(own[0] - own[1]), terms.STRONG),
        *(both * (errors > 0) * agrees, both * (errors > 0) * ~agrees),
    )
    evidence[y, x, k] += np.where(np.isnan(covariance), 0, found).T

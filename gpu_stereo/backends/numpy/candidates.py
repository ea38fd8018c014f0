"""Choosing, for each node near a wall, among the heights of the surfaces that meet there."""

from collections.abc import Iterator

import numpy as np

from gpu_stereo.backends.numpy.network import predict, softsign
from gpu_stereo.backends.portable import candidates as terms
from gpu_stereo.backends.portable.candidates import CANDIDATES, RING
from gpu_stereo.backends.portable.mode_filter import STOREY_M, TOLERANCE_M
from gpu_stereo.backends.portable.uncertainty import FILTER_MOVE, INTENSITY, MATCH_ERROR

Entries = tuple[np.ndarray, ...]
"""The rows, columns and numbers of the candidates of all nodes that are not settled."""


def entries(candidates: np.ndarray) -> Entries:
    return np.nonzero(np.isfinite(candidates) & np.isfinite(candidates[..., 1:2]))


def clamped(planes: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return y.clip(0, len(planes) - 1), x.clip(0, planes.shape[1] - 1)


def propose_heights(
    nodes: np.ndarray,
    slopes: np.ndarray,
    features: np.ndarray,
    unfiltered: np.ndarray,
    taps: np.ndarray,
    step: int,
    steep: float,
    candidates: np.ndarray,
    shares: np.ndarray,
) -> None:
    own, (y, x) = nodes[0], np.mgrid[: nodes.shape[1], : nodes.shape[2]]
    candidates[:], shares[:] = np.nan, 0
    candidates[..., 0], shares[..., 0] = own, 1
    count, gentle = np.ones(own.shape, int), np.abs(slopes).sum(axis=-1) <= steep

    def add(heights: np.ndarray, wanted: np.ndarray) -> None:
        least = TOLERANCE_M + terms.APART * np.abs(heights - own)
        apart = np.sum(np.abs(heights[..., None] - candidates) >= least[..., None], axis=-1)
        new = wanted & gentle & (apart == count) & (count < CANDIDATES)
        candidates[y[new], x[new], count[new]] = heights[new]
        count[new] += 1

    add(unfiltered[0, ::step, ::step], features[..., MATCH_ERROR] < 1)
    for (dy, dx), (j, i) in zip(taps[RING:].tolist(), 2 * taps[:RING].tolist(), strict=True):
        there, beyond = own[clamped(own, y + dy, x + dx)], own[clamped(own, y + dy + j, x + dx + i)]
        tilt = slopes[..., 0] * dy + slopes[..., 1] * dx
        add(there - tilt, np.abs(beyond - there) < terms.LEVEL_M)


def neighbours(
    candidates: np.ndarray, slopes: np.ndarray, features: np.ndarray, taps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each is (entry, tap): the flat index of the neighbour's candidate at that height, or -1,
    whether the neighbour was matched there, and how much it looks like the node."""
    y, x, k = (each[:, None] for each in entries(candidates))
    (j, i), (dy, dx) = clamped(candidates, y + taps[:, 0], x + taps[:, 1]), taps.T.astype("f4")
    heights = candidates[y, x, k] + (slopes[y, x, 0] * dy + slopes[y, x, 1] * dx)
    near = np.abs(candidates[j, i] - heights[..., None]) < TOLERANCE_M
    index = np.ravel_multi_index((j, i, near.argmax(axis=-1)), candidates.shape)
    own = features[y, x, INTENSITY]
    contrast = terms.CONTRAST + terms.RELATIVE_CONTRAST * np.abs(own)
    like = 1 / (1 + ((features[j, i, INTENSITY] - own) / contrast) ** 2)
    matched = near[..., 0] & (features[j, i, MATCH_ERROR] < 1)
    return np.where(near.any(axis=-1), index, -1), matched, like


def fixed_inputs(
    candidates: np.ndarray,
    features: np.ndarray,
    matched: np.ndarray,
    evidence: np.ndarray,
    pairs: float,
) -> list[np.ndarray]:
    """The network's inputs that do not depend on the shares. They come last."""
    y, x, k = entries(candidates)
    rise, found = np.abs(candidates[y, x, k] - candidates[y, x, 0]), evidence[y, x, k].T
    return [
        *(each.mean(axis=1, dtype="f4") for each in np.split(matched, [2 * RING], axis=1)),
        *(softsign(rise, TOLERANCE_M), softsign(rise, STOREY_M)),
        *(features[y, x, MATCH_ERROR], features[y, x, FILTER_MOVE], np.full_like(rise, 1 / pairs)),
        *found[: terms.CORRELATION] / pairs,
        *found[terms.CORRELATION :] / (found[terms.SEEN] + 0.5),
    ]


def weigh_candidates(
    candidates: np.ndarray,
    shares: np.ndarray,
    slopes: np.ndarray,
    features: np.ndarray,
    taps: np.ndarray,
    evidence: np.ndarray,
    pairs: float,
    network: np.ndarray,
    out: np.ndarray,
) -> None:
    index, matched, like = neighbours(candidates, slopes, features, taps)
    theirs, own = np.where(index < 0, 0, shares.ravel()[index]), entries(candidates)
    inputs = [
        shares[own],
        *theirs.reshape(-1, 3, RING).mean(axis=2).T,
        (theirs * like)[:, : 2 * RING].mean(axis=1),
        theirs[:, RING:].reshape(-1, 4, RING // 2).mean(axis=1).max(axis=1),
        *fixed_inputs(candidates, features, matched, evidence, pairs),
    ]
    out[:] = shares
    out[own] = predict(network, inputs)
    out[own[:2]] /= out[own[:2]].sum(axis=1, keepdims=True)


def _around_cells(
    candidates: np.ndarray, shares: np.ndarray, shape: tuple[int, ...], step: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each of the four nodes around the cells: its candidates, their shares, and its weight."""
    (top, left), (down, across) = np.divmod(np.indices(shape), step)
    for j, i in np.ndindex(2, 2):
        node = clamped(shares, top + j, left + i)
        weight = (down if j else step - down) * (across if i else step - across) / step**2
        yield candidates[node], shares[node], weight.astype("f4")[..., None]


def follow_candidates(
    heights: np.ndarray,
    candidates: np.ndarray,
    shares: np.ndarray,
    step: int,
    lead: float,
    caution: float,
    out: np.ndarray,
) -> None:
    around = list(_around_cells(candidates, shares, heights.shape[1:], step))
    doubtful = np.isfinite(heights[0]) & np.any([p[..., 0] < 1 for _, p, _ in around], axis=0)
    theirs = np.hstack([each[doubtful] for each, _, _ in around]).T
    weights = np.hstack([(weight * each)[doubtful] for _, each, weight in around]).T

    def support(height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        apart = theirs - height
        votes = np.fmax(weights * (1 - apart * apart * terms.SURFACE_M**-2), 0)
        total, moment = votes.sum(axis=0), np.nansum(votes * apart, axis=0)
        return total, height + moment / np.fmax(total, 1e-30)

    found = heights[0][doubtful]
    best = support(found)[0] + np.float32(lead)
    for height, weight in zip(theirs, weights, strict=True):
        total, mean = support(height)
        wins = (best < 0.5) & (weight > terms.LEAST_WEIGHT) & (total > best)
        best[wins], found[wins] = total[wins], mean[wins]
    out[:] = heights
    own, weights = heights[0][doubtful], weights * np.isfinite(theirs)
    with np.errstate(invalid="ignore"):
        mean = own + np.nansum(weights * (theirs - own), axis=0) / weights.sum(axis=0)
    out[0][doubtful] = np.where(caution * (mean - found) ** 2 > best, mean, found)

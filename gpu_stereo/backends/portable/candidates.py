"""Choosing, for each node near a wall, among the heights of the surfaces that meet there.

`candidates` is (row, column, CANDIDATES), with the node's own height first and NaN for none. A node
with only one is settled. `shares` has their probabilities. `taps` is (tap, 2) of the rows and
columns of three rings of RING neighbours, each in order around its ring.
"""

import numpy as np
from numpy import float32

from gpu_stereo.backends.arrays import Array, Float32_2D, Float32_3D, Float32_4D, Int32_2D, Real
from gpu_stereo.backends.portable.decorators import NAN, portable, stage
from gpu_stereo.backends.portable.mode_filter import STOREY_M, TOLERANCE_M, clamped, tilt
from gpu_stereo.backends.portable.network import predict, softsign
from gpu_stereo.backends.portable.uncertainty import FILTER_MOVE, INTENSITY, MATCH_ERROR

CANDIDATES, RING = 4, 8
EVIDENCE = 11
(
    SEEN, SEEN_ONCE, HIDING, TEXTURE, LIKE, LEAST_LIKE, LIKE_SHARE,
    CORRELATION, DIFFERENCE, VOTES, DISSENT,
) = range(EVIDENCE)  # fmt: skip
"""What photo_consistency.py finds out about a candidate, summed over the pairs."""
APART, LEVEL_M = 0.08, 0.5
"""Candidates differ by TOLERANCE_M and this share of their rise, and their surface is level."""
CONTRAST, RELATIVE_CONTRAST = 0.025, 0.1
SURFACE_M, LEAST_WEIGHT = 1.5, 0.01


@portable
def _node(nodes: Array, y: int, x: int) -> tuple[np.uint32, np.uint32]:
    """Clamped to an array that has its rows and columns first."""
    rows, columns, _ = nodes.shape
    return np.uint32(min(max(y, 0), rows - 1)), np.uint32(min(max(x, 0), columns - 1))


@portable
def _add(candidates: Array, y: int, x: int, count: int, height: Real) -> int:
    """The new count."""
    least = float32(TOLERANCE_M) + float32(APART) * abs(height - candidates[y, x, 0])
    for k in range(count):
        if not abs(height - candidates[y, x, k]) >= least:
            return count
    candidates[y, x, count] = height
    return count + 1


@stage
def propose_heights(
    z: int,
    y: int,
    x: int,
    nodes: Float32_3D,
    slopes: Float32_3D,
    features: Float32_3D,
    unfiltered: Float32_3D,
    taps: Int32_2D,
    step: int,
    steep: Real,
    candidates: Float32_3D,
    shares: Float32_3D,
) -> None:
    """Its own height, the one that was matched there, and those on the two outer rings.

    Slopes of more than `steep` are settled, since what looks like a wall there is rock.
    """
    own, count = nodes[0, y, x], 1
    for k in range(CANDIDATES):
        candidates[y, x, k], shares[y, x, k] = NAN, 0
    candidates[y, x, 0], shares[y, x, 0] = own, 1
    if own != own or abs(slopes[y, x, 0]) + abs(slopes[y, x, 1]) > steep:
        return
    if features[y, x, MATCH_ERROR] < float32(1):
        count = _add(candidates, y, x, count, unfiltered[0, step * y, step * x])
    for tap in range(RING, 3 * RING):
        dy, dx = taps[tap, 0], taps[tap, 1]
        j, i = clamped(nodes, y + dy, x + dx)
        height = nodes[0, j, i] - tilt(slopes, y, x, dy, dx)
        if count < CANDIDATES and abs(height - own) >= float32(TOLERANCE_M):
            v, u = clamped(nodes, y + dy + taps[tap % RING, 0], x + dx + taps[tap % RING, 1])
            if abs(nodes[0, v, u] - nodes[0, j, i]) < float32(LEVEL_M):
                count = _add(candidates, y, x, count, height)


@portable
def _share(around: tuple, y: int, x: int, tap: int, height: Real) -> tuple[Real, Real, Real]:
    """Of a neighbour: the probability that it lies at `height`, whether it was matched there,
    and how much it looks like the node."""
    candidates, shares, slopes, features, taps = around
    dy, dx = taps[tap, 0], taps[tap, 1]
    j, i = _node(candidates, y + dy, x + dx)
    height += tilt(slopes, y, x, dy, dx)
    share = matched = float32(0)
    for k in range(CANDIDATES):
        if abs(candidates[j, i, k] - height) < float32(TOLERANCE_M):
            share = shares[j, i, k]
            matched = float32(k == 0 and features[j, i, MATCH_ERROR] < float32(1))
            break
    own = features[y, x, INTENSITY]
    contrast = float32(CONTRAST) + float32(RELATIVE_CONTRAST) * abs(own)
    unlike = (features[j, i, INTENSITY] - own) / contrast
    return share, matched, float32(1) / (float32(1) + unlike * unlike)


@portable
def _neighbours(around: tuple, y: int, x: int, height: Real) -> tuple:
    """A height's mean share on each ring, among the like neighbours and on its best straight
    line, and the share of the near and of the far neighbours that were matched at it."""
    first = second = third = like = line = near = far = float32(0)
    for diameter in range(RING // 2):
        along = float32(0)
        for tap in range(diameter, RING, RING // 2):
            a, a_matched, a_like = _share(around, y, x, tap, height)
            b, b_matched, b_like = _share(around, y, x, tap + RING, height)
            c, c_matched, _ = _share(around, y, x, tap + 2 * RING, height)
            first, second, third, along = first + a, second + b, third + c, along + (b + c)
            like += a * a_like + b * b_like
            near, far = near + (a_matched + b_matched), far + c_matched
        line = max(line, along)
    one, two = float32(1 / RING), float32(0.5 / RING)
    rings = first * one, second * one, third * one
    return (*rings, like * two, line * float32(0.25), near * two, far * one)


@stage
def weigh_candidates(
    z: int,
    y: int,
    x: int,
    candidates: Float32_3D,
    shares: Float32_3D,
    slopes: Float32_3D,
    features: Float32_3D,
    taps: Int32_2D,
    evidence: Float32_4D,
    pairs: Real,
    network: Float32_2D,
    out: Float32_3D,
) -> None:
    """One round of mean-field inference: new shares, from the evidence and the neighbours' own."""
    for k in range(CANDIDATES):
        out[y, x, k] = shares[y, x, k]
    if candidates[y, x, 1] != candidates[y, x, 1]:
        return
    total, each = float32(0), float32(1) / pairs
    for k in range(CANDIDATES):
        if candidates[y, x, k] != candidates[y, x, k]:
            break
        rise = abs(candidates[y, x, k] - candidates[y, x, 0])
        each_seen = float32(1) / (evidence[y, x, k, SEEN] + float32(0.5))
        inputs = (
            shares[y, x, k],
            *_neighbours((candidates, shares, slopes, features, taps), y, x, candidates[y, x, k]),
            *(softsign(rise, TOLERANCE_M), softsign(rise, STOREY_M)),
            *(features[y, x, MATCH_ERROR], features[y, x, FILTER_MOVE], each),
            *(evidence[y, x, k, SEEN] * each, evidence[y, x, k, SEEN_ONCE] * each),
            *(evidence[y, x, k, HIDING] * each, evidence[y, x, k, TEXTURE] * each),
            *(evidence[y, x, k, LIKE] * each, evidence[y, x, k, LEAST_LIKE] * each),
            evidence[y, x, k, LIKE_SHARE] * each,
            evidence[y, x, k, CORRELATION] * each_seen,
            evidence[y, x, k, DIFFERENCE] * each_seen,
            *(evidence[y, x, k, VOTES] * each_seen, evidence[y, x, k, DISSENT] * each_seen),
        )
        out[y, x, k] = predict(network, inputs)
        total += out[y, x, k]
    for k in range(CANDIDATES):
        out[y, x, k] /= total


@portable
def _corner(shares: Array, y: int, x: int, step: int, corner: int) -> tuple:
    """One of the four nodes around a cell, and its bilinear weight."""
    top, left = np.uint32(y) // np.uint32(step), np.uint32(x) // np.uint32(step)
    down, across = float32(y - step * np.int64(top)), float32(x - step * np.int64(left))
    down, across = (
        down if corner >> 1 else float32(step) - down,
        across if corner & 1 else float32(step) - across,
    )
    j, i = _node(shares, np.int64(top) + (corner >> 1), np.int64(left) + (corner & 1))  # type: ignore[arg-type]
    return j, i, down * across / float32(step * step)


@portable
def _support(
    candidates: Array, shares: Array, y: int, x: int, step: int, height: Real
) -> tuple[Real, Real]:
    """The probability that a cell lies near a height, and the mean of what is near."""
    support = moment = float32(0)
    for corner in range(4):
        j, i, weight = _corner(shares, y, x, step, corner)
        for k in range(CANDIDATES):
            apart = candidates[j, i, k] - height
            if apart != apart:
                break
            vote = weight * shares[j, i, k] * (float32(1) - apart * apart * float32(SURFACE_M**-2))
            if vote > float32(0):
                support, moment = support + vote, moment + vote * apart
    return support, height + moment / support


@stage
def follow_candidates(
    z: int,
    y: int,
    x: int,
    heights: Float32_3D,
    candidates: Float32_3D,
    shares: Float32_3D,
    step: int,
    lead: Real,
    caution: Real,
    out: Float32_3D,
) -> None:
    """A cell keeps its height, unless another is more probable there by more than `lead`.

    At a tall wall, the wrong side is far off. So the cell takes the mean of both sides if
    `caution` times the square error that this saves outweighs the chance of being right.
    """
    own = out[0, y, x] = heights[0, y, x]
    doubtful = False
    for corner in range(4):
        j, i, _ = _corner(shares, y, x, step, corner)
        doubtful |= shares[j, i, 0] < float32(1)
    if own != own or not doubtful:
        return
    best, found = _support(candidates, shares, y, x, step, own)[0] + lead, own
    total = moment = float32(0)
    for corner in range(4):
        j, i, weight = _corner(shares, y, x, step, corner)
        for k in range(CANDIDATES):
            height, share = candidates[j, i, k], weight * shares[j, i, k]
            if height != height:
                break
            total, moment = total + share, moment + share * (height - own)
            if best < float32(0.5) and share > float32(LEAST_WEIGHT):
                support, near = _support(candidates, shares, y, x, step, height)
                if support > best:
                    best, found = support, near
    mean = own + moment / total
    out[0, y, x] = mean if caution * (mean - found) * (mean - found) > best else found

"""Kolmogorov and Zabih's stereo energy with occlusions, lowered by expansion moves.

An *assignment* pairs a left pixel with a right one, and no pixel has two. Each costs its data term,
which is negative for a match better than an occlusion. Where a neighbour lacks the assignment with
the same offset, a penalty is added. The energy treats both views alike, so one solution holds the
offsets in both directions. An offset is x_other - x_own, so the left view's is minus its disparity.
"""

from typing import NamedTuple

import numpy as np

from gpu_stereo.jit import inlined, kernel
from gpu_stereo.matching.max_flow import SINK_TREE, search_trees

OCCLUDED = 1 << 20
"""Stands in for the offset of a pixel that has no assignment."""
_INFINITE = 1 << 24
_SOURCE, _SINK = 0, 1
"""The terminals' nodes. A variable on the source's side leaves its assignment as it is."""
_NEIGHBOURS = ((0, 1), (1, 0), (0, -1), (-1, 0))


class Smoothness(NamedTuple):
    """The penalty is `across_edge` where either image changes by over `contrast`, else `within`."""

    within: int
    across_edge: int
    contrast: float


class Assignments(NamedTuple):
    """`offsets` are both views', and `costs` the data terms of the left view's pixels.

    `nodes` is room for `_build_graph`, and all zero between moves.
    """

    offsets: np.ndarray
    costs: np.ndarray
    nodes: np.ndarray

    @classmethod
    def none(cls, height: int, width: int) -> "Assignments":
        both = 2, height, width
        return cls(np.full(both, OCCLUDED, "i4"), np.zeros(both[1:], "i4"), np.zeros(both, "i4"))


@kernel
def expand(
    state: Assignments,
    offset: int,
    pixels: np.ndarray,
    costs: np.ndarray,
    images: np.ndarray,
    smoothness: Smoothness,
) -> None:
    """Make the best move in which left `pixels` (row, column) take `offset`, at the given `costs`.

    Their assignments, and those of their new partners, may be given up. Each of the pixels and its
    partner must have data in `images`.
    """
    offsets, current_costs, nodes = state
    variables, arcs, used = _build_graph(
        offsets, current_costs, offset, pixels, costs, images, smoothness, nodes
    )
    ends = np.int64(_SOURCE), np.int64(_SINK)
    tree = search_trees(len(variables), *ends, arcs[0][:used], arcs[1][:used], arcs[2][:used])[1]
    # Assignments are given up before the new ones take their places.
    for takes in range(2):
        for node in range(2, len(variables)):
            if variables[node, 0] == takes:
                y, x = variables[node, 1], variables[node, 2]
                nodes[takes, y, x] = 0
                if tree[node] == SINK_TREE and takes:
                    offsets[0, y, x], offsets[1, y, x + offset] = offset, -offset
                    current_costs[y, x] = variables[node, 3]
                elif tree[node] == SINK_TREE:
                    offsets[1, y, x + offsets[0, y, x]] = OCCLUDED
                    offsets[0, y, x] = OCCLUDED


@inlined
def _penalty(
    images: np.ndarray, y: int, x: int, j: int, i: int, offset: int, smoothness: Smoothness
) -> int:
    """The penalty between two left pixels at one offset; 0 if the second cannot take it."""
    _, height, width = images.shape
    if not (0 <= j < height and 0 <= i < width and 0 <= i + offset < width):
        return 0
    left = abs(images[0, y, x] - images[0, j, i])
    right = abs(images[1, y, x + offset] - images[1, j, i + offset])
    if left + right != left + right:
        return 0
    return smoothness.across_edge if max(left, right) > smoothness.contrast else smoothness.within


@inlined
def _arc(arcs: np.ndarray, count: int, tail: int, head: int, capacity: int) -> int:
    arcs[0, count], arcs[1, count], arcs[2, count] = tail, head, capacity
    return count + 1


@kernel
def _build_graph(
    offsets: np.ndarray,
    current_costs: np.ndarray,
    offset: int,
    pixels: np.ndarray,
    costs: np.ndarray,
    images: np.ndarray,
    smoothness: Smoothness,
    nodes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Build the move's graph. Returns its nodes as rows of (takes, y, x, change of the data term),
    rows of its arcs' tails, heads and capacities, and the number of arcs.

    An arc is cut when its tail stays and its head changes. `nodes` gets each left pixel's node for
    giving up its assignment, and its node for taking `offset`.
    """
    count, used = 2, 0
    variables = np.empty((3 * len(pixels) + 2, 4), np.int32)
    arcs = np.empty((3, 17 * len(pixels)), np.int32)
    for k in range(len(pixels)):
        y, x = pixels[k, 0], pixels[k, 1]
        if offsets[0, y, x] == offset:
            continue
        new = nodes[1, y, x] = count
        variables[count] = np.int32(1), y, x, costs[k]
        count += 1
        for conflict in (np.int64(x), x + offset + offsets[1, y, x + offset]):
            if conflict < offsets.shape[2] and offsets[0, y, conflict] != OCCLUDED:
                if not nodes[0, y, conflict]:
                    nodes[0, y, conflict] = count
                    variables[count] = (
                        0,
                        np.int64(y),
                        conflict,
                        -np.int64(current_costs[y, conflict]),
                    )
                    count += 1
                used = _arc(arcs, used, nodes[0, y, conflict], new, _INFINITE)

    for node in range(2, count):
        takes, y, x = variables[node, 0], variables[node, 1], variables[node, 2]
        change = np.int64(variables[node, 3])
        own = offset if takes else offsets[0, y, x]
        for dy, dx in _NEIGHBOURS:
            j, i = y + dy, x + dx
            penalty = _penalty(images, y, x, j, i, own, smoothness)
            if penalty > 0:
                alike = (offsets[0, j, i] == own) != takes
                if alike and nodes[takes, j, i]:
                    used = _arc(arcs, used, node, nodes[takes, j, i], penalty)
                else:
                    change += penalty if alike else -penalty
        if change > 0:
            used = _arc(arcs, used, _SOURCE, node, change)
        elif change < 0:
            used = _arc(arcs, used, node, _SINK, -change)
    return variables[:count], arcs, used

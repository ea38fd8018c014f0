"""Minimum cuts by the maximum-flow algorithm of Boykov and Kolmogorov (IEEE TPAMI 26(9), 2004).

Two search trees grow along unsaturated arcs, one from the source and one from the sink. Where they
touch, flow is sent along the path. The nodes that this cuts off from their tree (the orphans) then
look for new parents. Flows are 64-bit integers; SciPy's maximum flow overflows at 32 bits.
"""

from typing import NamedTuple

import numpy as np

from gpu_stereo.jit import inlined, kernel

_SOURCE_TREE, _FREE, SINK_TREE = 1, 0, -1
_TERMINAL, _ORPHAN = -1, -2  # in place of the arc that leads to a node's parent
_UNREACHABLE = 1 << 30


class MinimumCut(NamedTuple):
    """The value of the maximum flow, and two masks of nodes in its residual graph.

    `source_side` marks the nodes that the source reaches, and `sink_side` those that reach the
    sink. Each is one side of a minimum cut, and is the same whichever maximum flow was found.
    """

    flow: int
    source_side: np.ndarray
    sink_side: np.ndarray


def minimum_cut(
    nodes: int, source: int, sink: int, tails: np.ndarray, heads: np.ndarray, capacities: np.ndarray
) -> MinimumCut:
    """Cut the graph whose arc k runs from `tails[k]` to `heads[k]`, with an integer capacity."""
    tails, heads = np.ascontiguousarray(tails, np.int32), np.ascontiguousarray(heads, np.int32)
    capacities = np.ascontiguousarray(capacities, np.int64)
    flow, tree = search_trees(nodes, source, sink, tails, heads, capacities)
    return MinimumCut(flow, tree == _SOURCE_TREE, tree == SINK_TREE)


@kernel
def search_trees(
    nodes: int, source: int, sink: int, tails: np.ndarray, heads: np.ndarray, capacities: np.ndarray
) -> tuple[int, np.ndarray]:
    """For other kernels: the maximum flow, and the tree that each node ends in."""
    direct, first, head, reverse, capacity, terminal = _residual_graph(
        nodes, source, sink, tails, heads, capacities
    )
    flow, tree = _maximum_flow(first, head, reverse, capacity, terminal)
    tree[source], tree[sink] = _SOURCE_TREE, SINK_TREE
    return direct + flow, tree


@kernel
def _residual_graph(
    nodes: int, source: int, sink: int, tails: np.ndarray, heads: np.ndarray, capacities: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The flow that passes at most one node, and the residual graph that it leaves.

    The arcs that leave node n are `first[n]` to `first[n + 1]`; each has a `reverse` arc.
    `terminal` is a node's capacity from the source or, if negative, to the sink.
    """
    first, terminal = np.zeros(nodes + 2, np.int32), np.zeros(nodes, np.int64)
    inner, flow = np.zeros(len(tails), np.bool_), 0
    for k in range(len(tails)):
        a, b, amount = tails[k], heads[k], capacities[k]
        if amount < 0 or min(a, b) < 0 or max(a, b) >= nodes:
            raise ValueError("an arc has a negative capacity, or an end that is no node")
        if amount == 0 or a == sink or b in (a, np.int32(source)):
            continue
        if a == source and b == sink:
            flow += amount
        elif a == source:
            flow += min(amount, max(-terminal[b], 0))
            terminal[b] += amount
        elif b == sink:
            flow += min(amount, max(terminal[a], 0))
            terminal[a] -= amount
        else:
            inner[k] = True
            first[a + 2] += 1
            first[b + 2] += 1
    # A counting sort: first[n + 1] runs through node n's arcs, and ends at the next node's first.
    for node in range(nodes):
        first[node + 2] += first[node + 1]
    head, reverse = np.empty(first[-1], np.int32), np.empty(first[-1], np.int32)
    capacity = np.empty(first[-1], np.int64)
    for k in range(len(tails)):
        if inner[k]:
            a, b = tails[k], heads[k]
            arc, back = first[a + 1], first[b + 1]
            first[a + 1], first[b + 1] = arc + 1, back + 1
            head[arc], reverse[arc], capacity[arc] = b, back, capacities[k]
            head[back], reverse[back], capacity[back] = a, arc, 0
    return flow, first, head, reverse, capacity, terminal


@inlined
def _push(ring: np.ndarray, end: int, node: int) -> int:
    """Append a node to a circular queue whose length is a power of two; returns the new end."""
    ring[end & (len(ring) - 1)] = node
    return end + 1


@inlined
def _depth(
    node: int, now: int, head: np.ndarray, parent: np.ndarray, depth: np.ndarray, stamp: np.ndarray
) -> int:
    """The number of arcs from a node to its terminal, or _UNREACHABLE below an orphan.

    Depths that were verified since the last augmentation have the stamp `now`.
    """
    steps, above = 0, node
    while stamp[above] != now:
        if parent[above] == _ORPHAN:
            return _UNREACHABLE
        if parent[above] == _TERMINAL:
            stamp[above], depth[above] = now, 1
        else:
            steps, above = steps + 1, head[parent[above]]
    total = steps + depth[above]
    for step in range(steps):
        stamp[node], depth[node] = now, total - step
        node = head[parent[node]]
    return total


@kernel
def _maximum_flow(
    first: np.ndarray,
    head: np.ndarray,
    reverse: np.ndarray,
    capacity: np.ndarray,
    terminal: np.ndarray,
) -> tuple[int, np.ndarray]:
    """Saturate the graph in place. Returns the flow, and the tree that each node ends in."""
    nodes, size = len(terminal), 1
    while size <= nodes:
        size *= 2
    tree, parent = np.zeros(nodes, np.int8), np.full(nodes, _TERMINAL, np.int32)
    depth, stamp = np.ones(nodes, np.int32), np.zeros(nodes, np.int64)
    active, orphans = np.empty(size, np.int32), np.empty(size, np.int32)
    is_active = np.zeros(nodes, np.bool_)
    flow = now = next_active = last_active = next_orphan = last_orphan = 0
    for node in range(nodes):
        if terminal[node]:
            tree[node] = _SOURCE_TREE if terminal[node] > 0 else SINK_TREE
            is_active[node], last_active = True, _push(active, last_active, node)

    while next_active < last_active:
        # Growth: the first active node takes in free neighbours until it meets the other tree.
        node, bridge = active[next_active & (size - 1)], -1
        own = tree[node]
        for arc in range(first[node], first[node + 1] if own != _FREE else 0):
            forward, other = arc if own == _SOURCE_TREE else reverse[arc], head[arc]
            if not capacity[forward]:
                continue
            if tree[other] == -own:
                bridge = forward
                break
            if tree[other] == _FREE and not is_active[other]:
                is_active[other], last_active = True, _push(active, last_active, other)
            if tree[other] == _FREE or (stamp[other] <= stamp[node] and depth[other] > depth[node]):
                tree[other], parent[other] = own, reverse[arc]
                stamp[other], depth[other] = stamp[node], depth[node] + 1
        if bridge < 0:
            is_active[node], next_active = False, next_active + 1
            continue

        # Augmentation: find the path's bottleneck, then send that much along it.
        amount, ends = capacity[bridge], (head[reverse[bridge]], head[bridge])
        for node in ends:
            while parent[node] != _TERMINAL:
                arc = parent[node]
                amount = min(amount, capacity[reverse[arc] if tree[node] == _SOURCE_TREE else arc])
                node = head[arc]
            amount = min(amount, abs(terminal[node]))
        flow, now = flow + amount, now + 1
        capacity[bridge] -= amount
        capacity[reverse[bridge]] += amount
        for node in ends:
            while parent[node] != _TERMINAL:
                arc = parent[node]
                forward = reverse[arc] if tree[node] == _SOURCE_TREE else arc
                capacity[forward] -= amount
                capacity[reverse[forward]] += amount
                if not capacity[forward]:
                    parent[node], last_orphan = _ORPHAN, _push(orphans, last_orphan, node)
                node = head[arc]
            terminal[node] -= tree[node] * amount
            if not terminal[node]:
                parent[node], last_orphan = _ORPHAN, _push(orphans, last_orphan, node)

        # Adoption: each orphan takes the parent nearest to the terminal, or leaves its tree.
        while next_orphan < last_orphan:
            node, next_orphan = orphans[next_orphan & (size - 1)], next_orphan + 1
            own, least, best = tree[node], _UNREACHABLE, _ORPHAN
            for arc in range(first[node], first[node + 1]):
                forward = reverse[arc] if own == _SOURCE_TREE else arc
                if tree[head[arc]] == own and capacity[forward]:
                    steps = _depth(head[arc], now, head, parent, depth, stamp)
                    if steps < least:
                        least, best = steps, arc
            if best != _ORPHAN:
                parent[node], stamp[node], depth[node] = best, now, least + 1
                continue
            tree[node] = _FREE
            for arc in range(first[node], first[node + 1]):
                forward, other = reverse[arc] if own == _SOURCE_TREE else arc, head[arc]
                if tree[other] != own:
                    continue
                if capacity[forward] and not is_active[other]:
                    is_active[other], last_active = True, _push(active, last_active, other)
                if parent[other] >= 0 and head[parent[other]] == node:
                    parent[other], last_orphan = _ORPHAN, _push(orphans, last_orphan, other)
    return flow, tree

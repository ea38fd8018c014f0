"""The outline test: near each wall, the images decide between the roof and the ground."""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.portable.candidates import (
    CANDIDATES,
    EVIDENCE,
    follow_candidates,
    propose_heights,
    weigh_candidates,
)
from gpu_stereo.backends.portable.photo_consistency import VIEW, add_pair_evidence, view_nodes
from gpu_stereo.backends.protocol import Backend, Median
from gpu_stereo.geometry.grid_projection import ProjectedCrop
from gpu_stereo.matching.epipolar_pair import EpipolarPair
from gpu_stereo.matching.mode_filter import OUTLINE_BLEND_M, STEEP, Nodes, ring_taps
from gpu_stereo.matching.networks import network
from gpu_stereo.matching.presets import MatchParameters

RINGS, ROUNDS = (1, 2.2, 4), 2
MANY_PAIRS_NODE_PX = 2.0
"""Many pairs place a wall so well that coarser nodes would blur it."""
LEAD = 0.15
"""By how much another height must be more probable than a cell's own."""


class OutlineTest(NamedTuple):
    """The neighbours' rows and columns, in nodes that lie `step` cells apart."""

    taps: np.ndarray
    network: np.ndarray
    step: int
    caution: float

    @classmethod
    def of(cls, parameters: MatchParameters, cell_px: float, many_pairs: bool) -> "OutlineTest":
        node_px = MANY_PAIRS_NODE_PX if many_pairs else parameters.outline_node_px
        step = max(round(node_px / cell_px), 1)
        return cls(ring_taps(RINGS), network("outlines"), step, parameters.outline_caution)


class Matched(NamedTuple):
    """What a surface was made from: two crops and one of `layers` for each pair.

    `unfiltered` is the merged and filled heights.
    """

    pairs: Sequence[EpipolarPair]
    crops: Sequence[ProjectedCrop]
    layers: Array
    unfiltered: Array


class Candidates(NamedTuple):
    nodes: Nodes
    heights: Array
    shares: Array
    evidence: Array


def tested_candidates(
    backend: Backend, heights: Array, features: Array, matched: Matched, test: OutlineTest
) -> Candidates:
    """Each node's candidates and all pairs' evidence for them, before any is weighed."""
    taps, step = test.taps, test.step
    cell_m = matched.pairs[0].cell_m
    nodes = Nodes.of(backend, heights, features, step, cell_m)
    plane, steep = nodes.heights.shape, STEEP * step * cell_m
    candidates, shares = (backend.empty((*plane[1:], CANDIDATES), "f4") for _ in range(2))
    terms: tuple[Any, ...] = *nodes, matched.unfiltered, taps, step, steep, candidates, shares
    backend.run(propose_heights, plane, *terms)
    evidence = backend.zeros((*plane[1:], CANDIDATES, EVIDENCE), "f4")
    views = [backend.empty((*plane[1:], VIEW), "f4") for _ in range(2)]
    for k, pair in enumerate(matched.pairs):
        sides: list[Any] = []
        for image, crop, view in zip(pair.images, matched.crops[2 * k :], views, strict=False):
            terms = nodes.heights, nodes.features, candidates, step, *crop[1:], view
            backend.run(view_nodes, plane, *terms)
            sides += crop.image, image.low, image.gain, view
        terms = nodes.heights, candidates, taps, matched.layers, k, step, *sides, evidence
        backend.run(add_pair_evidence, plane, *terms)
    return Candidates(nodes, candidates, shares, evidence)


def with_tested_outlines(
    backend: Backend,
    heights: Array,
    features: Array,
    matched: Matched,
    test: OutlineTest,
    strength: float,
) -> Array:
    """As `strength` falls from 1 to 0, ever surer evidence is needed to move a cell."""
    nodes, candidates, shares, evidence = tested_candidates(
        backend, heights, features, matched, test
    )
    terms = (
        nodes.slopes,
        nodes.features,
        test.taps,
        evidence,
        float(len(matched.pairs)),
        test.network,
    )
    spare = backend.empty(shares.shape, "f4")
    for _ in range(ROUNDS):
        backend.run(weigh_candidates, nodes.heights.shape, candidates, shares, *terms, spare)
        shares, spare = spare, shares
    out, lead = backend.empty(heights.shape, "f4"), 1 - strength * (1 - LEAD)
    backend.run(
        follow_candidates,
        out.shape,
        heights,
        candidates,
        shares,
        test.step,
        lead,
        test.caution * strength,
        out,
    )
    return backend.median(out, out, Median(1, inf, blend=OUTLINE_BLEND_M))

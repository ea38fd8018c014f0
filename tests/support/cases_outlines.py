"""Inputs for the stages of the outline test: blocks of several heights, with holes."""

import inputs
import numpy as np

from gpu_stereo.backends.portable import candidates as stages
from gpu_stereo.backends.portable import photo_consistency
from gpu_stereo.backends.portable.network import UNITS
from gpu_stereo.geometry.lattice import SPACING, node_count
from gpu_stereo.matching.mode_filter import ring_taps
from gpu_stereo.matching.outlines import RINGS

STEP, TAPS = 2, ring_taps(RINGS)


def _blocks(rng, height, width, side=3):
    """In quarters of a metre, so that both twins compare them exactly alike."""
    levels = rng.choice([50, 50, 50, 53, 58, 70, 76], (height // side + 1, width // side + 1))
    blocks = np.kron(levels, np.ones((side, side)))[:height, :width]
    return inputs.with_holes(rng, blocks[None] + rng.integers(0, 3, blocks.shape) / 4, 0.02)


def propose_heights(rng, height, width):
    nodes, features = _blocks(rng, height, width), rng.random((height, width, 3), "f4")
    features[..., 0] = np.minimum(1.5 * features[..., 0], 1)
    slopes = rng.integers(-3, 4, (height, width, 2)).astype("f4") / 32
    unfiltered = _blocks(rng, STEP * height, STEP * width, 1)
    out = np.full((2, height, width, stages.CANDIDATES), 77, "f4")
    return nodes.shape, (nodes, slopes, features, unfiltered, TAPS, STEP, 0.17, *out)


def _proposed(rng, height, width):
    shape, given = propose_heights(rng, height, width)
    inputs.REFERENCE.run(stages.propose_heights, shape, *given)
    nodes, slopes, features, *_, candidates, shares = given
    shares[:] = np.isfinite(candidates) * rng.random(shares.shape) ** 4
    shares[..., 0] += 1e-3
    return nodes, slopes, features, candidates, shares / shares.sum(axis=-1, keepdims=True)


def _cubics(rng, height, width):
    counts = (node_count(STEP * size, SPACING // 2) for size in (height, width))
    y, x = np.indices(tuple(counts))
    cubics = np.zeros((*y.shape, 2, 4), "f4")
    cubics[..., 0] = np.stack([30 * x + y, 31 * y - x], -1) + 4.375
    cubics[..., 1:] = rng.integers(-4, 5, (2, 3)) / 4
    cubics[..., 1] *= 8
    return cubics, 1, 50.0, 32.0


def view_nodes(rng, height, width):
    nodes, _, features, candidates, _ = _proposed(rng, height, width)
    out = np.full((height, width, photo_consistency.VIEW), 77, "f4")
    return nodes.shape, (nodes, features, candidates, STEP, *_cubics(rng, height, width), out)


def add_pair_evidence(rng, height, width):
    nodes, _, features, candidates, _ = _proposed(rng, height, width)
    sides = []
    for image in inputs.images(rng, STEP * height + 8, STEP * width + 8):
        view = np.zeros((height, width, photo_consistency.VIEW), "f4")
        given = nodes, features, candidates, STEP, *_cubics(rng, height, width), view
        inputs.REFERENCE.run(photo_consistency.view_nodes, nodes.shape, *given)
        sides += image, 9.0, 0.75, np.round(64 * view) / 64
    layers = np.array([_blocks(rng, STEP * height, STEP * width, 1)[0] for _ in range(4)])
    layers[1::2] -= 52
    own = layers.reshape(2, 2, *layers.shape[1:]), 1, STEP
    evidence = rng.random((*candidates.shape, stages.EVIDENCE), "f4")
    return nodes.shape, (nodes, candidates, TAPS, *own, *sides, evidence)


def weigh_candidates(rng, height, width):
    nodes, slopes, features, candidates, shares = _proposed(rng, height, width)
    evidence = 2 * rng.random((*candidates.shape, stages.EVIDENCE), "f4")
    network = rng.normal(0, 0.4, (26, UNITS)).astype("f4")
    given = candidates, shares, slopes, features, TAPS, evidence, 2.0, network
    return nodes.shape, (*given, np.full_like(shares, 77))


def follow_candidates(rng, height, width):
    *_, candidates, shares = _proposed(rng, -(-height // 3), -(-width // 3))
    heights = _blocks(rng, height, width)
    return heights.shape, (heights, candidates, shares, 3, 0.15, 0.02, np.full_like(heights, 77))

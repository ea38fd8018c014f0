"""The samples and the loss of the outline test's network, for fit.py.

A node's choice depends on its neighbours', so the samples are square patches of nodes, and the
loss is that of all rounds of inference together.
"""

from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from fitting import black_squares, log_prediction, shifted_surface
from tiles import CPU

from gpu_stereo.backends.numpy.candidates import entries, fixed_inputs, neighbours
from gpu_stereo.backends.numpy.neighbours import at
from gpu_stereo.backends.portable.candidates import CANDIDATES, RING
from gpu_stereo.backends.portable.mode_filter import TOLERANCE_M
from gpu_stereo.geometry.reproject import convert
from gpu_stereo.io.raster.dem import DemReader
from gpu_stereo.matching.outlines import ROUNDS, OutlineTest, tested_candidates
from gpu_stereo.matching.tile import FilteredHeights

WIDENINGS_PX = (-2, 0, 0, 2, 3)
PATCHES, SIDE, RIM = 20, 32, 2
"""For each scene and widening. The rim lacks neighbours, and is not scored."""
SHARED_INPUTS = 6
SQUARE_WEIGHT, WORST_M = 0.008, 25.0


class Patch(NamedTuple):
    """A row for each candidate that is weighed. `place` and `index` count in a patch's shares."""

    place: np.ndarray
    index: np.ndarray
    like: np.ndarray
    inputs: np.ndarray
    errors: np.ndarray
    black: np.ndarray


def sampled(images: list[Path], truth: Path, out: Path, **options: Any) -> list[Patch]:
    grid, tile, found, shift = shifted_surface(images, truth, out, ["outline_test"], **options)
    step = tile.outline_test.step
    x, y = grid.to_map(*np.indices(tile.shape)[::-1, ::step, ::step])
    with DemReader(truth) as known:
        ground = convert(grid.crs, known.grid.crs, x - shift.east, y - shift.north)
        cells = np.rint(known.grid.to_cell(*ground)[::-1]).astype(int)
        true = at(known.read(), *cells) + np.float32(shift.up)
    random, black = np.random.default_rng(0), black_squares(x, y)
    surfaces = (widened(found, round(px / tile.pairs[0].cell_px)) for px in WIDENINGS_PX)
    return [each for s in surfaces for each in _patches(s, tile.outline_test, true, black, random)]


def widened(found: FilteredHeights, cells: int) -> FilteredHeights:
    """As if the matcher had made roofs wider, or narrower.

    Otherwise the network learns that this town's roofs came out too narrow, and widens all roofs.
    """
    sign, (y, x) = np.sign(cells), np.indices(found.heights.shape[1:])
    highest, v, u = sign * found.heights[0] + TOLERANCE_M, y.copy(), x.copy()
    for j, i in product(range(-abs(cells), abs(cells) + 1), repeat=2):
        there = sign * at(found.heights[0], y + j, x + i)
        new = (there > highest) & (j * j + i * i <= cells * cells + 1)
        highest[new], v[new], u[new] = there[new], y[new] + j, x[new] + i
    heights, layers, unfiltered = (
        np.ascontiguousarray(each[..., v, u]) for each in (found.heights, *found.matched[2:])
    )
    matched = found.matched._replace(layers=layers, unfiltered=unfiltered)
    return found._replace(heights=heights, features=found.features[v, u], matched=matched)


def _patches(
    found: FilteredHeights, test: OutlineTest, true: np.ndarray, black: np.ndarray, random: Any
) -> list[Patch]:
    given = found.heights, found.features, found.matched
    (nodes, heights, _, evidence), pairs = tested_candidates(CPU, *given, test), len(given[2].pairs)
    doubtful, patches = np.argwhere(np.isfinite(heights[..., 1] + true)), []
    for centre in random.choice(doubtful, PATCHES):
        top, left = (centre - SIDE // 2).clip(0, np.array(true.shape) - SIDE)
        box = np.s_[top : top + SIDE, left : left + SIDE]
        own, features = entries(heights[box]), nodes.features[box]
        index, matched, like = neighbours(heights[box], nodes.slopes[box], features, test.taps)
        inputs = fixed_inputs(heights[box], features, matched, evidence[box], pairs)
        inner = np.pad(true[box][RIM:-RIM, RIM:-RIM], RIM, constant_values=np.nan)
        patches.append(
            Patch(
                np.ravel_multi_index(own, heights[box].shape),
                index.astype("i2"),
                like[:, : 2 * RING].astype("f2"),
                np.array(inputs, "f2").T,
                heights[box][own] - inner[own[:2]],
                black[box][own[:2]],
            )
        )
    return patches


def inferred(network: torch.Tensor, patches: list[Patch]) -> tuple[Patch, torch.Tensor, Any]:
    """The patches as one, its candidates' shares, and a function that sums over each node."""
    size = SIDE * SIDE * CANDIDATES
    moved = (
        each._replace(
            place=each.place + k * size,
            index=np.where(each.index < 0, len(patches) * size, each.index.astype(int) + k * size),
        )
        for k, each in enumerate(patches)
    )
    whole = Patch(*map(np.concatenate, zip(*moved, strict=True)))
    place, index, like, fixed = map(torch.from_numpy, whole[:4])
    node, first = place // CANDIDATES, torch.zeros(len(patches) * size + 1)
    first[:-1:CANDIDATES] = 1

    def over_nodes(values: torch.Tensor) -> torch.Tensor:
        return torch.zeros(len(first) // CANDIDATES).index_add(0, node, values)[node]

    shares = first[place]
    for _ in range(ROUNDS):
        theirs = first.index_put((place,), shares).index_select(0, index.ravel()).view(-1, 3 * RING)
        shared = [
            shares,
            theirs.view(-1, 3, RING).mean(2),
            (theirs[:, : 2 * RING] * like).mean(1),
            theirs[:, RING:].reshape(-1, 4, RING // 2).mean(1).amax(1),
        ]
        weights = log_prediction(network, torch.column_stack([*shared, fixed.float()])).exp()
        shares = weights / over_nodes(weights)
    return whole, shares, over_nodes


def loss(network: torch.Tensor, patches: list[Patch]) -> torch.Tensor:
    """Weight should go to the true height, and never to one that is far from it."""
    whole, shares, over_nodes = inferred(network, patches)
    scored = torch.from_numpy(np.isfinite(whole.errors) & (whole.place % CANDIDATES == 0))
    errors = torch.from_numpy(np.nan_to_num(whole.errors)).abs().clamp(max=WORST_M)
    right, squares = over_nodes(shares / (1 + errors**4)), over_nodes(shares * errors**2)
    return (SQUARE_WEIGHT * squares - (right + 0.15).log())[scored].mean()


def on_squares(patches: list[Patch], black: bool) -> list[Patch]:
    """With truth on one half of the chequerboard alone."""
    halved = (p._replace(errors=np.where(p.black == black, p.errors, np.nan)) for p in patches)
    return [each for each in halved if np.isfinite(each.errors).any()]


def points_gained(halves: list[torch.Tensor], patches: list[Patch]) -> float:
    """Within 1 m, of the nodes that are weighed. `halves` are fitted to black and to white."""
    gained = nodes = 0.0
    for network, black in zip(halves, (False, True), strict=True):
        whole, shares, over_nodes = inferred(network, on_squares(patches, black))
        own = np.isfinite(whole.errors) & (whole.place % CANDIDATES == 0)
        chosen = np.where((over_nodes(1.0 * (shares > 0.5)) > 0).numpy(), shares.numpy() > 0.5, own)
        right = np.abs(whole.errors) < 1
        gained, nodes = gained + right[chosen].sum() - right[own].sum(), nodes + own.sum()
    return 100 * gained / nodes

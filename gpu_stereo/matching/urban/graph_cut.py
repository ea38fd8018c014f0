"""The coarse stage for towns: a graph cut on the host, among the offsets that were found nearby."""

from typing import NamedTuple

import numpy as np

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.layout import PAD
from gpu_stereo.backends.protocol import Backend
from gpu_stereo.jit import inlined, kernel
from gpu_stereo.matching.daisy import Daisy, daisy_words
from gpu_stereo.matching.urban.alpha_expansion import OCCLUDED, Assignments, Smoothness, expand

BLOCK = 8
"""An offset is tried in each square of this side that holds it, and in the 8 around."""
DAISY = Daisy(120, pooling=1)
SMOOTHNESS = Smoothness(within=30, across_edge=10, contrast=8.0)
LEAST_SEEDS = 2
SURE_PATCH = 30


class DataTerm(NamedTuple):
    """A match costs the sum of three distances, each up to a limit, less an occlusion's cost."""

    daisy_limit: int = 80
    brightness_gain: float = 0.25
    brightness_limit: int = 10
    other_class: int = 20
    occlusion: int = 60


DATA = DataTerm()


class _Data(NamedTuple):
    """What the data term is taken from: both views' DAISY vectors, brightness and classes."""

    vectors: np.ndarray
    medians: np.ndarray
    classes: np.ndarray
    gain: int
    terms: DataTerm


def cut(backend: Backend, images: Array, classes: np.ndarray | None, seeds: Array) -> Array:
    """Both views' offsets. `seeds` are an earlier match's, which the cut's occlusions keep: it also
    calls occluded what is too thin or too steep for flat shapes. Their large patches stand too."""
    words = backend.download(daisy_words(backend, images, DAISY))[..., PAD:-PAD]
    medians = backend.download(backend.anisotropic_median(images))
    sure = backend.download(backend.filter_speckles(seeds, SURE_PATCH))
    seeds = backend.download(seeds)
    if np.isnan(seeds).all():  # as at sea, and in a dry run
        return backend.upload(seeds)[0]
    vectors = np.ascontiguousarray(np.moveaxis(words, 1, -1)).view(np.int8)
    classes = np.zeros(medians.shape, np.uint8) if classes is None else classes
    state = Assignments.none(*medians.shape[1:])
    data = _Data(vectors, medians, classes, DAISY.gain, DATA)
    doubtful = _beside(np.isnan(sure) & ~np.isnan(medians))
    _solve(state, data, seeds[0], sure[0], doubtful, SMOOTHNESS)
    stands = (state.offsets == OCCLUDED) | ~np.isnan(sure)
    return backend.upload(np.where(stands, seeds, state.offsets.astype(np.float32)))[0]


def _beside(mask: np.ndarray) -> np.ndarray:
    """Both views' marked pixels, and the 8 around each."""
    for lines in (mask, mask.swapaxes(1, 2)):
        lines[:, 1:] |= lines[:, :-1].copy()
        lines[:, :-1] |= lines[:, 1:].copy()
    return mask


@kernel
def _solve(
    state: Assignments,
    data: _Data,
    seeds: np.ndarray,
    sure: np.ndarray,
    doubtful: np.ndarray,
    smoothness: Smoothness,
) -> None:
    """Start from the `sure` offsets, and expand each of the seeds' offsets, the commonest first.

    Only assignments with a `doubtful` pixel in either view are tried, since the others would stand.
    """
    height, width = seeds.shape
    for y in range(height):
        for x in range(width):
            if sure[y, x] == sure[y, x]:
                other = x + int(np.rint(sure[y, x]))
                if _has_data(data.medians, y, x, other) and state.offsets[1, y, other] == OCCLUDED:
                    state.offsets[0, y, x], state.offsets[1, y, other] = other - x, x - other
                    state.costs[y, x] = _cost(data, y, x, other)

    lowest, totals, wanted = _candidates(seeds)
    pixels, costs = np.empty((seeds.size, 2), np.int32), np.empty(seeds.size, np.int32)
    for _ in range(np.count_nonzero(totals)):
        index = totals.argmax()
        offset, count, totals[index] = lowest + index, 0, 0
        for row in range(wanted.shape[1]):
            for column in range(wanted.shape[2]):
                if not wanted[index, row, column]:
                    continue
                first = max(BLOCK * column, -offset)
                end = min(BLOCK * column + BLOCK, width, width - offset)
                for y in range(BLOCK * row, min(BLOCK * row + BLOCK, height)):
                    for x in range(first, end):
                        tried = doubtful[0, y, x] | doubtful[1, y, x + offset]
                        if tried and _has_data(data.medians, y, x, x + offset):
                            pixels[count, 0], pixels[count, 1] = y, x
                            costs[count], count = _cost(data, y, x, x + offset), count + 1
        expand(state, offset, pixels[:count], costs[:count], data.medians, smoothness)


@kernel
def _candidates(seeds: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """The lowest offset, and for each from it on, its count and a mask of the blocks to try."""
    lowest, highest = 0, 0
    for seed in seeds.flat:
        if seed == seed:
            lowest, highest = min(lowest, int(np.rint(seed))), max(highest, int(np.rint(seed)))
    rows, columns = -(-seeds.shape[0] // BLOCK), -(-seeds.shape[1] // BLOCK)
    totals, shape = np.zeros(highest - lowest + 1, np.int64), (highest - lowest + 1, rows, columns)
    held, wanted = np.zeros(shape, np.uint8), np.zeros(shape, np.bool_)
    for y in range(seeds.shape[0]):
        for x in range(seeds.shape[1]):
            if seeds[y, x] == seeds[y, x]:
                index, row, column = int(np.rint(seeds[y, x])) - lowest, y // BLOCK, x // BLOCK
                totals[index] += 1
                held[index, row, column] += 1
                if held[index, row, column] == LEAST_SEEDS:
                    for j in range(max(row - 1, 0), min(row + 2, rows)):
                        for i in range(max(column - 1, 0), min(column + 2, columns)):
                            wanted[index, j, i] = True
    return lowest, totals, wanted


@inlined
def _has_data(medians: np.ndarray, y: int, x: int, other: int) -> bool:
    return 0 <= other < medians.shape[2] and abs(medians[0, y, x] - medians[1, y, other]) >= 0


@inlined
def _cost(data: _Data, y: int, x: int, other: int) -> int:
    vectors, medians, classes, gain, terms = data
    dot = np.int32(0)
    for i in range(vectors.shape[3]):
        dot += np.int32(vectors[0, y, x, i]) * np.int32(vectors[1, y, other, i])
    cost = min(max(int(127 * 127 - dot) * gain >> 14, 0), terms.daisy_limit)
    apart = abs(medians[0, y, x] - medians[1, y, other])
    cost += int(min(apart * terms.brightness_gain, terms.brightness_limit))
    return cost + terms.other_class * (classes[0, y, x] != classes[1, y, other]) - terms.occlusion

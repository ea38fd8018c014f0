"""Seeded inputs for every stage, with holes, walls and windows that differ between neighbours."""

import importlib
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from gpu_stereo.backends.layout import NO_WINDOW, PAD, ZERO_CHUNK
from gpu_stereo.backends.numpy.backend import NumpyBackend
from gpu_stereo.backends.portable import daisy, gridding, growcut, ncc
from gpu_stereo.backends.portable.network import UNITS
from gpu_stereo.geometry.lattice import SPACING

REFERENCE = NumpyBackend()
SHIFT = 3


def with_holes(rng, values, share=0.03):
    values = values.astype(np.float32)
    values[rng.random(values.shape) < share] = np.nan
    for plane in values:
        y, x = (rng.integers(side) for side in plane.shape)
        plane[y : y + plane.shape[0] // 3, x : x + plane.shape[1] // 4] = np.nan
    return values


def images(rng, height, width):
    """A pair with a disparity of SHIFT, a flat patch and holes."""
    ground = 128 + 250 * gaussian_filter(rng.normal(size=(height, width + SHIFT)), 1.2)
    pair = np.stack([ground[:, :-SHIFT], ground[:, SHIFT:]]) + rng.normal(0, 2, (2, height, width))
    pair[:, -7:, -7:] = 100
    return with_holes(rng, pair, 0.01)


def offset_map(rng, height, width, views=2, blunders=0.06):
    """Offsets near those of `images`, on a slope, with a wall, blunders and holes."""
    y, x = np.indices((height, width))
    disparity = SHIFT + 0.3 * np.sin(x / 9 + y / 7) + 6 * ((x > 0.7 * width) & (y > height / 2))
    offsets = np.stack([-disparity, disparity]) + rng.normal(0, 0.15, (2, height, width))
    offsets += rng.normal(0, 9, offsets.shape) * (rng.random(offsets.shape) < blunders)
    return with_holes(rng, offsets[:views])


def search_windows(rng, pair, chunks, patch=1):
    """Whole and split windows, most overlapping those beside them, some far outside the image.

    Squares of `patch` pixels have the same runs.
    """
    run, shape = chunks // 2, (2, *(-(-side // patch) for side in pair.shape[1:]))
    low = ZERO_CHUNK - run + rng.choice([0, 0, 0, 0, -1, 1, -run, run], shape)
    low += rng.choice([0, -900, 900], shape, p=[0.98, 0.01, 0.01])
    high = low + run + rng.choice([0, 0, 0, 1, 2, run + 3], shape)
    y, x = np.indices(pair.shape[1:]) // patch
    low, high = low[:, y, x], high[:, y, x]
    level = np.nan_to_num(pair).clip(0, 255).astype(int) >> 1
    windows = np.where(np.isnan(pair), NO_WINDOW, low | high << 12 | level << 24)
    return windows.astype(np.uint32, order="C")


def descriptors(pair, gain):
    if not gain:
        return REFERENCE.census(pair)
    out = np.empty((2, ncc.WORDS, pair.shape[1], pair.shape[2] + 2 * PAD), np.uint32)
    REFERENCE.run(ncc.ncc, (), pair, out)
    return out


def triangles(rng, height, width, count):
    """Large ones, slivers and single cells, each with a positive cross product."""
    reach = rng.choice([1, 4, 1000], (count, 1, 1))
    corners = rng.integers(0, (width, height), (count, 1, 2))
    corners = corners + rng.integers(-reach, reach + 1, (count, 3, 2))
    corners = corners.clip(0, (width - 1, height - 1)).astype(np.int32)
    (bx, by), (cx, cy) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
    area = bx * cy - by * cx
    return np.where((area < 0)[:, None, None], corners[:, ::-1], corners)[area != 0]


def stage_case(name, seed, height, width):
    """The shape to run a stage over, and its arguments. What it is to write starts as 77."""
    rng, shape = np.random.default_rng(seed), (2, height, width)
    one, half = (1, height, width), (2, (height + 1) // 2, (width + 1) // 2)
    quarter = (2, (height + 3) // 4, (width + 3) // 4)
    pair, offsets = images(rng, height, width), offset_map(rng, height, width)
    nodes = np.indices(((height - 1) // SPACING + 2, (width - 1) // SPACING + 2)) * SPACING

    def out(size, kind="f4"):
        return np.full(size, 77, kind)

    def whole(low, high, size, kind):
        return rng.integers(low, high, size).astype(kind)

    def network(inputs):
        return rng.normal(0, 0.2, (inputs + 2, UNITS)).astype("f4")

    taps = np.vstack([(0, 0), whole(-6, 7, (12, 2), "i4")]).astype("i4")
    slopes = rng.normal(0, 0.05, (height, width, 2)).astype("f4")

    match name:
        case "stretch":
            image = with_holes(rng, rng.normal(900, 200, (3, max(height - 1, 1), width)))
            image[0, 0, 0] = np.inf
            return one, (np.moveaxis(image, 0, -1).copy(), 300.0, 0.2, 1, out(shape))
        case "downsample":
            return half, (pair, out(half))
        case "blank":
            return shape, (out(shape),)
        case "resample":
            halvings = seed % 3
            step = SPACING >> halvings
            nodes = np.indices(((height - 1) // step + 2, (width - 1) // step + 2)) * step
            lattice = np.stack([0.9 * nodes[1] + 0.1 * nodes[0] + 0.37, nodes[0] + 0.21], -1)
            spans = whole((0, width - 2), (3, width + 1), (height, 2), "i4")
            return one, (pair[0], lattice.astype("f4"), halvings, spans, 9.0, 1.1, 1, out(shape))
        case "ncc":
            padded = (height, width + 2 * PAD)
            return (2, *padded), (pair, out((2, ncc.WORDS, *padded), "u4"))
        case "histograms":
            return shape, (pair, seed % 3, 42.3, out(shape, "u4"))
        case "daisy" | "census_words":
            padded = (height, width + 2 * PAD)
            words = out((2, daisy.WORDS + daisy.CENSUS_WORDS, *padded), "u4")
            petals = (pair, *whole(0, 1 << 31, (2, *shape), "u4"), 1 + seed % 2)
            return (2, *padded), (
                *(petals if name == "daisy" else (REFERENCE.census(pair), 15)),
                words,
            )
        case "local_slope":
            return one, (offsets[1:], 1 + seed, out((height, width, 2)))
        case "neighbour_weights":
            features = rng.random((height, width, 3), "f4")
            voters = taps, rng.random(len(taps), "f4"), network(14), 0.3
            weights = (len(taps), height, width)
            return weights, (offsets[1:], slopes, features, *voters, out(weights))
        case "weighted_mode":
            weights = rng.random((len(taps), height, width), "f4") ** 4
            return one, (offsets[1:], slopes, weights, taps, out(one))
        case "fill_hole_edges":
            return shape, (offsets, pair, 1 + seed, 0.05, 1.5, 0.3, out(shape))
        case "one_view":
            return shape, (offsets, seed % 2, out(shape))
        case "merge_views":
            heights = np.concatenate([-offsets[:1], offsets[1:]])[:, None]
            errors = np.where(np.isnan(heights), heights, rng.random(heights.shape, "f4"))
            return one, (heights[0], errors[0], heights[1], errors[1], pair[:1], 0.2)
        case "full_windows":
            return shape, (pair, -37, 21, 8, out(shape, "u4"))
        case "guided_windows":
            raw = offset_map(rng, *half[1:])
            proposals = with_holes(rng, rng.integers(-90, 90, quarter), 0.9)
            return half, (pair, raw, with_holes(rng, raw, 0.4), proposals, 2, 4, out(shape, "u4"))
        case "full_range_search":
            coarse = (offset_map(rng, *half[1:]), whole(0, 41, half, "u1"))
            return quarter, (REFERENCE.census(pair), *coarse, -9, 14, out(quarter))
        case "left_right_check":
            return shape, (offsets, whole(-1, 2, shape, "i1"), 2.8, 12.0, 0.4, out(shape))
        case "negate":
            return one, (offsets, out(one))
        case "compose":
            measured = np.where(np.isnan(pair), pair, offsets)[:1]
            layers = (measured, offset_map(rng, height, width, 1), pair)
            return one, (*layers, out(one[1:]), out(one[1:], "?"))
        case "fill":
            wanted = whole(0, 9, (height // 16 + 1, width // 16 + 1), "u1")
            lone = 0.01 if height > 3 else 0.0
            return one, (offsets[:1], wanted, 20, 2, lone, 4.0, 0.4, out(one))
        case "splat":
            cubics = rng.normal(0, 0.2, (2, *nodes.shape[1:], 3, 4)) + np.array([0, 2, 0, 0])
            cubics[..., 0] += np.stack([nodes[1], nodes[0], (-1) ** seed * 50 + 0.1 * nodes[1]], -1)
            layers = (
                offsets,
                whole(0, 256, shape, "u1"),
                200 + np.nan_to_num(pair) / 3,
                cubics.astype("f4"),
            )
            radius = (1.2, 0.7, 2.3)[seed % 3]
            return shape, (*layers, 3.0, 8.0, radius, np.zeros((height, width, 5), "i8"))
        case "normalize_cells":
            sums = whole(0, 200, (height, width, 1), "i8") * whole(1, 999, (height, width, 3), "i8")
            sums = sums * (1, -300_000, 9) + sums[..., :1] * (0, 0, 200 << gridding.INTENSITY_BIT)
            mean = sums[..., 1:2] // np.maximum(sums[..., :1], 1)
            ends = gridding.LIFT + mean * (1, -1) + whole(0, 99_999, (height, width, 2), "i8")
            return one, (np.dstack([sums, ends]), 40.0, 1.4, 400.0, out(one), out(one), out(one))
        case "estimate_error":
            errors, features = (
                with_holes(rng, rng.random(one), 0.3),
                rng.random((*one[1:], 3), "f4"),
            )
            nodes = 1, -(-height // 2), -(-width // 2)
            return nodes, (offsets[:1], errors, features, network(17), 0.5, 1.5, 0.7, out(nodes))
        case "confidence_features":
            errors = with_holes(rng, 6 * rng.random(one), 0.3)
            return one, (
                offsets[:1],
                -offsets[1:],
                errors,
                np.nan_to_num(pair[:1]),
                0.5,
                1.5,
                out((*one[1:], 3)),
            )
        case "stack":
            return one, (offsets[:1], offsets[1:], 2.5, 1, out((3, 2, height, width)))
        case "merge":
            heights = np.concatenate([offsets, offset_map(rng, height, width)])
            layers = np.stack([abs(heights), 0.2 + rng.random(heights.shape, "f4")], axis=1)
            layers[:, 1] *= rng.choice([-1, 1, 1], heights.shape)
            return one, (layers, np.float32([0.5, 1.0, 0.8, 2.0]), 0.45, out(one), out(one))
        case "growcut_step":
            levels = whole(0, growcut.MAX_BRIGHTNESS + 300, one[1:], "u2")
            state = whole(0, growcut.FULL_STRENGTH << growcut.LABEL_BITS, one[1:], "i4")
            return one, (
                levels,
                state,
                int(np.percentile(state, 80)),
                out(one[1:], "i4"),
                np.zeros(1, "i4"),
            )
    for file in Path(__file__).parent.glob("cases_*.py"):
        if case := getattr(importlib.import_module(file.stem), name, None):
            return case(rng, height, width)
    raise LookupError(f"the stage {name} needs a function of its name in a file cases_*.py")


def after_stage(backend, stage, shape, arguments):
    """The arrays among the arguments, once the stage has run on copies of them."""
    held = [backend.upload(a.copy())[0] if isinstance(a, np.ndarray) else a for a in arguments]
    backend.run(stage, shape, *held)
    return [backend.download(each) for each in held if hasattr(each, "shape")]

"""Fit the networks of the mode filter, the outline test and the expected error.

Usage: python bench/fit.py mode_filter|outlines|error TOWN HILLS WORK [--check]

It needs the extra fit. TOWN holds many views of one town and truth.tif, and HILLS a triplet and
checkpoints.csv. Simulated towns on hills are added, so that slopes and good matches are left alone.

The result replaces that network in the package. With --check,
nothing is written: each half of a chequerboard on the ground is scored by a fit to the other half.
Fit them in this order, since each learns from the results of those before it.
"""

import argparse
import json
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import fit_outlines
import numpy as np
import torch
from accuracy import CLASSES, GROSS_M, truth_points
from fitting import black_squares, log_prediction, minimised, shifted_surface
from tiles import CPU

import gpu_stereo
from gpu_stereo.backends.numpy import mode_filter, uncertainty
from gpu_stereo.backends.portable.mode_filter import TOLERANCE_M
from gpu_stereo.io.atomic import write_text
from gpu_stereo.matching import networks
from gpu_stereo.matching.mode_filter import local_slopes

PAIRS, CELLS = 24, 20_000
RESERVED = ("_011", "_009", "_002", "_001")
"""No fit sees the views of the first two pairs that docs/results/accuracy.md scores."""
MISPLACED = ("_016",)
"""Its pairs lie further from the truth than `compare` shifts."""
OUTLINE_STEPS, OUTLINE_DECAY = 2500, 0.05
QUANTILE, LEAST_PX = 0.508, 0.01
"""A little over the median, since new scenes err more than those that a fit has seen."""
GROSS_PX, GROSS_WEIGHT = 9.0, 0.5
"""A gross error, and how much it counts to foresee one."""


@dataclass
class Samples:
    """Of cells. For the mode filter, each tap has a row of `inputs` and one of `candidates`."""

    inputs: np.ndarray
    candidates: np.ndarray
    errors: np.ndarray
    gsd: np.ndarray
    black: np.ndarray
    measured: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Samples":
        return Samples(*(values[chosen] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def scenes(town: Path, hills: Path, work: Path) -> Iterator[tuple[list[Path], Path, float | None]]:
    """Images, their truth, and the size of a cell."""
    views = sorted(p for p in town.glob("*.tif") if p.name not in ("truth.tif", CLASSES))
    views = [view for view in views if not any(word in view.stem for word in RESERVED + MISPLACED)]
    random = np.random.default_rng(0)
    pairs = list(combinations(views, 2))
    sets = [list(pairs[k]) for k in random.permutation(len(pairs))[:PAIRS]]
    sets += [[views[k] for k in random.permutation(len(views))[:n]] for n in (3, 3, 5, 8)]
    for index, chosen in enumerate(sets):
        yield chosen, town / "truth.tif", 0.5 if index % 3 == 2 else None
    for seed in (1, 2, 3):
        scene = gpu_stereo.simulate_scene(work / f"town{seed}", size=300 + 200 * seed, seed=seed)
        yield list(scene.images), scene.truth, None
    for resolution in (2.5, None, 2.0, 3.0, 2.5):
        yield sorted(hills.glob("view?.png")), hills / "checkpoints.csv", resolution


def sampled(name: str, images: list[Path], truth: Path, out: Path, **options: Any) -> Samples:
    """The inputs of a network at random cells of the truth."""
    without = ["mode_kernel"] * (name == "mode_filter")
    grid, tile, found, shift = shifted_surface(images, truth, out, without, **options)
    kernel, (gsd, step), random = tile.mode_kernel, tile.scales, np.random.default_rng(0)
    heights, errors, features, agreement, _ = found
    x, y, true = truth_points(truth, grid)
    chosen = random.integers(len(true), size=CELLS)
    x, y, true = x[chosen], y[chosen], true[chosen] + np.float32(shift.up)
    place = grid.to_cell(x + shift.east, y + shift.north)
    cells = tuple(
        np.floor(values + 0.5).astype(int).clip(0, size - 1)
        for values, size in zip(place[::-1], tile.shape, strict=True)
    )
    if name == "mode_filter":
        slopes, taps = local_slopes(CPU, heights, kernel.cell_m), kernel.taps.tolist()
        base = tile.pairs[0].gsd / (tile.pairs[0].gsd + step)
        candidates = [mode_filter.rises(heights, slopes, *tap)[cells] for tap in taps]
        planes = (
            mode_filter.tap_inputs(heights, slopes, features, *each, base)
            for each in zip(taps, kernel.distances, strict=True)
        )
    else:
        candidates = [np.zeros(CELLS, np.float32)]
        planes = [uncertainty.error_inputs(heights, features, gsd, step, agreement)]
    inputs = np.array([[plane[cells] for plane in each] for each in planes], np.float16)
    samples = Samples(
        np.nan_to_num(np.moveaxis(inputs, -1, 0)),
        np.array(candidates).T,
        heights[0][cells] - true,
        np.full(CELLS, gsd, np.float32),
        black_squares(x, y),
        np.isfinite(errors[0][cells]),
    )
    return samples[np.isfinite(samples.errors)]


def collected(name: str, town: Path, hills: Path, work: Path) -> list[Any]:
    """Each scene's samples. They are kept in `work`; delete them after a change to the matcher."""
    found = []
    for index, (images, truth, resolution) in enumerate(scenes(town, hills, work)):
        if name != "error" and truth.suffix == ".csv":
            continue  # its cells are too large for the filters
        if not (file := work / f"{name}{index}.pickle").exists():
            best = index % (2 if name == "outlines" else 5) == 1
            preset = "urban" if name == "mode_filter" else "best" if best else "default"
            sample = fit_outlines.sampled if name == "outlines" else partial(sampled, name)
            try:
                part = sample(images, truth, work / "dsm.tif", preset=preset, resolution=resolution)
            except gpu_stereo.InputError as error:
                print(f"Left out: {error}")
                continue
            file.write_bytes(pickle.dumps(part))
        found.append(pickle.loads(file.read_bytes()))
    return found


def mode_filter_loss(network: torch.Tensor, cells: Samples) -> torch.Tensor:
    """Weight should go to taps at the true height, and their mean should be near it."""
    candidates = torch.from_numpy(np.nan_to_num(cells.candidates + cells.errors[:, None], nan=1e3))
    shares = log_prediction(network, cells.inputs).masked_fill(candidates == 1e3, -1e3).softmax(1)
    right = shares * torch.exp(-((candidates / (0.8 * TOLERANCE_M)) ** 2))
    votes = shares * (1 - ((candidates - candidates[:, :1]) / TOLERANCE_M) ** 2).clamp(min=0)
    mean = (votes * candidates).sum(1) / votes.sum(1).clamp(min=1e-12)
    return (0.1 * (mean**2 + 0.01).clamp(max=1).log() - (right.sum(1) + 0.3).log()).mean()


def error_loss(network: torch.Tensor, cells: Samples) -> torch.Tensor:
    """This difference of logarithms is least at the QUANTILE.

    A second term ranks the gross errors, which the median alone hardly sees.
    """
    expected = log_prediction(network, cells.inputs)[:, 0]
    pixels = torch.from_numpy(np.abs(cells.errors) / cells.gsd)
    gross = (pixels > GROSS_PX).float()
    ranking = torch.nn.functional.binary_cross_entropy_with_logits(1.6 * expected - 2.2, gross)
    excess = (pixels + LEAST_PX).log() - (expected.exp() + LEAST_PX).log()
    return (excess.abs() + (2 * QUANTILE - 1) * excess).mean() + GROSS_WEIGHT * ranking


def fitted(name: str, parts: list[Any], black: bool | None = None) -> torch.Tensor:
    """To all the ground, or to one half of the chequerboard."""
    draw = np.random.default_rng(0).integers
    if name == "outlines":
        patches = [patch for part in parts for patch in part]
        patches = patches if black is None else fit_outlines.on_squares(patches, black)
        return minimised(
            lambda net: fit_outlines.loss(net, [patches[k] for k in draw(len(patches), size=10)]),
            fit_outlines.SHARED_INPUTS + patches[0].inputs.shape[1],
            OUTLINE_STEPS,
            OUTLINE_DECAY,
        )
    cells = Samples.joined(parts)
    cells = cells if black is None else cells[cells.black == black]
    loss, steps, batch = (
        (mode_filter_loss, 8000, 512) if name == "mode_filter" else (error_loss, 4000, 4096)
    )
    return minimised(
        lambda net: loss(net, cells[draw(len(cells.errors), size=batch)]),
        cells.inputs.shape[-1],
        steps,
    )


def figures(name: str, cells: Samples, predictions: np.ndarray) -> dict[str, float]:
    if name == "mode_filter":
        with np.errstate(invalid="ignore"):
            moves = mode_filter.mode(
                cells.candidates.T, (predictions * np.isfinite(cells.candidates)).T
            )
        before, after = (np.mean(np.abs(e) < 1) for e in (cells.errors, cells.errors + moves))
        return {"points gained within 1 m": 100 * (after - before)}

    def ranked(chosen: Any) -> float:
        gross = np.abs(cells.errors[chosen]) > GROSS_M
        worst = np.argsort(predictions[chosen, 0])[-len(gross) // 10 :]
        return 100 * gross[worst].sum() / max(gross.sum(), 1)

    under = np.mean(np.abs(cells.errors) < cells.gsd * predictions[:, 0])
    return {
        "under %": 100 * under,
        "ranked %": ranked(slice(None)),
        "of measured cells %": ranked(cells.measured),
    }


def check(name: str, parts: list[Any]) -> None:
    halves, rows = [fitted(name, parts, black) for black in (True, False)], []
    for part in parts:
        if name == "outlines":
            rows.append({"points gained near walls": fit_outlines.points_gained(halves, part)})
            continue
        white, black = (log_prediction(half, part.inputs).exp().numpy() for half in halves)
        rows.append(figures(name, part, np.where(part.black[:, None], black, white)))
    for figure in rows[0]:
        values = np.array([row[figure] for row in rows])
        print(f"{figure}, on ground that the fit never saw: {values.round(1).tolist()}")
        print(f"The mean of the town's pairs: {values[:PAIRS].mean():.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=("mode_filter", "outlines", "error"))
    parser.add_argument("town", type=Path)
    parser.add_argument("hills", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--check", action="store_true")
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    parts = collected(given.name, given.town, given.hills, given.work)
    if given.check:
        return check(given.name, parts)
    file = Path(networks.__file__).with_suffix(".json")
    stored = json.loads(file.read_text())
    stored[given.name] = fitted(given.name, parts).double().round(decimals=3).tolist()
    write_text(file, json.dumps(stored).replace("], ", "],\n") + "\n")


if __name__ == "__main__":
    main()

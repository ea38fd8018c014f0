"""The faults of global DEMs, planted into a good one to test fusion."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

FAULTS = ("cloud", "pit", "false lake", "void")
FEATURES = ("lake", "building")


@dataclass(frozen=True)
class Damaged:
    """`truth` has the real lakes and buildings; `heights` the faults too. Masks go by kind."""

    truth: np.ndarray
    heights: np.ndarray
    masks: dict[str, np.ndarray]

    @property
    def faulty(self) -> np.ndarray:
        return np.any([self.masks[kind] for kind in FAULTS], axis=0)


def damage(dem: np.ndarray, cell: float, seed: int, each: int = 12) -> Damaged:
    """Plant up to `each` of every kind, apart from each other. `cell` is in metres.

    Clouds and pits are 40 m to 2 km wide, and 40 m to 2 km high (log-uniform): shifted, rough
    or level. Buildings are 40 to 250 m tall and up to 100 m wide.
    """
    rng = np.random.default_rng(seed)
    truth, heights = dem.copy(), dem.copy()
    masks = {kind: np.zeros(dem.shape, bool) for kind in FAULTS + FEATURES}
    taken = ~np.isfinite(dem)
    for kind in (*FEATURES, *FAULTS) * each:
        for _ in range(200):
            metres = {"building": (30, 100), "lake": (300, 900), "false lake": (300, 1200)}
            width = rng.uniform(*metres.get(kind, (40, 2000))) / cell
            shape = np.pad(_shape(rng, width, square=kind == "building"), 4)
            if shape.shape[0] >= min(dem.shape):
                continue
            y, x = (rng.integers(side - len(shape)) for side in dem.shape)
            at = np.s_[y : y + len(shape), x : x + len(shape)]
            room = ndimage.binary_dilation(shape, iterations=4)
            if taken[at][room].any() or (values := _values(rng, kind, dem[at], shape)) is None:
                continue
            for target in (heights, truth) if kind in FEATURES else (heights,):
                target[at][shape] = values
            masks[kind][at] |= shape
            taken[at] |= room
            break
    return Damaged(truth, heights, masks)


def _shape(rng: np.random.Generator, width: float, square: bool) -> np.ndarray:
    """A square, a disc, a ring, a streak or a ragged blob."""
    side = max(round(width), 1)
    y, x = (np.mgrid[:side, :side] + 0.5) / side * 2 - 1
    radius, turn = np.hypot(x, y), rng.uniform(0, np.pi)
    noise = ndimage.gaussian_filter(rng.normal(size=x.shape), side / 12)
    shapes = [
        radius < 2,
        radius < 1,
        (radius < 1) & (radius > 0.5),
        (radius < 1) & (np.abs(x * np.cos(turn) + y * np.sin(turn)) < 0.25),
        radius + 0.25 * noise / (noise.std() + 1e-9) < 0.75,
    ]
    labels, count = ndimage.label(shapes[0 if square else rng.integers(len(shapes))])
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else shapes[0]


def _values(
    rng: np.random.Generator, kind: str, ground: np.ndarray, shape: np.ndarray
) -> np.ndarray | float | None:
    """The new heights within `shape`; None if this ground does not suit the kind."""
    inside, shore = ground[shape], ground[ndimage.binary_dilation(shape) & ~shape]
    if kind == "void":
        return np.nan
    if kind == "building":
        return inside.max() + rng.uniform(40, 250)
    if kind == "lake":
        return shore.min() - 1 if np.ptp(shore) < 40 else None
    if kind == "false lake":
        level = np.median(inside)
        wide = ndimage.binary_opening(shape, np.ones((3, 3))).sum() > 0.9 * shape.sum()
        return level if wide and np.mean(shore < level - 20) > 0.25 else None
    sign, height = 1 if kind == "cloud" else -1, 40 * 50 ** rng.random()
    rough = np.abs(ndimage.gaussian_filter(rng.normal(size=shape.shape), 1))[shape]
    level = sign * (np.max(sign * inside) + height)
    return [inside + sign * height, inside + sign * height * (1 + rough), level][rng.integers(3)]

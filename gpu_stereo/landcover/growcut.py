"""Seeded region growing with GrowCut, the cellular automaton of Vezhnevets and Konouchine."""

import numpy as np

from gpu_stereo.backends.portable.growcut import (
    FULL_STRENGTH,
    LABEL_BITS,
    MAX_BRIGHTNESS,
    growcut_step,
)
from gpu_stereo.backends.protocol import Backend
from gpu_stereo.landcover.classes import LandCover

UNSEEDED = 254
STEPS_PER_CHECK = 4
"""Asking whether anything changed makes a GPU wait, so it is not asked at every step."""
SEED_STRENGTH = int(0.9 * FULL_STRENGTH)


def grow(
    image: np.ndarray,
    limits: tuple[float, float],
    seeds: np.ndarray,
    steps: int,
    backend: Backend,
    strokes: np.ndarray | None = None,
) -> np.ndarray:
    """Ground, water or cloud for every pixel; strokes are stronger than seeds.

    It stops when nothing changes, or after `steps`: a tile with that margin comes out as it
    would in the whole image. `limits` are the darkest and brightest values of the whole image.
    """
    void = np.isnan(image)
    labels = seeds.astype(np.int32)
    state = np.where(seeds == UNSEEDED, np.int32(0), SEED_STRENGTH << LABEL_BITS | labels)
    if strokes is not None:
        drawn = strokes != UNSEEDED
        state[drawn] = FULL_STRENGTH << LABEL_BITS | strokes[drawn].astype(np.int32)
    if state.min() != state.max():
        state[void] = 0
        scaled = (image - limits[0]) * (MAX_BRIGHTNESS / max(limits[1] - limits[0], 1e-20))
        brightness = np.where(void, 0xFFFF, scaled.clip(0, MAX_BRIGHTNESS)).astype(np.uint16)
        state = _iterate(brightness, state, steps, backend)
    labels = state & ((1 << LABEL_BITS) - 1)
    return np.where(void, LandCover.NO_DATA, labels).astype(np.uint8)


def _iterate(brightness: np.ndarray, seeds: np.ndarray, steps: int, backend: Backend) -> np.ndarray:
    levels, state = backend.upload(brightness, seeds)
    firm = int(seeds.max()) >> LABEL_BITS << LABEL_BITS  # no attack is as strong as the strongest
    buffers = [backend.empty(seeds.shape, np.int32) for _ in range(2)]
    for step in range(steps):
        out, changed = buffers[step % 2], backend.zeros((1,), np.int32)
        backend.run(growcut_step, (1, *seeds.shape), levels, state, firm, out, changed)
        state = out
        if (step + 1) % STEPS_PER_CHECK == 0 and not backend.download(changed)[0]:
            break
    return backend.download(state)

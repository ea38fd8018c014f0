"""One step of the cellular automaton; `backends.portable.growcut` explains the numbers."""

import numpy as np

from gpu_stereo.backends.portable.growcut import BITS, LABEL_BITS, MAX_BRIGHTNESS


def growcut_step(
    brightness: np.ndarray, state: np.ndarray, firm: int, out: np.ndarray, changed: np.ndarray
) -> None:
    rows, columns = state.shape
    levels, states = np.pad(brightness.astype(np.int32), 1), np.pad(state, 1)
    attack = np.zeros_like(state)
    for dy, dx in np.ndindex(3, 3):
        other = states[dy : dy + rows, dx : dx + columns]
        ease = MAX_BRIGHTNESS - np.abs(levels[dy : dy + rows, dx : dx + columns] - brightness)
        strength = (other >> LABEL_BITS) * np.maximum(ease, 0) >> BITS
        attack = np.maximum(attack, strength << LABEL_BITS | other & ((1 << LABEL_BITS) - 1))
    won = (attack >> LABEL_BITS > state >> LABEL_BITS) & (brightness <= MAX_BRIGHTNESS)
    won &= state < firm
    out[:] = np.where(won, attack, state)
    changed |= won.any()

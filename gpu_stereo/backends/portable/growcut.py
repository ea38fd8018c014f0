"""One step of the GrowCut cellular automaton, in integers so that all backends agree.

A pixel's int32 state is its strength above its label. Brightness beyond the maximum is no data.
"""

import numpy as np

from gpu_stereo.backends.arrays import Int32_1D, Int32_2D, Uint16_2D
from gpu_stereo.backends.portable.decorators import stage

BITS = 12
MAX_BRIGHTNESS = (1 << BITS) - 1
LABEL_BITS = 2
FULL_STRENGTH = 1 << 16


@stage
def growcut_step(
    z: int,
    y: int,
    x: int,
    brightness: Uint16_2D,
    state: Int32_2D,
    firm: int,
    out: Int32_2D,
    changed: Int32_1D,
) -> None:
    """Neighbour q takes over p if g * strength of q > strength of p; g = 1 - |Bp - Bq| / max B.

    g is kept just under 1, so that on even ground the nearer seed wins. Sets `changed[0]`.
    A state from `firm` on stays.
    """
    rows, columns = state.shape
    own, level = state[y, x], np.int32(brightness[y, x])
    out[y, x], attack = own, 0
    if own >= firm:
        return
    for j in range(max(y - 1, 0), min(y + 2, rows)):
        for i in range(max(x - 1, 0), min(x + 2, columns)):
            other = state[j, i]
            if other > own:
                ease = max(MAX_BRIGHTNESS - abs(np.int32(brightness[j, i]) - level), 0)
                strength = (other >> LABEL_BITS) * ease >> BITS
                attack = max(attack, strength << LABEL_BITS | other & ((1 << LABEL_BITS) - 1))
    if attack >> LABEL_BITS > own >> LABEL_BITS and level <= MAX_BRIGHTNESS:
        out[y, x] = attack
        changed[0] = 1

"""Evaluating a lattice of cubics, for a whole row of a lattice cell at a time.

The cell's coefficients are then loaded once. The arithmetic is in the order of the portable
stages, so that the results are the same.
"""

from typing import Any

import numpy as np
from numpy import float32

from gpu_stereo.backends.cpu.resample import lead
from gpu_stereo.backends.cpu.simd import address_of, load, load_first, ramp, store, true_bits
from gpu_stereo.backends.portable.resample import blend, lattice_cell
from gpu_stereo.geometry.lattice import SPACING
from gpu_stereo.jit import inlined


@inlined
def _node(cubics: np.ndarray, j: int, i: int, axis: int) -> tuple:
    return (
        cubics[j, i, axis, 0],
        cubics[j, i, axis, 1],
        cubics[j, i, axis, 2],
        cubics[j, i, axis, 3],
    )


@inlined
def _at(node: tuple, t: Any) -> Any:
    return ((node[3] * t + node[2]) * t + node[1]) * t + node[0]


@inlined
def arguments(values: int, count: int, middle: float32, half: float32, ts: np.ndarray) -> int:
    """Scales up to `count` values into `ts`, and gives a bit for each that is known."""
    known = 0
    for x in range(0, len(ts), 8):
        t = (load_first(np.float32, 8, values + 4 * x, count - x) - middle) / half
        store(address_of(ts) + 4 * x, t)
        known |= true_bits(t == t) << x
    return known


@inlined
def cell_row(
    cubics: np.ndarray, y: int, i: int, step: int, ts: np.ndarray, out: np.ndarray
) -> None:
    """`out[axis]` for the arguments `ts`, which lie `step` apart in row `y` of the `i`-th cell."""
    j, down = lattice_cell(y)
    for axis in range(cubics.shape[2]):
        a, b = _node(cubics, j, i, axis), _node(cubics, j, i + 1, axis)
        c, d = _node(cubics, j + 1, i, axis), _node(cubics, j + 1, i + 1, axis)
        for x in range(0, SPACING // step, 8):
            t = load(np.float32, 8, address_of(ts) + 4 * x)
            across = (ramp(np.float32, 8) + x) * (step / SPACING)
            top, bottom = blend(_at(a, t), _at(b, t), across), blend(_at(c, t), _at(d, t), across)
            store(address_of(out) + axis * out.strides[0] + 4 * x, blend(top, bottom, down))


@inlined
def cubics_lead(cubics: np.ndarray, width: int, reach: int) -> int:
    """`lead`, for the rows of a lattice whose first two axes are column and row."""
    across, down = cubics[1, 0, 0, 0] - cubics[0, 0, 0, 0], cubics[1, 0, 1, 0] - cubics[0, 0, 1, 0]
    return lead(width, across, down, reach)

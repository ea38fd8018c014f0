"""Census descriptors, 8 pixels at a time."""

from typing import Any

import numpy as np

from gpu_stereo.backends.cpu.lines import copy_floats
from gpu_stereo.backends.cpu.simd import address_of, keep, load, splat, store, true_bits, where
from gpu_stereo.backends.layout import ACROSS_STEPS, DOWN_STEPS, NO_DESCRIPTOR, PAD
from gpu_stereo.jit import inlined, kernel


@inlined
def _steps_below(gradient: Any, steps: tuple[float, ...]) -> Any:
    """A bit for each of the rising `steps` that the gradient exceeds."""
    count = splat(np.uint32, 8, 0)
    for k in range(len(steps)):
        count = count + where(gradient > steps[k], splat(np.uint32, 8, 1), 0)
    return (1 << count) - 1


@inlined
def _words(rows: tuple[int, ...], x: int) -> tuple[Any, Any]:
    """`rows` are the addresses of five lines, and `x` counts bytes."""
    centre, brighter = load(np.float32, 8, rows[2] + x), splat(np.uint32, 8, 0)
    if not true_bits(centre == centre):
        return brighter | NO_DESCRIPTOR, brighter
    for j in range(5):
        bits = splat(np.uint32, 8, 0)
        for i in range(4, -1, -1):
            if (j, i) != (2, 2):
                other = load(np.float32, 8, rows[j] + x + 4 * (i - 2))
                bits = bits + bits + where(other > centre, splat(np.uint32, 8, 1), 0)
        brighter = brighter | bits << 5 * j - (j > 2)
    across = load(np.float32, 8, rows[2] + x + 4) - load(np.float32, 8, rows[2] + x - 4)
    down = load(np.float32, 8, rows[3] + x) - load(np.float32, 8, rows[1] + x)
    steeper = _steps_below(across, ACROSS_STEPS) | _steps_below(down, DOWN_STEPS) << len(
        ACROSS_STEPS
    )
    return where(centre == centre, brighter, NO_DESCRIPTOR), where(centre == centre, steeper, 0)


@kernel
def census_rows(start: int, stop: int, images: np.ndarray, descriptors: np.ndarray) -> None:
    _, height, width = images.shape
    # A ring of lines with their ends repeated; the last vector runs into the descriptors' margin.
    lines = np.empty((5, width + 12), np.float32)
    base, pitch = address_of(lines) + 8, lines.strides[0]
    for row in range(start, stop):
        view, y = divmod(row, height)
        for j in range(y - 2 if row == start or y == 0 else y + 2, y + 3):
            line, source = lines[j % 5], images[view, min(max(j, 0), height - 1)]
            copy_floats(address_of(source), address_of(line) + 8, width)
            line[0] = line[1] = source[0]
            line[width + 2] = line[width + 3] = source[width - 1]
        above = base + (y - 2) % 5 * pitch, base + (y - 1) % 5 * pitch
        below = base + (y + 1) % 5 * pitch, base + (y + 2) % 5 * pitch
        rows = above[0], above[1], base + y % 5 * pitch, below[0], below[1]
        first, second = address_of(descriptors[view, 0, y]), address_of(descriptors[view, 1, y])
        for x in range(0, 4 * width, 32):
            brighter, steeper = _words(rows, x)
            store(first + 4 * PAD + x, brighter)
            store(second + 4 * PAD + x, steeper)
        for x in (0, 4 * (width + PAD)):
            store(first + x, splat(np.uint32, 16, NO_DESCRIPTOR))
            store(second + x, splat(np.uint32, 16, 0))
    keep(lines)

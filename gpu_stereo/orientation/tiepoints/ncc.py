"""Sparse matching of two epipolar images by normalised cross-correlation."""

from functools import partial

import numpy as np

from gpu_stereo.backends.cpu.simd import address_of, keep, load, splat, store
from gpu_stereo.jit import inlined, kernel

# Sums may be reordered, so that they vectorise; NaN must keep its meaning.
_summing = partial(kernel, fastmath={"reassoc", "contract"})


@_summing
def corners(image: np.ndarray, cell: int, radius: int) -> np.ndarray:
    """The best corner (x, y) in each `cell` x `cell` square, by the measure of Shi and Tomasi."""
    height, width = image.shape
    rows, columns = -(-height // cell), -(-width // cell)
    points = np.zeros((rows * columns, 2), np.int64)
    step, count = max(cell // 4, 1), 0
    for k in range(rows * columns):
        top, left, best = k // columns * cell, k % columns * cell, 0.0
        for y in range(max(top, radius + 1), min(top + cell, height - radius - 1), step):
            for x in range(max(left, radius + 1), min(left + cell, width - radius - 1), step):
                xx = xy = yy = 0.0
                for j in range(y - radius, y + radius + 1, 2):
                    for i in range(x - radius, x + radius + 1, 2):
                        gx, gy = image[j, i + 1] - image[j, i], image[j + 1, i] - image[j, i]
                        xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
                eigenvalue = xx + yy - np.sqrt((xx - yy) ** 2 + 4 * xy * xy)
                if eigenvalue > best:
                    best, points[count, 0], points[count, 1] = eigenvalue, x, y
        count += best > 0
    return points[:count]


@inlined
def _dot_products(window: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Of `weights` with each place in the window, for 2 rows of 16 places at a time."""
    pitch, out_pitch = 4 * window.shape[1], 4 * out.shape[1]
    for row in range(0, len(out), 2):
        for column in range(0, out.shape[1], 16):
            upper = lower = splat(np.float32, 16, 0)
            for j in range(len(weights)):
                line = address_of(window) + (row + j) * pitch + 4 * column
                for i in range(weights.shape[1]):
                    upper = upper + load(np.float32, 16, line + 4 * i) * weights[j, i]
                    lower = lower + load(np.float32, 16, line + pitch + 4 * i) * weights[j, i]
            store(address_of(out) + row * out_pitch + 4 * column, upper)
            store(address_of(out) + (row + 1) * out_pitch + 4 * column, lower)


@inlined
def _add_line(line: np.ndarray, sign: float, sums: np.ndarray, squares: np.ndarray) -> None:
    """No data is left out. It spoils its own dot products, and must spoil no others."""
    for i in range(len(sums) - 1):
        value = np.float64(line[i]) if abs(line[i]) < np.inf else 0.0
        sums[i] += sign * value
        squares[i] += sign * value * value


@_summing
def correlate(
    left: np.ndarray,
    x: int,
    y: int,
    radius: int,
    right: np.ndarray,
    area: tuple[int, int, int, int],
) -> tuple[float, float, float, float]:
    """Find the patch of `left` around (x, y) among the centres `area` (x0, y0, x1, y1) of `right`.

    Returns the peak's x, y and score, and the best score away from it. The score is -1 if there is
    no peak inside the area.
    """
    x0, y0 = max(area[0], radius), max(area[1], radius)
    columns = min(area[2], right.shape[1] - 1 - radius) - x0 + 1
    rows = min(area[3], right.shape[0] - 1 - radius) - y0 + 1
    if columns < 3 or rows < 3:
        return 0.0, 0.0, -1.0, -1.0
    size, centre = 2 * radius + 1, left[y, x]
    mean = energy = 0.0
    for j in range(size):
        for i in range(size):
            value = left[y - radius + j, x - radius + i] - centre
            mean, energy = mean + value, energy + value * value
    mean /= size * size
    energy -= mean * mean * size * size

    weights = np.empty((size, size), np.float32)
    for j in range(size):
        for i in range(size):
            weights[j, i] = left[y - radius + j, x - radius + i] - centre - mean
    # With room for the whole steps that `_dot_products` takes.
    scores = np.empty((rows + rows % 2, -(-columns // 16) * 16), np.float32)
    window = np.zeros((len(scores) + size - 1, scores.shape[1] + size - 1), np.float32)
    for j in range(rows + size - 1):
        line, source = window[j], right[y0 - radius + j][x0 - radius :]
        for i in range(columns + size - 1):
            line[i] = source[i] - centre
    _dot_products(window, weights, scores)
    keep(window)

    sums, squares = np.zeros(columns + size), np.zeros(columns + size)
    totals, energies = np.empty(columns), np.empty(columns)
    for j in range(size - 1):
        _add_line(window[j], 1.0, sums, squares)
    best, peak_x, peak_y = -1.0, 0, 0
    for row in range(rows):
        _add_line(window[row + size - 1], 1.0, sums, squares)
        total = square = 0.0
        for i in range(size):
            total, square = total + sums[i], square + squares[i]
        entering, entering_squares, line = sums[size:], squares[size:], scores[row]
        for i in range(columns):
            totals[i], energies[i] = total, square
            total += entering[i] - sums[i]
            square += entering_squares[i] - squares[i]
        _add_line(window[row], -1.0, sums, squares)
        for i in range(columns):
            variance = energies[i] - totals[i] * totals[i] * (1 / (size * size))
            score = line[i] / np.float32(np.sqrt(energy * variance))
            line[i] = score if variance > 1e-9 * (energies[i] + energy) else np.float32(np.nan)
        for i in range(columns):
            if line[i] > best:
                best, peak_x, peak_y = line[i], i, row
    if not (0 < peak_x < columns - 1 and 0 < peak_y < rows - 1):
        return 0.0, 0.0, -1.0, -1.0

    second = -1.0
    for row in range(rows):
        for i in range(columns):
            if scores[row, i] > second and max(abs(i - peak_x), abs(row - peak_y)) > 2:
                second = scores[row, i]
    s = scores[peak_y - 1 : peak_y + 2, peak_x - 1 : peak_x + 2]
    gx, gy = (s[1, 2] - s[1, 0]) / 2, (s[2, 1] - s[0, 1]) / 2
    xx, yy = s[1, 2] + s[1, 0] - 2 * best, s[2, 1] + s[0, 1] - 2 * best
    xy = (s[2, 2] + s[0, 0] - s[0, 2] - s[2, 0]) / 4
    determinant = xx * yy - xy * xy
    dx, dy = (xy * gy - yy * gx) / determinant, (xy * gx - xx * gy) / determinant
    if not (determinant > 0 and abs(dx) < 1 and abs(dy) < 1):
        return 0.0, 0.0, -1.0, -1.0
    return x0 + peak_x + dx, y0 + peak_y + dy, best, second

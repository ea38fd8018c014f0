"""Cases for the stages that follow the matching: projection, evidence, orthoimage and encoding."""

import numpy as np
from inputs import REFERENCE, images, with_holes

from gpu_stereo.backends.portable import evidence, ortho
from gpu_stereo.geometry.lattice import SPACING, node_count


def _out(*shape, kind="f4"):
    return np.full(shape, 77, kind)


def _surface(rng, height, width):
    """Rough ground with a tower, and errors of both signs."""
    heights = with_holes(rng, rng.normal(50, 0.4, (1, height, width)))[0]
    heights[height // 2 : height // 2 + 4, width // 2 : width // 2 + 5] += 30
    errors = rng.choice([-1, 1, 1], heights.shape) * rng.lognormal(0, 3, heights.shape)
    return np.stack([heights, np.where(np.isnan(heights), np.nan, errors)], dtype="f4")


def _crop(rng, height, width):
    """An image, and a projection in 64ths of a pixel, so that both twins place it exactly alike."""
    y, x = np.indices((node_count(height + 8, SPACING // 2), node_count(width + 8, SPACING // 2)))
    cubics = np.zeros((*y.shape, 2, 4), "f4")
    cubics[..., 0] = np.stack([30 * x + y, 31 * y - x], -1) + 0.375
    cubics[..., 1:] = rng.integers(-4, 5, (2, 3)) / 4
    return images(rng, height, width)[0] / 16, cubics, 1, 50.0, 32.0


def _stepped(surface):
    surface[0] = np.where(
        np.isnan(surface[0]), np.nan, 50 + 16 * (surface[0] > 50) + 16 * (surface[0] > 60)
    )
    return surface


def _patches(height, width):
    return -(-height // evidence.PATCH), -(-width // evidence.PATCH)


def _samples(rng, height, width, views=3):
    rows, columns = (evidence.SIDE * size for size in _patches(height, width))
    return with_holes(rng, rng.normal(9, 3, (views, rows, columns)), 0.002)


def unpack_pixels(rng, height, width):
    pixels = rng.integers(0, 9, (height, width)).astype("u1" if height % 2 else "u2")
    return (1, height, width), (pixels, 7.0, _out(height, width))


def mark_seen(rng, height, width):
    seen, surface = (
        rng.integers(0, 4, (height, width), "u1"),
        _stepped(_surface(rng, height, width)),
    )
    return (1, height, width), (surface, *_crop(rng, height, width), height % 2, seen)


def drop_unseen(rng, height, width):
    seen = rng.integers(0, 4, (height, width), "u1")
    return (1, height, width), (seen, _surface(rng, height, width))


def measured_samples(rng, height, width):
    out = _out(*_samples(rng, height, width, 1).shape)
    return out.shape, (_surface(rng, height, width), out)


def patch_heights(rng, height, width):
    heights, shape = (
        with_holes(rng, _samples(rng, height, width, 1).round(), 0.3),
        _patches(height, width),
    )
    return (1, *shape), (heights, _out(5, *shape), _out(1, *shape))


def fill_from_coarser(rng, height, width):
    coarser = with_holes(rng, rng.random((1, height // 4 + 1, width // 4 + 1)))
    return (1, height, width), (coarser, 2, 5.0, _surface(rng, height, width)[:1])


def sample_view(rng, height, width):
    samples = with_holes(rng, _samples(rng, height, width), 0.8)
    heights = rng.choice([34, 50, 66], (1, *samples.shape[1:])).astype("f4")
    image, cubics, _, *scale = _crop(rng, height, width)
    crop = image, cubics, height % 2, *scale  # with no halvings, the CPU has a path of its own
    return heights.shape, (heights, *crop, 1 + height % 2, 1, samples)


def highpass(rng, height, width):
    samples = _samples(rng, height, width)
    return samples.shape, (samples, _out(*samples.shape))


def patch_statistics(rng, height, width):
    shape = _patches(height, width)
    return (3, *shape), (
        _samples(rng, height, width),
        _samples(rng, height, width),
        _out(9, *shape),
    )


def patch_correlation(rng, height, width):
    shape, pairs = _patches(height, width), np.array([[0, 1], [2, 0]], "i4")
    layers = rng.uniform(5, 15, (9, *shape)).astype("f4")
    return (2, *shape), (_samples(rng, height, width), layers, pairs, _out(2, *shape))


def best_correlation(rng, height, width):
    correlations = with_holes(rng, rng.uniform(-1, 1, (2, height, width)), 0.3)
    return (1, height, width), (correlations, 0.1, _out(3, height, width))


def _squares(height, width):
    return -(-height // ortho.SQUARE), -(-width // ortho.SQUARE)


def square_extremes(rng, height, width):
    return (1, *_squares(height, width)), (
        _surface(rng, height, width),
        _out(2, *_squares(height, width)),
    )


def _rays(rng, height, width):
    """Heights, slopes, their shift, and what `ray_ceilings` starts from and makes."""
    surface, shape = _stepped(_surface(rng, height, width)), _squares(height, width)
    slopes = rng.uniform(-1, 1, (2, height // 32 + 1, width // 32 + 1)).astype("f4")
    extremes, ceilings = _out(2, *shape), _out(*shape)
    REFERENCE.run(ortho.square_extremes, (), surface, extremes)
    REFERENCE.run(ortho.ray_ceilings, (), extremes, slopes, 5, ceilings)
    return surface, slopes, 5, extremes, ceilings


def ray_ceilings(rng, height, width):
    _, slopes, shift, extremes, ceilings = _rays(rng, height, width)
    return (1, *ceilings.shape), (extremes, slopes, shift, _out(*ceilings.shape))


def hidden_cells(rng, height, width):
    *rays, _, ceilings = _rays(rng, height, width)
    out = _out(height - 1, width - 2, kind="u1")
    return (1, *out.shape), (*rays, ceilings, 0.5, 2, 1, out)


def orthorectify(rng, height, width):
    *rays, _, ceilings = _rays(rng, height, width)
    out, far = with_holes(rng, _out(1, height, width), 0.8), np.zeros(ceilings.shape, "u1")
    outs = far, np.zeros((height, width), "u1"), out
    image, cubics, _, *scale = _crop(rng, height, width)
    crop = image, cubics, height % 2, *scale  # with no halvings, the CPU has a path of its own
    return out.shape, (*rays, ceilings, 0.5, *crop, 1, 1.5, 2.0, 9, *outs)


def fill_hidden(rng, height, width):
    heights = rng.integers(0, 9, (1, height, width)).astype("f4")
    image = rng.uniform(1, 255, (2, height, width)).astype("f4")
    image[:, rng.random((height, width)) < 0.7] = np.nan
    hidden, out = (rng.random((height, width)) < 0.9).astype("u1"), _out(2, height, width)
    return out.shape, (heights, image, hidden, 0.75, 20 * (height % 2), out)


def cut_window(rng, height, width):
    return (2, height, width), (_surface(rng, height + 5, width + 9), 7, 2, _out(2, height, width))


def finish_cells(rng, height, width):
    west, north = (
        with_holes(rng, rng.normal(50, 1, (1, *shape)))[0] for shape in ((height, 4), (4, width))
    )
    nodes = (node_count(height), node_count(width)) if height % 2 else (1, 1)
    geoid, outs = (
        rng.normal(30, 1, nodes).astype("f4"),
        (_out(1, height, width), _out(2, height, width)),
    )
    return (1, height, width), (_surface(rng, height, width), west, north, 1.5, geoid, *outs)


def count_cells(rng, height, width):
    out = _out(4, height, -(-width // 64), kind="u1")
    return (1, *out.shape[1:]), (with_holes(rng, rng.integers(1, 3, (2, height, width)), 0.5), out)


def quantise(rng, height, width):
    return (2, height, width), (255.0, images(rng, height, width) * 2 - 99)


def overview(rng, height, width):
    out = _out(2, -(-height // 2), -(-width // 2))
    return out.shape, (np.abs(images(rng, height, width)).round(), (height + width) % 3, out)


def _blocks(values, samples, kind):
    down, across = (-(-size // 16) for size in values.shape[1:])
    return (down * across, 16, 16), (
        values,
        1,
        across,
        _out(2 + down * across, 16, 16 * samples, kind=kind),
    )


def predict_floats(rng, height, width):
    return _blocks(_surface(rng, height, width)[1:], 4, "u1")


def predict_integers(rng, height, width):
    kind = "u1" if height % 2 else "u2"
    values = rng.integers(0, np.iinfo(kind).max, (2, height, width), endpoint=True)
    return _blocks(with_holes(rng, values), 2, kind)

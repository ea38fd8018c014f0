"""Heights from the offsets of both views of a pair, merged on the ground."""

from collections.abc import Callable

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.portable.hole_edges import fill_hole_edges
from gpu_stereo.backends.portable.merge_views import merge_views, one_view
from gpu_stereo.backends.protocol import Backend
from gpu_stereo.matching.gridding import Heights

EDGE_STEPS_PX = (4, 4, 4)
EDGE_CONTRAST, EDGE_TOLERANCE_PX, EDGE_SHARE = 20.0, 1.5, 0.45
AGREEMENT_PX = 1.0


def with_hole_edges_filled(backend: Backend, offset_map: Array, images: Array) -> Array:
    """Pixels at the edge of a hole take the offset of the surface that they look like."""
    for step in EDGE_STEPS_PX:
        known, offset_map = offset_map, backend.empty(offset_map.shape, "f4")
        terms = step, 1 / EDGE_CONTRAST, EDGE_TOLERANCE_PX, EDGE_SHARE
        backend.run(fill_hole_edges, offset_map.shape, known, images, *terms, offset_map)
    return offset_map


def grid_both_views(
    backend: Backend,
    offset_map: Array,
    images: Array,
    gridded: Callable[[Array], Heights],
    height_per_disparity: float,
) -> Heights:
    guesses = gridded(with_hole_edges_filled(backend, offset_map, images)).heights
    single = backend.empty(offset_map.shape, "f4")

    def of_view(view: int) -> Heights:
        backend.run(one_view, offset_map.shape, offset_map, view, single)
        return gridded(single)

    left, right, tolerance = of_view(0), of_view(1), AGREEMENT_PX * height_per_disparity
    backend.run(merge_views, guesses.shape, *left, *right, guesses, tolerance)
    return left

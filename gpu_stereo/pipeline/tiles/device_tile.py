"""A backend's work on a tile's images: heights, evidence of water and cloud, and orthoimage."""

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from gpu_stereo.backends.arrays import Array
from gpu_stereo.backends.portable.encoding import quantise
from gpu_stereo.backends.portable.ortho import orthorectify
from gpu_stereo.backends.portable.ortho_fill import fill_hidden
from gpu_stereo.backends.portable.projection import drop_unseen, mark_seen, unpack_pixels
from gpu_stereo.backends.portable.pyramid import blank
from gpu_stereo.backends.protocol import Backend, uploaded
from gpu_stereo.geometry.grid_projection import ProjectedCrop
from gpu_stereo.geometry.lattice import SPACING
from gpu_stereo.landcover.evidence import ViewCrop, measure_evidence
from gpu_stereo.matching.tile import TileInput, filtered_heights, with_expected_error
from gpu_stereo.surface.occlusion import Occluders


class CropUse(NamedTuple):
    """How the crop of one of the pairs' images lies over the tile's grid."""

    view: int
    """Counted among the tile's own views."""
    void: float
    cubics: np.ndarray
    halvings: int
    taps: int


class OrthoView(NamedTuple):
    view: int
    slopes: np.ndarray
    gain: float
    offset: float


class OrthoInput(NamedTuple):
    views: tuple[OrthoView, ...]
    """The best comes first."""
    clearance: float
    margin: int
    highest: float | None
    """The greatest value of the orthoimage's type, if that has whole numbers."""
    fill_reach: int = 0


class Unseen(Enum):
    """What becomes of the filled cells."""

    KEEP = auto()
    TEST = auto()
    """They stay where both images of some pair have data."""
    DROP = auto()


class DeviceTile(NamedTuple):
    """`crops` has two for each pair of `matching`, and `view_pairs` the numbers of their views.

    The crops' cubics are in (height - `middle`) / `half`.
    """

    matching: TileInput
    crops: tuple[CropUse, ...]
    view_pairs: np.ndarray
    middle: float
    half: float
    usual_height: float
    unseen: Unseen
    ortho: OrthoInput | None


class TileLayers(NamedTuple):
    """`surface` is heights and signed errors. `far_occlusions` has a flag for each square."""

    surface: np.ndarray
    evidence: np.ndarray
    ortho: np.ndarray | None = None
    far_occlusions: np.ndarray | None = None


def run_tile(backend: Backend, on_host: DeviceTile) -> TileLayers:
    """The images go up once, in their own type, and nothing is waited for before the results."""
    tile = unpacked(backend, uploaded(backend, on_host))
    crops = view_crops(tile)
    found = filtered_heights(backend, tile.matching, on_host.matching, [c.crop for c in crops])
    surface = with_expected_error(backend, tile.matching, found)
    del found
    layers = [
        surface,
        measure_evidence(backend, surface, crops, tile.view_pairs, tile.usual_height),
    ]
    if tile.unseen != Unseen.KEEP:
        _drop_unseen(backend, surface, crops if tile.unseen == Unseen.TEST else [])
    if tile.ortho:
        layers += _orthoimage(backend, surface, crops, tile.ortho)
    return TileLayers(*map(backend.download, layers))


def view_crops(tile: DeviceTile) -> list[ViewCrop]:
    images = (image.pixels for pair in tile.matching.pairs for image in pair.images)
    return [
        ViewCrop(
            ProjectedCrop(image, use.cubics, use.halvings, tile.middle, tile.half),
            use.taps,
            use.view,
        )
        for image, use in zip(images, tile.crops, strict=True)
    ]


def unpacked(backend: Backend, tile: DeviceTile) -> DeviceTile:
    """With float32 for each image that was uploaded as whole numbers."""

    def floats(pixels: Any, void: float) -> Any:
        if pixels.dtype.kind == "f":
            return pixels
        out = backend.empty(pixels.shape, "f4")
        backend.run(unpack_pixels, (1, *pixels.shape), pixels, void, out)
        return out

    voids, pairs = (use.void for use in tile.crops), []
    for pair in tile.matching.pairs:
        left, right = (
            image._replace(pixels=floats(image.pixels, next(voids))) for image in pair.images
        )
        pairs.append(pair._replace(images=(left, right)))
    return tile._replace(matching=tile.matching._replace(pairs=tuple(pairs)))


def _drop_unseen(backend: Backend, surface: Array, crops: list[ViewCrop]) -> None:
    seen, plane = backend.zeros(surface.shape[1:], "u1"), (1, *surface.shape[1:])
    for k, each in enumerate(crops):
        backend.run(mark_seen, plane, surface, *each.crop, k % 2, seen)
    backend.run(drop_unseen, plane, seen, surface)


def _orthoimage(
    backend: Backend, surface: Array, crops: list[ViewCrop], ortho: OrthoInput
) -> list[Array]:
    occluders = Occluders(backend, surface, ortho.clearance)
    seen, out = (backend.empty((1, *surface.shape[1:]), "f4") for _ in range(2))
    far, hidden = backend.zeros(occluders.squares, "u1"), backend.zeros(surface.shape[1:], "u1")
    backend.run(blank, seen.shape, seen)
    for view, slopes, gain, offset in ortho.views:
        own = [each for each in crops if each.view == view]
        rays = occluders.rays(slopes, SPACING >> own[0].crop.halvings)
        for crop, taps, _ in own:
            rest: tuple[Any, ...] = taps, gain, offset, ortho.margin, far, hidden, seen
            backend.run(orthorectify, seen.shape, *rays, *crop, *rest)
    backend.run(
        fill_hidden, out.shape, surface, seen, hidden, ortho.clearance, ortho.fill_reach, out
    )
    if ortho.highest:
        backend.run(quantise, out.shape, ortho.highest, out)
    return [out, far]

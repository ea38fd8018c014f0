"""`anaglyph`: a raw pair as one picture for red and cyan glasses."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.camera import Floats
from gpu_stereo.geometry.epipolar import Crop, EpipolarFrame, bounding_box, corners
from gpu_stereo.geometry.footprint import convergence, footprint, ground_pixel, view_direction
from gpu_stereo.geometry.grid import Box
from gpu_stereo.geometry.reproject import lattice, spread
from gpu_stereo.io.atomic import PathLike, refuse_overwriting
from gpu_stereo.io.image import ImageReader, View, block_means
from gpu_stereo.io.maps import pixel_grid
from gpu_stereo.io.raster import create_raster
from gpu_stereo.orientation.pointing import Matches, find_matches, fit_skew
from gpu_stereo.pipeline.arguments import check_length, open_views
from gpu_stereo.pipeline.imagery import Plain, read_at, shades
from gpu_stereo.pipeline.mosaic import BLOCK
from gpu_stereo.report.pictures import save_png, stretch
from gpu_stereo.threads import Progress, in_order

log = logging.getLogger(__name__)

PROBE_PX, PROBE_REDUCE, PROBE_POINTS = 512, 4, 60
MAX_POINTING_PX = 48
MIN_MATCHES = 8
MIN_ANGLE = 1.0
MAX_PNG_PIXELS = 1e8
RAYS = 17


@dataclass(frozen=True)
class AnaglyphResult:
    """A picture, the ellipsoidal height that lies in its plane, and the pixels of vertical
    parallax that were removed."""

    path: Path
    width: int
    height: int
    screen_height: float
    pointing: float


def make_anaglyph(
    left: PathLike,
    right: PathLike,
    output: PathLike,
    *,
    cameras: Sequence[PathLike] = (),
    resolution: float | None = None,
    progress: Progress | None = None,
) -> AnaglyphResult:
    """Write a .png or .tif of the common ground, turned so that the parallax runs along its rows.

    `left` is red. Higher ground looks nearer, whichever image is given first.
    """
    check_length("--resolution", resolution)
    as_png = Path(output).suffix.lower() == ".png"
    if not as_png and Path(output).suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{output}: unknown format. End the name in .png or .tif.")
    views = open_views([left, right], cameras)
    refuse_overwriting([output], [*(view.path for view in views), *cameras])
    frame, pointing = _fitted(views, resolution)
    native = [ground_pixel(view.camera, frame.lon, frame.lat, frame.height) for view in views]
    whole = _common(frame, views)
    if min(whole.width, whole.height) < 8 or frame.pixel < min(native) / 8:
        raise InputError(
            f"--resolution is {frame.pixel:g} m, for pixels of {max(native):.2g} m. Give a size "
            "nearer to that."
        )
    if as_png and whole.width * whole.height > MAX_PNG_PIXELS:
        raise InputError(
            f"{output}: {whole.width:,} x {whole.height:,} pixels are too many for a PNG. "
            "Write a .tif, or give a coarser --resolution."
        )
    images = [Plain(view) for view in views]
    limits = [tuple(shades(image).ravel().tolist()) for image in images]
    picture = Box(0, 0, whole.width, whole.height)

    def work(box: Box) -> np.ndarray:
        u, v = lattice(pixel_grid(1, 1), box)
        eyes = []
        for view, image in enumerate(images):
            x, y = (spread(nodes, box) for nodes in frame.source(view, whole.x + u, whole.y - v))
            eyes.append(read_at(image, x, y, max(int(frame.pixel / native[view] + 0.25), 1))[0])
        red, cyan = map(stretch, eyes, limits)
        return np.stack([red, cyan, cyan]) * np.isfinite(eyes[0] + eyes[1])

    blocks = in_order(work, list(picture.blocks(BLOCK)), "anaglyph", progress)
    if as_png:
        pixels = np.empty((picture.height, picture.width, 3), np.uint8)
        for box, values in blocks:
            pixels[box.slices()] = values.transpose(1, 2, 0)
        save_png(output, pixels)
    else:
        with create_raster(output, picture, "uint8", count=3, photometric="RGB") as writer:
            for box, values in blocks:
                writer.write(box, values)
    return AnaglyphResult(Path(output), picture.width, picture.height, frame.height, pointing)


def _fitted(views: Sequence[View], resolution: float | None) -> tuple[EpipolarFrame, float]:
    """A frame at the ground's median height, with the cameras' disagreement taken out."""
    first, second = (view.camera for view in views)
    heights = first.height_range
    shared = _shared(views, np.linspace(*heights, 4 * RAYS))
    lon, lat, h = shared[:, shared.shape[1] // 2].tolist()
    angle = convergence(*(view_direction(camera, lon, lat, h) for camera in (first, second)))
    if angle < MIN_ANGLE:
        raise InputError(
            f"{views[1].path}: looks from {angle:.2f} degrees beside {views[0].path}, which gives "
            "no depth. Give two views from different directions."
        )
    pixel = max(ground_pixel(camera, lon, lat, h) for camera in (first, second))
    frame = EpipolarFrame.at((first, second), lon, lat, h, pixel)
    matches = _probe(frame, views, np.array(frame.position(0, *shared)))
    if len(matches) < MIN_MATCHES:
        log.warning(
            "%s: has too few points in common with %s, so the cameras alone align them. "
            "The picture may be hard to look at.",
            *(views[1].path, views[0].path),
        )
        return EpipolarFrame.at(frame.cameras, lon, lat, h, resolution or pixel), 0.0

    h = float(np.median(matches.ground[:, 2]))
    lon, lat = map(float, first.locate(*np.median(matches.left, axis=0), h))
    frame = EpipolarFrame.at(frame.cameras, lon, lat, h, resolution or pixel)
    here = frame.from_lonlat(*first.locate(*matches.left.T, h))
    there = frame.from_lonlat(*second.locate(*matches.right.T, h))
    skew, _ = fit_skew(replace(matches, place=np.column_stack(here), vertical=there[1] - here[1]))
    return replace(frame, skew=skew), skew[0]


def _shared(views: Sequence[View], heights: Floats) -> Floats:
    """(lon, lat, h) of points of each image that the other shows too, by rising height."""
    found = []
    for view, other in (views, views[::-1]):
        x, y = np.mgrid[:RAYS, :RAYS].reshape(2, 1, -1) / (RAYS - 1)
        h = np.broadcast_to(heights[:, None], (len(heights), RAYS**2))
        lon, lat = view.camera.locate(x * view.width - 0.5, y * view.height - 0.5, h)
        x, y = other.camera.project(lon, lat, h)
        seen = (x >= -0.5) & (x < other.width) & (y >= -0.5) & (y < other.height)
        found.append(np.stack([lon, lat, h])[:, seen])
    points = np.hstack(found)
    if not points.size:
        raise InputError(
            f"{views[1].path}: does not overlap {views[0].path}. Give images of the same ground."
        )
    return points[:, np.argsort(points[2], kind="stable")]


def _probe(frame: EpipolarFrame, views: Sequence[View], places: Floats) -> Matches:
    """Matches in up to 3 x 3 windows among the (u, v) `places`."""
    area, heights = bounding_box(*places), frame.cameras[0].height_range
    counts = [min(-(-length // PROBE_PX), 3) for length in area[2:]]
    parts = []
    for i, j in np.ndindex(*counts):
        u, v = (np.array([i, j]) + 0.5) / counts * area[2:] + area[:2]
        box = Box(int(u), int(v), 0, 0).grown(PROBE_PX // 2).clipped(area)
        low, high = frame.disparity_range(box, heights)
        band = Box(box.x - high, box.y, box.width + high - low, box.height).grown(MAX_POINTING_PX)
        (a, small_a), (b, small_b) = (
            _crops(frame, index, views[index], part) for index, part in enumerate((box, band))
        )
        crops, reduced = (a, b), (small_a, small_b)
        parts.append(
            find_matches(frame, crops, reduced, box, heights, MAX_POINTING_PX, PROBE_POINTS)
        )
    return Matches.joined(parts)


def _crops(frame: EpipolarFrame, index: int, view: View, part: Box) -> tuple[Crop, Crop]:
    """What a view shows in `part` of the frame, whole and reduced."""
    wanted = bounding_box(*frame.source(index, *corners(part)), 8).clipped(view.box)
    size = (max(-(-length // PROBE_REDUCE), 4) * PROBE_REDUCE for length in wanted[2:])
    box = Box(wanted.x, wanted.y, *size)
    with ImageReader(view.path, view.bands) as reader:
        pixels = reader.read(box)
    return Crop(pixels, box), Crop(block_means(pixels, PROBE_REDUCE), box, PROBE_REDUCE)


def _common(frame: EpipolarFrame, views: Sequence[View]) -> Box:
    """The pixels of the frame that both images fill."""
    from shapely import Polygon, get_coordinates

    first, second = (
        Polygon(
            np.column_stack(frame.from_lonlat(*footprint(v.camera, *v.box[2:], frame.height).T))
        )
        for v in views
    )
    return bounding_box(*get_coordinates(first & second).T)

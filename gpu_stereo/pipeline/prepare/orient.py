"""Before any tile: correcting the cameras, choosing the pairs, and finding the ground's heights."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

from gpu_stereo.errors import InputError
from gpu_stereo.geometry import view_angles as viewing
from gpu_stereo.geometry.cameras.base import Camera, ShiftedCamera
from gpu_stereo.geometry.cameras.frame import heights_below
from gpu_stereo.geometry.cameras.jitter import JitteredCamera
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.raster.image import View
from gpu_stereo.io.run.summary import AlignmentRecord
from gpu_stereo.matching.normalize import stretch_of
from gpu_stereo.matching.presets import SURFACE_PRESETS
from gpu_stereo.orientation.bundle.statistics import AdjustmentSummary
from gpu_stereo.orientation.pair_selection import MIN_CONVERGENCE, Pair
from gpu_stereo.orientation.pointing import Matches, near_mode, pointing_errors
from gpu_stereo.pipeline.prepare import camera_doubts
from gpu_stereo.pipeline.prepare.jitter import probe, without_jitter
from gpu_stereo.pipeline.prepare.sampling import (
    SAMPLE_WINDOW_PX,
    sample_windows,
    window_matches,
)
from gpu_stereo.pipeline.prepare.stereo_pair import Heights, StereoPair, common_gsd
from gpu_stereo.pipeline.settings import Settings
from gpu_stereo.threads import Progress, in_order

log = logging.getLogger(__name__)

EARTH_HEIGHTS = (-500.0, 9000.0)
POINTS_PER_WINDOW = 36
ENOUGH_MATCHES = 30
LEAST_MATCHES = 6
POINTING_SEARCH_PX = 48
"""The largest relative pointing error that is sought at first."""
LOW_FLIGHT_M = 50_000
"""Under this, the size of a pixel and the angle of the rays depend on the ground's height."""
MAX_PAIRS_PER_CELL = 30
"""No ground is matched in more pairs than this."""
REFINED_PAIRS_PER_CELL = 3
"""Multi-view refinement uses every image anyway, so it starts from fewer pairs."""
MAX_VIEWS_FOR_JITTER = 4
"""In a larger block, the other images outvote one that shakes."""
_POINTING_DRIFT_PX = 2.0  # over a full scene; each tile corrects its own share
_MATCHES_PER_WINDOW = 4  # enough in a small image, which cannot give ENOUGH_MATCHES
_HEIGHT_TO_BASE = (3, 30)  # the flying heights, in baselines, at which frames are taken for stereo
_BLANK_TEST_PX, _BLANK_TEST_WINDOWS = 256, 400


class _SearchRound(NamedTuple):
    """One attempt to match a pair, in at most `windows` sample windows.

    If the image has fewer, each gets more points, up to `max_density` times POINTS_PER_WINDOW.
    """

    windows: int
    max_density: int = 1
    any_height: bool = False
    search_px: int = POINTING_SEARCH_PX
    side: int = SAMPLE_WINDOW_PX


_SEARCH_ROUNDS = (
    _SearchRound(12),  # enough for most pairs
    _SearchRound(150, max_density=5),  # mostly cloud or sea, or images that differ much
    _SearchRound(60, side=128),  # a narrow overlap, which only smaller patches fit into
    _SearchRound(12, any_height=True),  # ground outside the cameras' height range
    _SearchRound(6, search_px=5 * POINTING_SEARCH_PX),  # cameras that are far off
)


class PointingSummary(TypedDict):
    """The shift in pixels that was applied to one image's camera."""

    image: str
    dx: float
    dy: float
    matches: int


class OrientationSummary(TypedDict, total=False):
    """A pair has a pointing correction, and a larger block an adjustment."""

    pointing: PointingSummary
    adjustment: AdjustmentSummary
    alignment: AlignmentRecord


@dataclass(frozen=True)
class SceneOrientation:
    """`views` have corrected cameras. `heights` spans the ground that was seen, around `height`."""

    views: tuple[View, ...]
    pairs: tuple[StereoPair, ...]
    heights: Heights
    height: float
    summary: OrientationSummary


def orient_scene(
    views: Sequence[View], settings: Settings, oriented: bool, progress: Progress | None
) -> SceneOrientation:
    """Correct the cameras, unless they are `oriented` already, and choose the stereo pairs."""
    if len(views) == 2 and not settings.gcp:
        return _orient_pair(views[0], views[1], settings, oriented, progress)

    from gpu_stereo.pipeline.prepare.adjust_block import adjust_views, checked_layout, choose_pairs

    pairs_per_cell = min(
        len(views) - 1 if settings.preset == "fast" else 2 * len(views), MAX_PAIRS_PER_CELL
    )
    if SURFACE_PRESETS[settings.preset].multiview_refinement:
        pairs_per_cell = min(pairs_per_cell, REFINED_PAIRS_PER_CELL)
    layout, delivered = checked_layout(views), views
    if (overlaps := layout.pairs()) and not any(pair.score for pair in overlaps):
        raise _no_stereo(views, overlaps)
    summary: OrientationSummary = {}
    if oriented:
        chosen, ground = layout.choose(overlaps, pairs_per_cell), np.zeros((0, 3))
    else:
        block = adjust_views(views, settings.gcp, progress)
        views, layout = block.views, checked_layout(block.views, block.height)
        chosen, ground = choose_pairs(block, pairs_per_cell), block.ground
        summary["adjustment"] = block.summary
    if not chosen:
        raise _no_stereo(views, layout.pairs())
    pairs = []
    for pair in chosen:
        sizes = float(layout.pixel_sizes[pair.first]), float(layout.pixel_sizes[pair.second])
        two = views[pair.first], views[pair.second]
        angles = pair.convergence, pair.base_to_height
        pairs.append(StereoPair(two, sizes, common_gsd(sizes), *angles))
    if not oriented:
        camera_doubts.judge_block(block, delivered, pairs, bool(settings.gcp or settings.laser))
    if len(ground) < LEAST_MATCHES:
        for rank, candidate in enumerate(pairs, 1):
            try:
                best = _orient_pair(*candidate.views, settings, True, progress)
                return SceneOrientation(
                    tuple(views), tuple(pairs), best.heights, best.height, summary
                )
            except InputError:  # cloud in one pair need not be in the next
                if rank == len(pairs):
                    raise
    heights, height = _height_percentiles(ground[:, 2])
    if len(views) <= MAX_VIEWS_FOR_JITTER:
        pairs = without_jitter(pairs, [probe(pair, heights) for pair in pairs], heights, progress)
        steady = {view.path: view for pair in pairs for view in pair.views}
        views = [steady.get(view.path, view) for view in views]
    return SceneOrientation(tuple(views), tuple(pairs), heights, height, summary)


def _no_stereo(views: Sequence[View], overlaps: Sequence[Pair]) -> InputError:
    angle = max((pair.convergence for pair in overlaps), default=0)
    return InputError(
        f"{views[0].path}: no two of the images see the same ground from directions at least "
        f"{MIN_CONVERGENCE:g} degree apart (the most is {angle:.2f}). Give a stereo pair."
    )


def _height_percentiles(heights: np.ndarray) -> tuple[Heights, float]:
    low, middle, high = np.percentile(heights, (1, 50, 99)).tolist()
    return (low, high), middle


def _orient_pair(
    left: View, right: View, settings: Settings, oriented: bool, progress: Progress | None
) -> SceneOrientation:
    """Correct the right camera's pointing across the epipolar curves, by sparse matches."""
    user_heights = settings.height_range
    ranges = np.array([left.camera.height_range, right.camera.height_range])
    declared = user_heights or (float(ranges.min()), float(ranges.max()))
    widest = user_heights or (
        min(declared[0], EARTH_HEIGHTS[0]),
        max(declared[1], EARTH_HEIGHTS[1]),
    )
    both_frames = left.camera.projection_centre and right.camera.projection_centre
    if not user_heights:
        declared, widest = _heights_under_frames(left.camera, right.camera, declared, widest)
    pair = _checked_pair(left, right, declared, widest)
    left, right = pair.views
    matches = unfiltered = Matches()
    for attempt in _SEARCH_ROUNDS:
        windows = sample_windows(
            left, right, widest if attempt.any_height else declared, attempt.side
        )
        density = max(attempt.windows // max(len(windows), 1), 1)
        points = POINTS_PER_WINDOW * min(density, attempt.max_density)
        order = np.random.default_rng(0).permutation(len(windows))
        work = partial(window_matches, pair, attempt.search_px, points)
        chosen = [windows[k] for k in order[: attempt.windows]]
        found = Matches.joined([m for _, m in in_order(work, chosen, "pointing", progress)])
        if len(found := found.without_cloud()):
            agree = near_mode(pointing_errors(pair.cameras, found)[0], _POINTING_DRIFT_PX)
            if agree.sum() > len(matches):
                matches, unfiltered = found[agree], found
        expected = max(LEAST_MATCHES, _MATCHES_PER_WINDOW * len(windows))
        if len(matches) >= min(ENOUGH_MATCHES, expected):
            break
    if len(matches) < LEAST_MATCHES:
        raise _unmatched(left, right, user_heights)

    errors, across = pointing_errors(pair.cameras, matches)
    dx, dy = (np.median(errors[near_mode(errors)]) * across * (not oriented)).tolist()
    pair = replace(pair, views=(left, replace(right, camera=ShiftedCamera(right.camera, dx, dy))))
    heights, height = _height_percentiles(matches.ground[:, 2])
    if both_frames and left.camera.altitude - height < LOW_FLIGHT_M:
        pair = _checked_pair(*pair.views, (height - 1, height + 1), widest)
        if pair.views[0].path != left.path:
            unfiltered = replace(unfiltered, left=unfiltered.right, right=unfiltered.left)
    if not oriented:
        (pair,) = without_jitter([pair], [unfiltered], heights, progress)
        if isinstance(camera := pair.cameras[1], JitteredCamera):
            dx, dy = np.add(camera.mean_shift, (dx, dy)).tolist()
        log.info("Pointing: %s is corrected by %.2f, %.2f px", right.path, dx, dy)
        if not settings.laser:
            camera_doubts.judge_shift(pair, math.hypot(dx, dy))
    summary: OrientationSummary = {
        "pointing": {"image": right.path, "dx": dx, "dy": dy, "matches": len(matches)}
    }
    return SceneOrientation(pair.views, (pair,), heights, height, summary)


def _heights_under_frames(
    left: Camera, right: Camera, declared: Heights, widest: Heights
) -> tuple[Heights, Heights]:
    """Narrow the heights to search, if both are frame cameras.

    For a low flight over high ground, only the baseline hints at where the ground lies.
    """
    if left.projection_centre is None or right.projection_centre is None:
        return declared, widest
    top = min(left.altitude, right.altitude)
    base = math.dist(left.projection_centre, right.projection_centre)
    guessed = left.height_range == heights_below(left.projection_centre[2])
    highest, lowest = (top - ratio * base for ratio in _HEIGHT_TO_BASE)
    if guessed and base and lowest > declared[0]:
        declared = lowest, highest
    return declared, (widest[0], min(widest[1], max(declared[1], top - base)))


def _checked_pair(left: View, right: View, declared: Heights, widest: Heights) -> StereoPair:
    """Refuse images that are no stereo pair. The steeper view, which hides less, goes left."""
    for view in (left, right):
        _refuse_blank(view)
    windows = sample_windows(left, right, declared) or sample_windows(left, right, widest)
    if not windows:
        h = sum(declared) / 2
        bounds = "" if declared != widest else " at heights from {:g} to {:g} m".format(*widest)
        raise InputError(
            f"The images do not overlap{bounds}: {_describe_extent(left, h)}; "
            f"{_describe_extent(right, h)}. Give two images of the same ground, with their own "
            "cameras."
        )
    box, heights = windows[len(windows) // 2]
    h = sum(heights) / 2
    lon, lat = map(float, left.camera.locate(box.x + box.width / 2, box.y + box.height / 2, h))
    directions = [viewing.view_direction(view.camera, lon, lat, h) for view in (left, right)]
    angle = viewing.convergence(*directions)
    if not angle >= MIN_CONVERGENCE:
        same = os.path.realpath(left.path) == os.path.realpath(right.path) or angle < 1e-6
        cause = "are the same image, or have the same camera" if same else "are no stereo pair"
        raise InputError(
            f"{left.path} and {right.path} {cause}: their rays are {angle:.2f} degrees apart, and "
            f"heights need at least {MIN_CONVERGENCE:g}. Give views from two directions."
        )
    if directions[1][2] > directions[0][2]:
        left, right = right, left
    first, second = (
        viewing.ground_sample_distance(view.camera, lon, lat, h) for view in (left, right)
    )
    ratio = viewing.base_to_height(*directions)
    return StereoPair((left, right), (first, second), common_gsd((first, second)), angle, ratio)


def _refuse_blank(view: View) -> None:
    across, down = (-(-side // _BLANK_TEST_PX) for side in (view.width, view.height))
    with view.reader() as reader:
        for k in np.random.default_rng(0).permutation(across * down)[:_BLANK_TEST_WINDOWS].tolist():
            window = Box(*(_BLANK_TEST_PX * n for n in (k % across, k // across, 1, 1)))
            # The wider read needs more blocks, and only finds a step at the window's edge.
            if stretch_of(reader.read(window)) or stretch_of(reader.read(window.grown(1))):
                return
    raise InputError(f"{view.path}: is blank, with one value or no data. Give an image of ground.")


def _describe_extent(view: View, h: float) -> str:
    ring = viewing.footprint(view.camera, view.width, view.height, h)
    (west, south), (east, north) = np.fmin.reduce(ring), np.fmax.reduce(ring)
    return (
        f"{view.path} covers longitude {west:.4f} to {east:.4f}, "
        f"latitude {south:.4f} to {north:.4f}"
    )


def _unmatched(left: View, right: View, user_heights: Heights | None) -> InputError:
    bounds = " at heights from {:g} to {:g} m".format(*user_heights) if user_heights else ""
    return InputError(
        f"{left.path} and {right.path}: nothing in them matches{bounds}. They do not overlap, or "
        "show only cloud or water, or one is a crop that kept the full scene's camera without "
        f"recording its origin, or a camera's pointing is over {_SEARCH_ROUNDS[-1].search_px} px "
        "off. Check the images, crop with a tool that updates the RPC, and correct the pointing "
        "with --gcp."
    )

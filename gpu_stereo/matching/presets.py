"""The presets: what each does to a pair, in numbers that were set by measurement."""

from dataclasses import dataclass, fields, replace
from math import inf
from numbers import Integral
from typing import Any

from gpu_stereo.backends.layout import MAX_VERTICAL, Penalties
from gpu_stereo.backends.protocol import Median
from gpu_stereo.errors import InputError, check_choice

COSTS = ("census", "ncc", "daisy")


@dataclass(frozen=True)
class MatchParameters:
    penalties: Penalties
    lr_max_diff: float
    """The most that the left-right check allows, in pixels."""
    speckle_size: int
    """The speckle filter drops patches of fewer pixels."""
    least_speckle_size: int = 80
    """What that falls to in the best of pairs. Even those have noise on water and blank ground."""
    cost: str = "census"
    candidate_budget: int = 0
    """A level's windows grow while its cost volume stays under this."""
    full_range_search: bool = True
    """Whether to search the whole range again where the coarser level fitted ill."""
    damping: float | None = 2.0
    """Of the subpixel step on the images; None leaves it out."""
    disparity_filters: tuple[Median, ...] = ()
    """After the subpixel step."""
    graph_cut: bool = False
    """Whether a graph cut at reduced size places the finer levels' windows."""
    both_views: bool = False
    """Whether the right view's offsets are refined too, and merged on the ground."""
    merge_quantile: float = 0.3
    """The quantile of many pairs' heights that is trusted: low, as windows fatten roofs."""
    fill_quantile: float = 0.2
    """The quantile of the lines through a hole that fills it: low, as what is hidden is low."""
    height_filters: tuple[Median, ...] = ()
    """On the filled heights; `blend` counts pixels of disparity."""
    mode_filter: bool = False
    """Whether the weighted mode filter follows them, in a pair that bears little detail."""
    filter_every_cell: bool = False
    """Whether it runs on every cell of every pair, and not only on nodes."""
    guided_filters: tuple[Median, ...] = ()
    """After it, unless pairs are many. The cells' brightness guides them to the image's edges."""
    outline_node_px: float = 0.0
    """The distance between the nodes of the outline test, which 0 leaves out."""
    outline_caution: float = 0.02
    """What a square metre of error costs there, against the chance of being right."""
    crowns: bool = False
    """Whether holes may take the match at half the size."""
    adaptive: bool = True
    """Whether the numbers above are for a pair that bears no detail, and are to be `adapted`."""
    multiview_refinement: bool = False
    """Whether three or more images refine the surface together; a few pairs then suffice."""


# Archive pairs differ in light, season and traffic, so they need much smoothness, and a strict
# check: what it drops is filled on the ground.
_SMOOTH = MatchParameters(
    Penalties(p1=43, p2=82, edge_slope=2, edge_reach=30, p1_vertical=43, cost_weight=4),
    lr_max_diff=0.75,
    speckle_size=150,
    damping=4.0,
    disparity_filters=(Median(3, 12.0, blend=1.0, quantile=0.65),),
    height_filters=(Median(3, inf, blend=0.2),),
    mode_filter=True,
    outline_node_px=3.0,
    crowns=True,
)
# Sharp images of one moment agree down to their finest detail, which wide medians would round off.
_DETAILED = MatchParameters(
    Penalties(p1=16, p2=84, edge_slope=2, edge_reach=20, p1_vertical=40),
    lr_max_diff=1.0,
    speckle_size=80,
    damping=0.5,
    disparity_filters=(Median(1, 60.0, blend=1.0),),
    fill_quantile=0.45,
    height_filters=(Median(1, inf, blend=1.0),),
)
# With little noise too, a step in brightness can be trusted to mark the edge of an object.
_CLEAR = replace(
    _DETAILED,
    penalties=Penalties(p1=10, p2=86, edge_slope=5, edge_reach=14, p1_vertical=30),
    lr_max_diff=1.1,
    damping=2.0,
    disparity_filters=(Median(1, 15.0, blend=1.0),),
)
# Open country in one pass: the light is the same, there are no walls, and slopes are the detail.
_TERRAIN = MatchParameters(
    Penalties(p1=6, p2=60, edge_slope=0, edge_reach=0, p1_vertical=30),
    lr_max_diff=0.8,
    speckle_size=50,
    damping=0.5,
    disparity_filters=(Median(1, inf, blend=1.0),),
    merge_quantile=0.5,
    fill_quantile=0.5,
    multiview_refinement=True,
    adaptive=False,
)
_BEST = replace(
    _SMOOTH,
    penalties=replace(_SMOOTH.penalties, p2=84, edge_slope=3, edge_reach=22),
    speckle_size=130,
    fill_quantile=0.1,
    cost="daisy+census",
    both_views=True,
    outline_node_px=2.0,
    outline_caution=0.07,
    height_filters=(Median(1, inf, blend=0.2),),
    guided_filters=(Median(6, 30.0, blend=0.3), Median(3, 30.0, blend=0.3)),
)
_URBAN = replace(
    _BEST, graph_cut=True, filter_every_cell=True, speckle_size=200, outline_caution=0.03
)
_FAST = replace(
    _SMOOTH,
    full_range_search=False,
    disparity_filters=(),
    height_filters=(Median(1, inf),),
    mode_filter=False,
    crowns=False,
)
SURFACE_PRESETS = {
    "fast": _FAST,
    "default": _SMOOTH,
    "best": _BEST,
    "urban": _URBAN,
    "terrain": _TERRAIN,
}
DISPARITY_PRESETS = {"fast": replace(_FAST, damping=None, least_speckle_size=12)} | {
    # A pair that is not cut into tiles may be small, and then has room for wider windows.
    name: replace(
        SURFACE_PRESETS[name], candidate_budget=1 << 25, both_views=False, least_speckle_size=12
    )
    for name in ("default", "best", "urban")
}


def choose_preset(
    presets: dict[str, MatchParameters], preset: str, cost: str | None
) -> MatchParameters:
    check_choice("--preset", preset, presets)
    if cost is None:
        return presets[preset]
    check_choice("--cost", cost, COSTS)
    return replace(presets[preset], cost=cost)


def adapted(parameters: MatchParameters, detail: float, clarity: float = 0.0) -> MatchParameters:
    """A preset's numbers, moved the share `detail` of the way to those for sharp, agreeing images.

    Those in turn move the share `clarity` of the way to the ones for clean images.
    """
    if not parameters.adaptive:
        return parameters
    goal = _between(_DETAILED, _CLEAR, clarity)
    goal = replace(goal, speckle_size=parameters.least_speckle_size)
    return replace(_between(parameters, goal, detail), adaptive=False)


def _between(start: MatchParameters, end: MatchParameters, share: float) -> MatchParameters:
    def mixed(own: Any, other: Any) -> Any:
        """Geometrically, since they are scales. What is switched off or unbounded stays so."""
        if own in (None, inf, other):
            return own
        value = own * (other / own) ** share if own else other * share
        return round(value) if isinstance(own, int) else value

    def record(own: Any, other: Any, *names: str) -> Any:
        names = names or tuple(field.name for field in fields(own))
        return replace(own, **{n: mixed(getattr(own, n), getattr(other, n)) for n in names})

    def medians(name: str) -> tuple[Median, ...]:
        own, [other] = getattr(start, name), getattr(end, name)
        return tuple(record(each, other) for each in (own[:1] if share > 0.5 else own))

    own, other = start.penalties, end.penalties
    # The slope and reach are mixed through their product, which must stay under P2.
    slope = mixed(own.edge_slope, other.edge_slope)
    reach = mixed(own.edge_slope * own.edge_reach, other.edge_slope * other.edge_reach) // slope
    penalties = replace(own, edge_slope=slope, edge_reach=reach)
    return replace(
        record(start, end, "lr_max_diff", "speckle_size", "damping", "fill_quantile"),
        penalties=record(penalties, other, "p1", "p2", "p1_vertical", "cost_weight"),
        disparity_filters=medians("disparity_filters"),
        height_filters=medians("height_filters"),
    )


def check_vertical(vertical: object) -> None:
    if not isinstance(vertical, Integral) or not 0 <= int(vertical) <= MAX_VERTICAL:
        raise InputError(f"--vertical is {vertical}. Give whole pixels from 0 to {MAX_VERTICAL}.")

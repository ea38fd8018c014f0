"""Elevation models from satellite stereo images. `__all__` is the whole supported API."""

import importlib
from typing import TYPE_CHECKING, Any

from gpu_stereo.errors import BackendError, GpuStereoError, InputError, RunError

if TYPE_CHECKING:
    from gpu_stereo.matching.anisotropic import anisotropic_median
    from gpu_stereo.matching.rectified import match
    from gpu_stereo.pipeline.commands.adjust import adjust_images
    from gpu_stereo.pipeline.commands.anaglyph import make_anaglyph
    from gpu_stereo.pipeline.commands.bench import run_bench
    from gpu_stereo.pipeline.commands.compare import compare
    from gpu_stereo.pipeline.commands.correct import correct
    from gpu_stereo.pipeline.commands.demo import run_demo
    from gpu_stereo.pipeline.commands.doctor import diagnose
    from gpu_stereo.pipeline.commands.dsm import make_dsm
    from gpu_stereo.pipeline.commands.fuse import fuse
    from gpu_stereo.pipeline.commands.grid import grid_tins
    from gpu_stereo.pipeline.commands.mask import make_mask
    from gpu_stereo.pipeline.commands.ortho import orthorectify
    from gpu_stereo.pipeline.commands.pansharpen import pansharpen
    from gpu_stereo.pipeline.commands.plan import plan_block
    from gpu_stereo.pipeline.commands.sequence import solve_sequence
    from gpu_stereo.pipeline.commands.simulate import simulate_scene
    from gpu_stereo.pipeline.commands.tin import make_tin

__version__ = "0.1.0"
__all__ = [
    "BackendError",
    "GpuStereoError",
    "InputError",
    "RunError",
    "adjust_images",
    "anisotropic_median",
    "compare",
    "correct",
    "diagnose",
    "fuse",
    "grid_tins",
    "make_anaglyph",
    "make_dsm",
    "make_mask",
    "make_tin",
    "match",
    "orthorectify",
    "pansharpen",
    "plan_block",
    "run_bench",
    "run_demo",
    "simulate_scene",
    "solve_sequence",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "adjust_images": "pipeline.commands.adjust",
    "anisotropic_median": "matching.anisotropic",
    "compare": "pipeline.commands.compare",
    "correct": "pipeline.commands.correct",
    "diagnose": "pipeline.commands.doctor",
    "fuse": "pipeline.commands.fuse",
    "grid_tins": "pipeline.commands.grid",
    "make_anaglyph": "pipeline.commands.anaglyph",
    "make_dsm": "pipeline.commands.dsm",
    "make_mask": "pipeline.commands.mask",
    "make_tin": "pipeline.commands.tin",
    "match": "matching.rectified",
    "orthorectify": "pipeline.commands.ortho",
    "pansharpen": "pipeline.commands.pansharpen",
    "plan_block": "pipeline.commands.plan",
    "run_bench": "pipeline.commands.bench",
    "run_demo": "pipeline.commands.demo",
    "simulate_scene": "pipeline.commands.simulate",
    "solve_sequence": "pipeline.commands.sequence",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Elevation models from satellite stereo images. `__all__` is the whole supported API."""

import importlib
from typing import TYPE_CHECKING, Any

from gpu_stereo.errors import BackendError, GpuStereoError, InputError, RunError

if TYPE_CHECKING:
    from gpu_stereo.matching.rectified import match

__version__ = "0.1.0"
__all__ = ["BackendError", "GpuStereoError", "InputError", "RunError", "match"]

# Imported on first use, so that the command line starts at once.
_HOMES = {"match": "matching.rectified"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

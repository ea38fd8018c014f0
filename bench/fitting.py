"""What the fits of fit.py share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tiles import CPU, single_tile

import gpu_stereo
from gpu_stereo.backends.portable.network import LEAST_BASE, SQUARINGS, UNITS
from gpu_stereo.geometry.grid import Grid
from gpu_stereo.io.raster.writing import write_raster
from gpu_stereo.matching.tile import FilteredHeights, TileInput, filtered_heights
from gpu_stereo.pipeline.tiles.device_tile import view_crops

SQUARE_M = 64


def black_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (x // SQUARE_M + y // SQUARE_M) % 2 == 0


def shifted_surface(
    images: list[Path], truth: Path, out: Path, without: Sequence[str], **options: Any
) -> tuple[Grid, TileInput, FilteredHeights, Any]:
    """A scene's surface `without` some steps of the tile, and how far it lies from the truth."""
    grid, whole, _ = single_tile(images, **options)
    tile = whole.matching._replace(**dict.fromkeys(without))
    found = filtered_heights(CPU, tile, tile, [each.crop for each in view_crops(whole)])
    write_raster(out, found.heights[0], grid, nodata=np.nan)
    return grid, whole.matching, found, gpu_stereo.compare(out, truth, coregister="cells")


def log_prediction(network: torch.Tensor, inputs: np.ndarray | torch.Tensor) -> torch.Tensor:
    """The logarithm of what the backends' `predict` gives."""
    output = (torch.as_tensor(inputs).float() @ network[:-2] + network[-2]).relu() @ network[-1]
    return (1 + output / 2**SQUARINGS).clamp(min=LEAST_BASE).log() * 2**SQUARINGS


def minimised(
    loss: Callable[[torch.Tensor], torch.Tensor], inputs: int, steps: int, decay: float = 0.003
) -> torch.Tensor:
    """The network for which `loss`, which draws its own batch, is least."""
    torch.manual_seed(0)
    network = (0.3 * torch.randn(inputs + 2, UNITS)).requires_grad_()
    optimiser = torch.optim.AdamW([network], weight_decay=decay)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.04, total_steps=steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(network).backward()
        torch.nn.utils.clip_grad_norm_(network, 1.0)
        optimiser.step()
        schedule.step()
    return network.detach()

"""The maps in a run's report: small pictures of its rasters, each with a legend."""

import base64
import io
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gpu_stereo.backends.portable.terrain import GroundStatus
from gpu_stereo.io.raster.overview import read_overview
from gpu_stereo.io.run.folder import DSM, QUALITY, CellStatus
from gpu_stereo.io.run.summary import GridRecord
from gpu_stereo.landcover.classes import COLORS, LandCover
from gpu_stereo.report.pictures import TERRAIN, color_relief, colorize, stretch, value_range
from gpu_stereo.threads import side_by_side

SIDE, MODEL_SIDE = 1280, 640
"""Pixels of a map, and of the 3-D view's heights. A plain run stays under 10 MB even as noise."""
ERRORS = ((250, 250, 235), (250, 200, 110), (220, 90, 50), (90, 20, 60))
STATUS_COLORS = {
    CellStatus.MEASURED: (200, 205, 195, 255),
    CellStatus.FILLED: (235, 140, 40, 255),
    CellStatus.WATER: COLORS[LandCover.WATER],
    CellStatus.CLOUD: (150, 110, 190, 255),
}
GROUND_COLORS = {
    GroundStatus.SEEN: STATUS_COLORS[CellStatus.MEASURED],
    GroundStatus.INTERPOLATED: STATUS_COLORS[CellStatus.FILLED],
    GroundStatus.WATER: COLORS[LandCover.WATER],
    GroundStatus.VEGETATION: COLORS[LandCover.VEGETATION],
}
CONTOUR_COLOR = (110, 55, 20, 255)
MOST_CONTOUR_SHARE = 0.2
NO_HEIGHT = 65535


def run_maps(folder: Path, files: list[str], grid: GridRecord) -> dict[str, Any]:
    """Return the pictures and heights that viewer.js shows."""
    dsm, quality = side_by_side(*(partial(read_overview, folder / n, SIDE) for n in (DSM, QUALITY)))
    heights, (status, centimetres) = dsm[0].filled(np.nan), quality.data
    pixel = grid["cell_m"] * grid["width"] / heights.shape[1]
    maps = side_by_side(
        lambda: [_relief_map("Relief", heights, pixel)],
        lambda: _image_maps(folder, files),
        lambda: _terrain_maps(folder, files, heights, status == CellStatus.WATER.value, pixel),
        lambda: [{"name": "Quality"} | _paletted_png(status, STATUS_COLORS)],
        lambda: [_error_map(centimetres)],
    )
    return {"layers": list(chain(*maps)), "pixel": pixel, "model": _model(heights)}


def _relief_map(name: str, heights: np.ndarray, pixel: float) -> dict[str, Any]:
    limits = value_range(heights[::3, ::3], 0.5)
    relief = color_relief(heights, pixel, limits=limits)
    return {"name": name, "ramp": TERRAIN, "limits": limits} | _jpeg(relief)


def _error_map(centimetres: np.ndarray) -> dict[str, Any]:
    errors = np.where(centimetres > 0, centimetres / np.float32(100), np.float32(np.nan))
    limits = 0.0, value_range(errors[::3, ::3], 3)[1]
    picture = colorize(errors, limits, ERRORS)
    return {"name": "Expected error", "ramp": ERRORS, "limits": limits} | _jpeg(picture)


def _image_maps(folder: Path, files: list[str]) -> list[dict[str, Any]]:
    layers = []
    if "ortho.tif" in files:
        bands = np.ma.filled(read_overview(folder / "ortho.tif", SIDE)[:3].astype("f4"), np.nan)
        channels = [stretch(band, value_range(band[::3, ::3])) for band in bands]
        channels = channels if len(bands) == 3 else channels[:1] * 3
        known = np.uint8(255) * np.isfinite(bands[0])
        layers.append({"name": "Orthoimage"} | _jpeg(np.dstack([*channels, known])))
    if "classes.tif" in files:
        classes = read_overview(folder / "classes.tif", SIDE)[0].data
        layers.append({"name": "Classes"} | _paletted_png(classes, COLORS))
    return layers


def _terrain_maps(
    folder: Path, files: list[str], heights: np.ndarray, water: np.ndarray, pixel: float
) -> list[dict[str, Any]]:
    layers = []
    if "dtm.tif" in files:
        heights = read_overview(folder / "dtm.tif", SIDE)[0].filled(np.nan)
        layers.append(_relief_map("Bare earth", heights, pixel))
        status = read_overview(folder / "dtm_status.tif", SIDE)[0].data
        layers.append({"name": "Ground seen"} | _paletted_png(status, GROUND_COLORS))
    if "ndsm.tif" in files:
        objects = read_overview(folder / "ndsm.tif", SIDE)[0].filled(np.nan)
        limits = 0.0, max(value_range(objects[::3, ::3])[1], 1.0)
        picture = colorize(objects, limits, ERRORS)
        layers.append({"name": "Object heights", "ramp": ERRORS, "limits": limits} | _jpeg(picture))
    if "hillshade.tif" in files:
        shade = read_overview(folder / "hillshade.tif", SIDE)[0].data
        layers.append({"name": "Hillshade"} | _jpeg(np.dstack([shade] * 4)))
    if "contours.gpkg" in files:
        layers.append(_contour_map(folder / "contours.gpkg", heights, water, pixel))
    return layers


def _contour_map(
    path: Path, heights: np.ndarray, water: np.ndarray, pixel: float
) -> dict[str, Any]:
    """Draw the file's levels on the overview, or every fifth where they would run together."""
    import pyogrio

    interval = float(pyogrio.read_info(path)["layer_metadata"]["interval"])
    while True:
        levels = np.floor(np.where(water, np.nan, heights) / interval)
        lines = np.abs(np.diff(levels, axis=0, append=np.nan)) > 0
        lines |= np.abs(np.diff(levels, axis=1, append=np.nan)) > 0
        if lines.mean() <= MOST_CONTOUR_SHARE or interval > np.nanmax(np.abs(heights)):
            break
        interval *= 5
    picture = color_relief(heights, pixel) // 2 + 128
    picture[np.isnan(heights)], picture[lines] = 0, CONTOUR_COLOR
    return {"name": "Contours", "keys": [(f"every {interval:g} m", CONTOUR_COLOR[:3])]} | _jpeg(
        picture
    )


def _encoded(image: Image.Image, kind: str, **options: Any) -> str:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _jpeg(picture: np.ndarray) -> dict[str, Any]:
    """Encode as JPEG, which is quickest. It has no transparency, so no data becomes white."""
    pixels = np.ascontiguousarray(picture).view("<u4")
    pixels[pixels < 1 << 24] = 0xFFFFFF
    image = Image.frombuffer("RGBX", picture.shape[1::-1], pixels, "raw", "RGBX", 0, 1)
    return {"image": _encoded(image, "jpeg", quality=85)}


def _paletted_png(
    values: np.ndarray, colors: dict[Any, tuple[int, int, int, int]]
) -> dict[str, Any]:
    palette = np.full((256, 3), 255, np.uint8)
    shown = {key: color[:3] for key, color in colors.items() if color[3]}
    palette[list(shown)] = list(shown.values())
    image = Image.fromarray(values.astype(np.uint8))
    image.putpalette(palette.tobytes())
    keys = [(key.name.lower(), color) for key, color in shown.items()]
    return {"image": _encoded(image, "png", compress_level=3), "keys": keys}


def _model(heights: np.ndarray) -> dict[str, Any]:
    """Encode the heights for the 3-D view, as 16-bit steps above the lowest."""
    stride = -(-max(heights.shape) // MODEL_SIDE)
    sparse = heights[::stride, ::stride]
    low, high = value_range(
        np.array([np.fmin.reduce(sparse, None), np.fmax.reduce(sparse, None)]), 0
    )
    step = (high - low) / (NO_HEIGHT - 1)
    steps = np.nan_to_num(np.rint((sparse - low) / step), nan=NO_HEIGHT).astype("<u2")
    rows, columns = sparse.shape
    text = base64.b64encode(steps.tobytes()).decode()
    return {
        "rows": rows,
        "columns": columns,
        "stride": stride,
        "low": low,
        "step": step,
        "steps": text,
    }

"""report.html: one file that works offline. All text passes through `escape`."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from gpu_stereo.errors import redact
from gpu_stereo.io.atomic import atomic_path
from gpu_stereo.io.run.folder import REPORT
from gpu_stereo.io.run.summary import RunSummary
from gpu_stereo.report.run_maps import run_maps

SKY_RADIUS = 90
_MAPS = "<maps>"


def write_report(folder: Path, summary: RunSummary) -> None:
    """Write report.html into a run's folder, from its rasters and the content of run.json."""
    assets = files("gpu_stereo.report")
    maps = json.dumps(run_maps(folder, summary["files"], summary["grid"]))
    page = Template((assets / "run.html").read_text(encoding="utf-8")).substitute(
        title=escape(folder.resolve().name),
        headline=escape(_headline(summary)),
        warnings="".join(f"<li>{escape(text)}</li>" for text in summary["warnings"]),
        coverage=_bars(summary["cells"], "{share:.1%}"),
        seconds=_bars(summary["seconds"], "{value:.1f} s"),
        pointing="".join(f"<p>{escape(text)}</p>" for text in _pointing(summary)),
        sky=_sky_plot(summary),
        images=_images(summary),
        pairs=_pairs(summary),
        version=escape(summary["versions"]["gpu_stereo"]),
        style=(assets / "run.css").read_text(encoding="utf-8"),
        script=(assets / "viewer.js").read_text(encoding="utf-8"),
        maps=_MAPS,
    )
    # The pictures hold no secrets, and are most of what would be searched for them.
    page = redact(page).replace(_MAPS, maps.replace("<", "\\u003c"))
    with atomic_path(folder / REPORT) as partial:
        partial.write_text(page, encoding="utf-8", errors="backslashreplace")


def _headline(summary: RunSummary) -> str:
    grid = summary["grid"]
    crs = grid["crs"] if len(grid["crs"]) < 40 else "a custom CRS"
    where = f"in {crs}, above {_datum(summary)}" if crs else "in a local frame"
    device = ", ".join(summary["gpus"]) or f"the {summary['backend']} backend"
    return (
        f"{grid['width']:,} \N{MULTIPLICATION SIGN} {grid['height']:,} cells of "
        f"{grid['cell_m']:g} m {where}. Made from {len(summary['images'])} images in "
        f"{sum(summary['seconds'].values()):.1f} s on {device}."
    )


def _datum(summary: RunSummary) -> str:
    name = summary["heights"]
    names = {"ellipsoid": "the WGS 84 ellipsoid", None: "the cameras' vertical datum"}
    return names.get(name, f"the geoid {name}")


def _name(path: str) -> str:
    """Return a file's name without a URL's query, which may hold a key that must not be shared."""
    return re.split(r"[/\\]", path.partition("?")[0] if "://" in path else path)[-1]


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    return f"<table>{line(head, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def _bars(values: Mapping[str, float], form: str) -> str:
    total = sum(values.values()) or 1
    rows = (
        f"<tr><td>{escape(name.replace('_', ' '))}</td>"
        f"<td class=number>{form.format(value=value, share=value / total)}</td>"
        f'<td class=bar><div style="width:{100 * value / total:.1f}%"></div></td></tr>'
        for name, value in values.items()
    )
    return f"<table>{''.join(rows)}</table>"


def _pointing(summary: RunSummary) -> list[str]:
    lines = []
    if found := summary.get("pointing"):
        lines.append(
            f"{_name(found['image'])} was moved by {found['dx']:+.2f}, {found['dy']:+.2f} px to "
            f"agree with the other image, from {found['matches']} matches."
        )
    if block := summary.get("adjustment"):
        lines.append(
            f"The images were adjusted together on {block['tie_points']:,} tie points, which fit "
            f"to {block['rms_px'] or 0:.2f} px."
        )
        if block["control_rms_px"] is not None:
            lines.append(f"Control points fit to {block['control_rms_px']:.2f} px.")
    if laser := summary.get("laser"):
        lines.append(
            f"{laser['used']} laser shots changed the heights by {laser['height']:+.2f} m, "
            f"give or take {laser['uncertainty']:.2f} m."
        )
    elif not summary["settings"]["gcp"] and summary["grid"]["crs"]:
        lines.append(
            "With no control points or laser shots, the whole surface may be off by as much as "
            "the delivered cameras are: often several metres."
        )
    return lines


def _images(summary: RunSummary) -> str:
    adjusted = summary["adjustment"]["images"] if "adjustment" in summary else []
    moved = {entry["image"]: entry.get("shift_px") for entry in adjusted}
    if found := summary.get("pointing"):
        moved[found["image"]] = [found["dx"], found["dy"]]
    return _table(
        ("", "Image", "Pixels", "Date", "Zenith", "Azimuth", "Moved (px)"),
        (
            (
                number,
                _name(image["image"]),
                f"{image['width']:,} \N{MULTIPLICATION SIGN} {image['height']:,}",
                (image["acquired"] or "")[:10],
                f"{image['zenith']:.1f}\N{DEGREE SIGN}",
                f"{image['azimuth']:.0f}\N{DEGREE SIGN}",
                "{:+.2f}, {:+.2f}".format(*shift) if (shift := moved.get(image["image"])) else "",
            )
            for number, image in enumerate(summary["images"])
        ),
    )


def _pairs(summary: RunSummary) -> str:
    return _table(
        (
            "Pair",
            "Angle",
            "B/H",
            "Height per pixel",
            "Vertical error left",
            "Tiles searched in 2-D",
        ),
        (
            (
                "{} and {}".format(*pair["images"]),
                f"{pair['convergence']:.1f}\N{DEGREE SIGN}",
                f"{pair['base_to_height']:.2f}",
                f"{pair['pixel_m'] / pair['base_to_height']:.2f} m",
                "" if pair["residual_px"] is None else f"{pair['residual_px']:.2f} px",
                pair["tiles_searched_vertically"],
            )
            for pair in summary["pairs"]
        ),
    )


def _sky_plot(summary: RunSummary) -> str:
    """Plot each view's direction, with the zenith in the middle and a line for each pair."""
    rim = 10 * math.ceil(max(image["zenith"] for image in summary["images"]) / 10 + 0.01)
    positions = []
    for image in summary["images"]:
        radius, azimuth = SKY_RADIUS * image["zenith"] / rim, math.radians(image["azimuth"])
        positions.append(
            (round(radius * math.sin(azimuth), 1), round(-radius * math.cos(azimuth), 1))
        )
    shapes = [
        f'<circle class="ring" r="{SKY_RADIUS * k / rim:.1f}"/>' for k in range(10, rim + 1, 10)
    ]
    shapes.append(f'<text y="{-SKY_RADIUS - 8}">N</text>')
    shapes.append(f'<text y="{SKY_RADIUS + 9}">{rim}\N{DEGREE SIGN} from the zenith</text>')
    for pair in summary["pairs"]:
        (x1, y1), (x2, y2) = (positions[k] for k in pair["images"])
        shapes.append(f'<line x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}"/>')
    for number, (x, y) in enumerate(positions):
        shapes.append(
            f'<circle cx="{x}" cy="{y}" r="7"/><text class="view" x="{x}" y="{y}">{number}</text>'
        )
    return "".join(shapes)

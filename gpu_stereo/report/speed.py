"""The picture of a benchmark: throughput against size, a panel for each piece of work."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpu_stereo.io.atomic import PathLike, atomic_path

COLORS = {"cuda": "#40918c", "cpu": "#26547c", "numpy": "#e09a1a"}


def draw_speeds(
    path: PathLike, hardware: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]
) -> None:
    from matplotlib.figure import Figure

    works = list(dict.fromkeys(row["work"] for row in rows))
    sizes = sorted({row["size"] for row in rows})
    figure = Figure((2.1 * len(works), 4), layout="constrained")
    panels = figure.subplots(1, len(works), sharey=True, squeeze=False)[0]
    for panel, work in zip(panels, works, strict=True):
        for backend, color in COLORS.items():
            own = [row for row in rows if (row["work"], row["backend"]) == (work, backend)]
            if own:
                places = [sizes.index(row["size"]) for row in own]
                speeds = [row["mpx_per_s"] for row in own]
                panel.semilogy(places, speeds, "o-", color=color, label=backend)
        panel.set_title(work, fontsize=10)
        panel.set_xticks(range(len(sizes)), map(str, sizes))
        panel.margins(x=0.15)
        panel.grid(axis="y", color="0.9")
    panels[0].set_ylabel("Mpx/s")
    panels[-1].legend()
    figure.supxlabel("side of the images, px", fontsize=10)
    machine = f"{hardware['cpu']}, {hardware['cores']} cores; {hardware['gpu'] or 'no GPU'}"
    figure.suptitle(machine, parse_math=False)
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=100)

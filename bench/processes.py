"""Running a command as a user would, for the benchmarks that time whole processes."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

import gpu_stereo

PROGRAM = str(Path(sys.executable).with_name("gpu-stereo"))
# An installed package has its bytecode; a checkout must be allowed to keep it too.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@dataclass(frozen=True)
class Run:
    """`peak` is the bytes of the whole process tree, sampled 20 times a second."""

    seconds: float
    peak: int
    out: str

    @property
    def summary(self) -> dict[str, Any]:
        return dict(json.loads(self.out))


def run(command: Sequence[object], **options: Any) -> Run:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(list(map(str, command)), stdout=out, stderr=err, **options)
        for tick in range(10**9):
            if process.poll() is not None:
                break
            if tick % 10 == 0:
                with contextlib.suppress(psutil.Error):
                    tree = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(each.memory_info().rss for each in tree))
            time.sleep(0.005)
        seconds = time.perf_counter() - started
        out.seek(0)
        err.seek(0)
        if process.returncode:
            print(err.read()[-2000:], file=sys.stderr)
            raise subprocess.CalledProcessError(process.returncode, list(map(str, command)))
        return Run(seconds, peak, out.read())


def parser_of(usage: str, *parts: Callable[..., None]) -> argparse.ArgumentParser:
    """For DATA WORK [PART...]; `parts` in its result are the chosen functions."""
    named = {part.__name__: part for part in parts}

    def part(name: str) -> Callable[..., None]:
        if name not in named:
            raise ValueError(name)
        return named[name]

    parser = argparse.ArgumentParser(description=usage.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    hint = f"some of {', '.join(named)}; by default all"
    parser.add_argument("parts", nargs="*", type=part, default=parts, help=hint)
    return parser


def dsm_command(images: Sequence[Path], output: Path, *options: object) -> list[str]:
    return [PROGRAM, "dsm", *map(str, (*images, "-o", output, "--json", *options))]


def reunion(data: Path) -> list[Path]:
    return [data / "pleiades_reunion" / f"img_0{k}.tif" for k in (1, 2)]


def simulated(work: Path, size: int) -> tuple[list[Path], Path]:
    """A pair and its truth, kept in `work` for the next time."""
    folder = work / f"scene{size}"
    if not (folder / "truth.tif").exists():
        gpu_stereo.simulate_scene(folder, size=size)
    return [folder / "view0.tif", folder / "view1.tif"], folder / "truth.tif"

"""`doctor --compile`: filling the caches of compiled code ahead of the first run."""

import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpu_stereo
from gpu_stereo.backends.select import first_line, install_command, select_backend
from gpu_stereo.commands.quiet import quiet
from gpu_stereo.errors import BackendError, InputError
from gpu_stereo.threads import Progress

Build = tuple[str, Callable[[], object]]
SAMPLE_PX = 256


def checked_target(target: str) -> str:
    """ "cpu", or an architecture spelled as sm_89; 89 and 8.9 mean the same."""
    if (name := str(target).strip().lower()) == "cpu":
        return name
    if not (found := re.fullmatch(r"(?:sm_?|compute_)?(\d{1,2})\.?(\d)", name)):
        raise InputError(f"--compile is {target}. Give cpu, or an architecture such as sm_89.")
    return f"sm_{int(found[1])}{found[2]}"


def precompile(target: str, progress: Progress | None) -> tuple[bool, str]:
    """Whether all code for a target compiled, and a sentence about it."""
    with tempfile.TemporaryDirectory() as scratch, quiet():
        try:
            builds = list(_cpu_builds(Path(scratch)) if target == "cpu" else _cuda_builds(target))
        except BackendError as error:
            return False, str(error)
        failed = {}
        for done, (name, build) in enumerate(builds, 1):
            try:
                build()
            except Exception as error:  # NVRTC and Numba share no base class.
                failed[name] = first_line(error)
            if progress:
                progress(f"compiling for {target}", done, len(builds))
    if failed:
        return False, f"{', '.join(failed)} failed, the first with {next(iter(failed.values()))}"
    if target == "cpu":
        return True, "every kernel is in Numba's cache"
    from gpu_stereo.backends.cuda.cache import cache_folder

    return True, f"{len(builds)} kernel files and stages are in {cache_folder()}"


def _cuda_builds(target: str) -> Iterator[Build]:
    from gpu_stereo.backends.cuda.machine_code import architecture, every_build, supported

    try:
        known = {architecture(capability): capability for capability in supported()}
    except (ImportError, RuntimeError, OSError) as error:
        raise BackendError(
            f"CUDA's compiler is missing ({first_line(error)}). In the checkout: "
            f"{install_command()}."
        ) from error
    if target not in known:
        raise InputError(f"--compile is {target}. The installed CUDA has {', '.join(known)}.")
    return every_build(known[target])


def _cpu_builds(scratch: Path) -> Iterator[Build]:
    """Numba compiles a CPU kernel for the types of its first call, so small runs call them all."""
    from gpu_stereo.backends.cpu.backend import stage_builds
    from gpu_stereo.backends.selfcheck import disagreements
    from gpu_stereo.pipeline.layers import LAYERS
    from gpu_stereo.simulate.sequence import Flight

    views = [scratch / f"view{k}.tif" for k in range(3)]
    dsm, image = scratch / "pair" / "dsm.tif", np.random.default_rng(0).random((80, 120))

    def on_cpu(command: Callable[..., object], *arguments: Any, **options: Any) -> Build:
        name = " ".join([command.__name__, *map(str, options.values())])
        return name, partial(command, *arguments, backend="cpu", **options)

    def sequence() -> None:
        folder, flight = scratch / "frames", Flight()
        gpu_stereo.simulate_scene(folder, size=SAMPLE_PX, frames=6)
        camera: Any = {"focal_length": flight.focal_length, "pixel_size": flight.pixel_size}
        gpu_stereo.solve_sequence(folder / "frames.csv", folder / "out", backend="cpu", **camera)

    def other_type(dtype: str) -> None:
        copies = [_converted(view, dtype) for view in views[:2]]
        gpu_stereo.make_dsm(copies, scratch / dtype, backend="cpu", layers="ortho")

    yield from stage_builds()
    yield "self-check", partial(disagreements, select_backend("cpu"))
    yield "simulate", partial(gpu_stereo.simulate_scene, scratch, size=SAMPLE_PX, views=3)
    yield on_cpu(gpu_stereo.make_dsm, views[:2], dsm.parent, layers=",".join(LAYERS))
    for dtype in ("uint8", "float32"):
        yield f"make_dsm {dtype}", partial(other_type, dtype)
    yield on_cpu(gpu_stereo.make_dsm, views[:2], scratch / "urban", preset="urban", via_tin=0.5)
    yield on_cpu(gpu_stereo.make_dsm, views, scratch / "triplet", preset="terrain", cost="ncc")
    yield on_cpu(gpu_stereo.match, image, np.roll(image, 1, axis=0))
    yield "growcut", _grow_cut
    yield "shore", _score_shore
    yield "grid", partial(gpu_stereo.grid_tins, [dsm.with_name("tin.ply")], scratch / "grid.tif")
    yield "fuse", partial(gpu_stereo.fuse, [dsm, scratch / "truth.tif"], scratch / "fused.tif")
    yield "sequence", sequence


def _grow_cut() -> None:
    from gpu_stereo.landcover.growcut import UNSEEDED, grow

    grow(np.zeros((1, 2), "f4"), (0, 1), np.array([[0, UNSEEDED]], "u1"), 1, select_backend("cpu"))


def _score_shore() -> None:
    from gpu_stereo.landcover.morphology import propagated
    from gpu_stereo.landcover.shore import water_dissimilarity

    water = np.eye(3, dtype=bool)
    water_dissimilarity([water.astype("f4")], water, ~water)
    propagated(water, ~water)


def _converted(view: Path, dtype: str) -> Path:
    """A copy of a simulated view with pixels of another type."""
    import rasterio

    with rasterio.open(view) as source:
        pixels, rpcs = source.read(), source.rpcs
    copy, (bands, height, width) = view.with_stem(f"{view.stem}_{dtype}"), pixels.shape
    with rasterio.open(copy, "w", "GTiff", width, height, bands, dtype=dtype, rpcs=rpcs) as target:
        target.write(np.ceil(pixels / pixels.max() * 255).astype(dtype))
    return copy

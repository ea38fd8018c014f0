"""`doctor --compile cpu` leaves nothing for a run to compile."""

import gc
import json
import subprocess
import sys

import numpy as np
import rasterio
from numba.core.dispatcher import Dispatcher

import gpu_stereo
from gpu_stereo.simulate.scene import Lake, Scene
from gpu_stereo.simulate.writing import write_scene


def loaded_kernels():
    """With their types. Those that are only called by other kernels are part of them."""
    return {
        f"{each.py_func.__module__}.{each.py_func.__qualname__}{signature}"
        for each in gc.get_objects()
        if isinstance(each, Dispatcher) and each.targetoptions.get("nogil")
        for signature in each.signatures
    }


def kernels_left_to_runs(runs):
    [finding] = gpu_stereo.diagnose(compile_for=["cpu"])
    assert finding.state == "ok", finding.detail
    compiled = loaded_kernels()
    for images, output, options in runs:
        gpu_stereo.make_dsm(images, output, backend="cpu", **options)
    return sorted(loaded_kernels() - compiled)


def converted(path, dtype):
    with rasterio.open(path) as source:
        profile, rpcs, pixels = source.profile, source.rpcs, source.read()
    profile = {key: profile[key] for key in ("driver", "width", "height", "count")}
    other = path.with_stem(f"{path.stem}_{dtype}")
    with rasterio.open(other, "w", dtype=dtype, rpcs=rpcs, **profile) as target:
        target.write(np.clip(pixels / 5, 1, 255).astype(dtype))
    return other


def test_runs_use_only_kernels_that_were_compiled_ahead(tmp_path):
    views = write_scene(Scene(size=600, seed=3, lakes=(Lake(0, 0, 60),)), tmp_path / "in").views
    cases = [
        (views, {"layers": "ortho,classes,points,tin,dtm,ndsm,hillshade,contours"}),
        (views, {"tile_size": 256, "preset": "best", "layers": "ortho"}),
        (views, {"resolution": 3.0, "preset": "fast", "vertical": 1, "layers": "ortho"}),
        ([converted(view, "uint8") for view in views], {"layers": "ortho"}),
        ([converted(view, "float32") for view in views], {"layers": "ortho"}),
    ]
    runs = [(images, tmp_path / str(k), options) for k, (images, options) in enumerate(cases)]
    # A new process holds no kernel that another test has loaded.
    command = [sys.executable, __file__, json.dumps(runs, default=str)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not done.stdout, f"Compiled only by a run:\n{done.stdout}"


if __name__ == "__main__":
    for name in kernels_left_to_runs(json.loads(sys.argv[1])):
        print(name)

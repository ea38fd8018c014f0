"""`simulate`: rendered satellite images with exact truth."""

from gpu_stereo.errors import InputError
from gpu_stereo.io.atomic import PathLike
from gpu_stereo.simulate.scene import Scene, along_track
from gpu_stereo.simulate.writing import SimulatedScene, write_scene
from gpu_stereo.threads import Progress


def simulate_scene(
    output: PathLike,
    *,
    size: int = 1024,
    views: int = 2,
    seed: int = 0,
    progress: Progress | None = None,
) -> SimulatedScene:
    """Write view0.tif, view1.tif, ... (0.5 m pixels, RPC tags) and truth.tif into a folder."""
    for name, value, low, high in (
        ("size", size, 64, 100_000),
        ("views", views, 2, 100),
        ("seed", seed, 0, 2**31 - 1),
    ):
        if not low <= value <= high:
            raise InputError(f"--{name} is {value}. Choose from {low:,} to {high:,}.")
    return write_scene(Scene(size=size, seed=seed, views=along_track(views)), output, progress)

"""What laser shots leave of a height bias: python bench/laser.py DATA"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpu_stereo.geometry.reproject import LONLAT, convert
from gpu_stereo.io.dem import DemReader
from gpu_stereo.io.points import read_points
from gpu_stereo.pipeline.commands.compare import compare
from gpu_stereo.pipeline.commands.correct import correct
from gpu_stereo.simulate.render import Renderer
from gpu_stereo.simulate.scene import Scene
from gpu_stereo.simulate.writing import write_scene

BIAS, FOOTPRINT, SHOTS = 9.0, 65.0, 60


def save(path, lon, lat, h):
    np.savetxt(path, np.column_stack([lon, lat, h]), "%.8f", ",", header="lon,lat,h", comments="")
    return path


def st_helens(data, folder):
    dem = data / "st_helens_dems_icesat/alos_aw3d30_2008.tif"
    points = read_points(dem.with_name("icesat_glah14.csv"))
    rows, left = np.array([points.lon, points.lat, points.h]), []
    for seed in range(20):
        first, second = np.array_split(np.random.default_rng(seed).permutation(len(points.h)), 2)
        correct(dem, save(folder / "a.csv", *rows[:, first]), folder / "o.tif")
        left.append(abs(compare(folder / "o.tif", save(folder / "b.csv", *rows[:, second])).median))
    before = compare(dem, dem.with_name("icesat_glah14.csv")).median
    print(
        f"St Helens, 20 random halves: median {before:.2f} m before; on the other half "
        f"{np.mean(left):.2f} m on average, {max(left):.2f} m at worst"
    )


def biased_scene():
    """Each view's RPC is off by what a rise of the ground would move its image."""
    scene = Scene(size=1024, pixel_size=2.0, towns=0.1, lakes=())
    views = []
    for sight, camera in zip(scene.views, Renderer(scene).true_cameras, strict=True):
        x, y = camera.project(scene.lon, scene.lat, scene.base_height + np.array([BIAS, 0]))
        views.append(replace(sight, pointing=(x[1] - x[0], y[1] - y[0])))
    return replace(scene, views=tuple(views))


def fire(truth, rng, orbit_error):
    """Footprint means of the truth with 0.3 m of noise, a tenth on cloud, all moved together."""
    heights, grid = truth.read(), truth.grid
    reach = int(FOOTPRINT / 2 / grid.dx)
    disc = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) * grid.dx <= FOOTPRINT / 2
    column, row = rng.integers(60, grid.width - 60, (2, SHOTS))
    windows = np.lib.stride_tricks.sliding_window_view(heights, disc.shape)
    h = windows[row - reach, column - reach][:, disc].mean(axis=1) + rng.normal(0, 0.3, SHOTS)
    h[: SHOTS // 10] += rng.uniform(100, 3000, SHOTS // 10)
    east, north, up = rng.normal(0, orbit_error, 3)
    x, y = grid.to_map(column, row)
    return *convert(grid.crs, LONLAT, x + east, y + north), h + up


def simulated(folder):
    from gpu_stereo.pipeline.commands.dsm import dsm

    write_scene(biased_scene(), folder)
    dsm([folder / "view0.tif", folder / "view1.tif"], folder / "out")
    made, truth = folder / "out/dsm.tif", folder / "truth.tif"
    before = compare(made, truth)
    print(f"simulated pair: bias {before.bias:.2f} m, RMSE {before.rmse:.2f} m")
    with DemReader(truth) as reader:
        for orbit_error in (0, 2, 2.5, 3):
            results = []
            for seed in range(20):
                shots = save(
                    folder / "a.csv", *fire(reader, np.random.default_rng(seed), orbit_error)
                )
                correct(made, shots, folder / "o.tif", footprint=FOOTPRINT)
                results.append(compare(folder / "o.tif", truth))
            print(
                f"  orbit error {orbit_error} m on each axis, 20 passes: bias at worst "
                f"{max(abs(r.bias) for r in results):.2f} m, "
                f"RMSE {np.sqrt(np.mean([r.rmse**2 for r in results])):.2f} m"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    with tempfile.TemporaryDirectory() as name:
        st_helens(parser.parse_args().data, Path(name))
        simulated(Path(name))

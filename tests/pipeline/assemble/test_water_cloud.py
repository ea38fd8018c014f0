from dataclasses import replace

import laspy
import numpy as np
import pytest
import rasterio
import shapely
from scipy import ndimage

from gpu_stereo.commands.dsm import make_dsm
from gpu_stereo.errors import InputError
from gpu_stereo.io.mesh.tin import read_tin
from gpu_stereo.io.raster.writing import write_raster
from gpu_stereo.io.run.folder import CellStatus
from gpu_stereo.io.vector import Layer, write_layers
from gpu_stereo.landcover.classes import LandCover
from gpu_stereo.pipeline.assemble import shoreline, water_cloud
from gpu_stereo.simulate.looks import CLOUD_LOOKS, WATER_LOOKS, Painter, WaterLook, bay
from gpu_stereo.simulate.scene import Block, Lake, Scene, Sight, along_track

PLAIN = Scene(384, towns=0, lakes=())


def load(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)


class Run:
    """A DSM on the truth's own grid."""

    def __init__(self, folder, painter, **options):
        grid, views = painter.grid, painter.write(folder)
        options |= {"roi": grid.bounds, "resolution": grid.dx, "backend": "cpu"}
        self.result = make_dsm(views, folder / "out", **options)
        self.heights, self.status = load(self.result.dsm), load(self.result.quality)
        truth = painter.surface(grid.box)
        self.seen, self.error = np.isfinite(truth), np.abs(self.heights - truth)
        self.wet, self.hidden = (mask & self.seen for mask in painter.on_ground())
        self.dry = self.seen & ~self.wet & ~self.hidden

    def overlap(self, status, truth):
        found = (self.status == status) & self.seen
        return (found & truth).sum() / (found | truth).sum()


@pytest.mark.parametrize("views", [2, 3])
def test_a_lake_across_a_tile_corner_has_one_level(tmp_path, monkeypatch, views):
    monkeypatch.setattr(water_cloud, "WINDOW", 24)
    scene = replace(PLAIN, lakes=(Lake(0, 0, 40),), views=along_track(views))
    run = Run(tmp_path, Painter(scene, WATER_LOOKS["rippled"]), tile_size=192)
    assert run.result.summary["tiles"]["count"] >= 4
    assert run.overlap(CellStatus.WATER, run.wet) > 0.9
    assert np.ptp(run.heights[run.status == CellStatus.WATER]) == 0
    assert np.median(run.error[run.wet]) < 0.2 and run.error[run.wet].max() < 2


def test_ponds_and_a_lake_each_have_their_own_level(tmp_path, monkeypatch):
    monkeypatch.setattr(shoreline, "POND_PATCHES", 800)
    lakes = Lake(-50, 50, 20), Lake(40, -40, 40), Lake(-50, -55, 20)
    run = Run(tmp_path, Painter(replace(PLAIN, lakes=lakes), WATER_LOOKS["rippled"]))
    assert run.overlap(CellStatus.WATER, run.wet) > 0.9
    assert len(np.unique(run.heights[run.status == CellStatus.WATER])) == 3
    assert np.percentile(run.error[run.wet], 95) < 0.5


def test_a_bay_lies_below_its_piers_and_trees(tmp_path):
    run = Run(tmp_path, Painter(bay(512), WATER_LOOKS["windy"]))
    assert run.wet.mean() > 0.4 and np.mean(run.error[run.wet] < 1) > 0.97
    assert np.mean(run.status[run.dry] == CellStatus.WATER) < 0.02


def test_water_behind_unbroken_trees_does_not_take_their_height(tmp_path):
    run = Run(tmp_path, Painter(bay(512, gaps=False), WATER_LOOKS["rippled"]))
    assert run.overlap(CellStatus.WATER, run.wet) > 0.9 and np.mean(run.error[run.wet] > 1) < 0.03


def test_the_sea_has_no_heights(tmp_path):
    # The geoid is 50 m above the ellipsoid there.
    run = Run(tmp_path, Painter(replace(bay(384), base_height=50), WaterLook()))
    assert np.isnan(run.heights[run.wet]).mean() > 0.97
    assert run.overlap(CellStatus.WATER, run.wet) > 0.9 and np.mean(run.error[run.dry] < 1) > 0.95


@pytest.mark.parametrize("look", ["crisp", "drifting", "overcast"])
def test_cloud_is_left_out(tmp_path, look):
    run = Run(tmp_path, Painter(replace(PLAIN, size=512), WaterLook(), CLOUD_LOOKS[look]))
    assert np.isnan(run.heights[run.status == CellStatus.CLOUD]).all()
    assert run.overlap(CellStatus.CLOUD, run.hidden) > 0.8
    assert np.mean(run.error[run.hidden] > 2) < 0.01
    assert np.mean(run.error[ndimage.binary_erosion(run.dry, iterations=12)] < 1) > 0.95


def test_cumulus_is_left_out(tmp_path):
    look = replace(CLOUD_LOOKS["cumulus"], share=0.15, edge=40)
    run = Run(tmp_path, Painter(replace(PLAIN, size=640), WaterLook(), look))
    assert run.overlap(CellStatus.CLOUD, run.hidden) > 0.6
    assert np.mean(run.error[run.seen] > 2) < 0.03


def test_a_noisy_river_is_water(tmp_path):
    run = Run(tmp_path, Painter(bay(512), WATER_LOOKS["river"]))
    assert run.overlap(CellStatus.WATER, run.wet) > 0.9 and np.mean(run.error[run.wet] > 2) < 0.02


def test_a_lake_as_bright_as_the_land_keeps_its_heights_and_raises_a_doubt(tmp_path):
    run = Run(
        tmp_path, Painter(replace(PLAIN, size=512, lakes=(Lake(0, 0, 55),)), WATER_LOOKS["pale"])
    )
    sizes = {doubt["code"]: doubt["size_m"] for doubt in run.result.summary["doubts"]}
    assert np.isfinite(run.heights[run.wet]).all()
    assert 0.3 < sizes["pale_water"] / np.percentile(run.error[run.wet], 80) < 3


def test_another_pair_fills_what_cloud_hides(tmp_path):
    views = Sight(18, 10, cloud=0.3), Sight(3, 100), Sight(18, 190)
    run = Run(tmp_path, Painter(replace(PLAIN, views=views), WaterLook()))
    assert np.mean(run.error[run.seen] < 1) > 0.95


def test_a_blank_white_roof_is_no_cloud(tmp_path):
    class Glaring(Painter):
        def image(self, view, box):
            image = super().image(view, box)
            roof = ndimage.binary_fill_holes(ndimage.binary_opening(image < 260, iterations=3))
            return np.where(roof, np.uint16(2047), image)

    run = Run(tmp_path, Glaring(replace(PLAIN, lakes=(Lake(0, 0, 35),)), WaterLook()))
    assert run.status.max() == CellStatus.FILLED and np.nanmedian(run.error[run.wet]) < 1


def test_faint_snow_is_no_cloud(tmp_path):
    class Snowy(Painter):
        def _radiance(self, view, box):
            ground = super()._radiance(view, box)
            broad = ndimage.gaussian_filter(ground, 25)
            snow = np.clip(0.5 + (broad - np.percentile(broad, 60)) / 15, 0, 1)
            return ground + snow * (1640 - 0.9 * ground)

    run = Run(tmp_path, Snowy(PLAIN, WaterLook()))
    assert np.mean(run.error[run.seen] < 2) > 0.98


def test_maps_masks_and_layers(tmp_path):
    painter = Painter(
        replace(PLAIN, relief=0.5, blocks=(Block(-50, -50, 20, 20, 12),)), WaterLook()
    )
    grid = painter.grid
    shapes = [shapely.box(*grid.window(grid.box.grown(-m)).bounds) for m in (160, 130)]
    classes = {"class": np.array(["lake", "forest"], object)}
    write_layers(tmp_path / "map.gpkg", [Layer("map", np.array(shapes), grid.crs, classes)])
    mask = np.zeros((384, 384), np.uint8)
    mask[40:80, 250:330] = LandCover.CLOUD
    write_raster(tmp_path / "mask.tif", mask, None)
    given = {"maps": [tmp_path / "map.gpkg"], "masks": [tmp_path / "mask.tif"]}
    run = Run(tmp_path, painter, layers="ortho,classes,points,tin", **given)

    assert (run.status == CellStatus.WATER).sum() == 64**2
    assert np.ptp(run.heights[160:224, 160:224]) == 0 and run.error[190, 190] < 0.5
    assert (run.status == CellStatus.CLOUD).sum() == pytest.approx(mask.sum() / 2, rel=0.1)
    layers = run.result.layers
    assert load(layers["classes"])[[190, 140, 100, 60], [190, 190, 190, 290]].tolist() == [
        1,
        3,
        0,
        2,
    ]
    assert np.mean(load(layers["ortho"])[np.isfinite(run.heights)] > 0) > 0.99
    assert len(laspy.read(layers["points"])) == np.isfinite(run.heights).sum()
    assert read_tin(layers["tin"]).grid == grid


def test_the_tin_route_keeps_its_tolerance(tmp_path):
    painter = Painter(replace(PLAIN, size=256, blocks=(Block(0, 0, 30, 30, 12),)), WaterLook())
    fine, coarse = (Run(tmp_path, painter, via_tin=pixels) for pixels in (0.2, 1.0))
    # A pixel of disparity is 1.3 m of height.
    assert np.mean(coarse.error[coarse.seen] < 1.5) > 0.97 and fine.error[128, 128] < 0.3
    assert 2 * np.nanmedian(fine.error) < np.nanmedian(coarse.error) < 0.4
    with pytest.raises(InputError, match="--via-tin is 0"):
        Run(tmp_path, painter, via_tin=0)


@pytest.mark.parametrize(
    ("site", "images", "color", "plants"),
    [
        ("gizeh", ("img1", "img2"), "color1_low_res", (0, 0.01)),
        ("ventoux", ("left_image", "right_image"), "lowres_color_image", (0.5, 0.95)),
    ],
)
def test_real_ground_stays_and_gets_its_colours(data, tmp_path, site, images, color, plants):
    *pair, color = (data / f"pleiades_{site}/{name}.tif" for name in (*images, color))
    result = make_dsm(pair, tmp_path, color=color, backend="cpu")
    assert load(result.quality).max() == CellStatus.FILLED
    classes = load(result.layers["classes"])
    assert (
        plants[0]
        <= np.mean(classes[classes != LandCover.NO_DATA] == LandCover.VEGETATION)
        < plants[1]
    )


def test_a_real_lake_is_level(data, tmp_path):
    views = [data / f"whu_tlc/block0079/view{k}.png" for k in (1, 2)]
    result = make_dsm(views, tmp_path, backend="cpu")
    lake = load(result.dsm)[load(result.quality) == CellStatus.WATER]
    assert 10_000 < lake.size < 15_000 and np.ptp(lake) == 0 and 9 < lake[0] < 14

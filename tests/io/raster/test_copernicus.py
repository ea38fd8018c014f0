"""The Copernicus DEM, from a server on loopback whose tiles are laid out like the real ones."""

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from terrains import save
from web_server import serving

from gpu_stereo import InputError, align, compare, fuse, make_dsm
from gpu_stereo.geometry.grid import Grid
from gpu_stereo.io import server as retries
from gpu_stereo.io import vsi
from gpu_stereo.io.raster import copernicus, geoid
from gpu_stereo.io.raster.dem import DemReader

GEOID = 48.0


def ground(lon, lat):
    x, y = 900 * lon, 1300 * lat
    return 300 + 20 * np.sin(x + np.sin(0.31 * y)) + 25 * np.sin(0.43 * y) * np.cos(0.27 * x)


def write(path, values, transform):
    path.parent.mkdir(exist_ok=True)
    layout = {
        "tiled": True,
        "blockxsize": 512,
        "blockysize": 512,
        "compress": "deflate",
        "zlevel": 1,
    }
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], 1, "EPSG:4326", transform, "float32", **layout
    ) as file:
        file.write(values.astype("f4"), 1)


def write_tile(folder, name, west, south, columns, rows, heights=ground):
    """Only `rows` have relief, which keeps the file small."""
    lon, lat = west + np.arange(columns) / columns, south + 1 - np.arange(3600)[:, None] / 3600
    values = np.full((3600, columns), 300, np.float32)
    values[rows] = heights(lon, lat[rows])
    corner = west - 0.5 / columns, south + 1 + 0.5 / 3600
    stem = f"Copernicus_DSM_COG_10_{name}_DEM"
    write(
        folder / stem / f"{stem}.tif",
        values,
        rasterio.Affine(1 / columns, 0, corner[0], 0, -1 / 3600, corner[1]),
    )


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write_tile(folder, "S50_00_W001_00", -1, -50, 3600, np.s_[-150:])
    write_tile(folder, "S51_00_W001_00", -1, -51, 2400, np.s_[:150])
    write_tile(folder, "S51_00_E000_00", 0, -51, 2400, np.s_[:150])
    write(
        folder / "us_nga_egm08_25.tif",
        np.full((181, 361), GEOID),
        rasterio.Affine(1, 0, -180.5, 0, -1, 90.5),
    )
    return folder


@pytest.fixture
def server(site, tmp_path, monkeypatch):
    def installed(files):
        return next(filter(lambda path: path.exists(), (tmp_path / file for file in files)), None)

    monkeypatch.setattr(geoid, "_installed", installed)
    monkeypatch.setenv(geoid.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setenv(copernicus.CACHE_VARIABLE, str(tmp_path / "cache"))
    with serving(site) as served:
        for name in (copernicus.URL_VARIABLE, geoid.ENDPOINT_VARIABLE):
            monkeypatch.setenv(name, served.url)
        yield served


def survey(path, east=0.0, north=0.0):
    """Ellipsoidal heights around 50 south on the Greenwich meridian, where four tiles meet."""
    to_map = Transformer.from_crs(4326, 32730, always_xy=True)
    x, y = to_map.transform(0, -50)
    grid = Grid("EPSG:32730", x - 1500, y + 1500, 10, 10, 300, 300)
    x, y = grid.to_map(*np.meshgrid(np.arange(300), np.arange(300)))
    heights = ground(*to_map.transform(x + east, y + north, direction="INVERSE")) + GEOID
    return save(path, heights, grid, "ellipsoid")


def test_tiles_of_two_widths_and_the_sea_are_read_by_range_and_cached(server, tmp_path):
    found = compare(dsm := survey(tmp_path / "dsm.tif"), "copernicus", tmp_path / "out")
    assert abs(found.median) < 0.05 and found.nmad < 0.7
    with DemReader(tmp_path / "out" / "difference.tif") as difference:
        quarters = difference.sample([-0.01, -0.01, 0.01, 0.01], [-49.99, -50.01, -50.01, -49.99])
    assert np.isnan(quarters).tolist() == [False, False, False, True]
    assert ["GET", 206] in server.fail(503)
    assert compare(dsm, "copernicus") == found and server.fail() == []


def test_align_and_fuse(server, tmp_path):
    found = align(survey(tmp_path / "dsm.tif", 42, -17), "copernicus", tmp_path / "aligned.tif")
    assert (found.east, found.north, found.up) == pytest.approx((42, -17, 0), abs=0.5)
    with DemReader(survey(tmp_path / "true.tif")) as dem:
        truth, holed = dem.read(), dem.read()
        holed[200:230, 50:80] = np.nan
        save(tmp_path / "holed.tif", holed, dem.grid, dem.datum)
    with DemReader(fuse([tmp_path / "holed.tif", "copernicus"], tmp_path / "f.tif").path) as fused:
        assert np.abs(fused.read() - truth)[200:230, 50:80].max() < 2


def test_a_run_takes_it_as_prior_and_reference(server, site, town, tmp_path):
    with DemReader(town.truth) as truth:

        def heights(lon, lat):
            return np.nan_to_num(truth.sample(lon, lat) - GEOID + 7, nan=260)

        write_tile(site, "N46_00_E011_00", 11, 46, 3600, np.s_[1785:1815], heights)
    result = make_dsm(town.views, tmp_path / "out", dem="copernicus", align_to="copernicus")
    assert compare(result.dsm, town.truth).median == pytest.approx(7, abs=1.5)


def test_no_tile_and_no_service_are_explained(server, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no tile here"):
        copernicus.fetch(np.array([-30.5]), np.array([10.5]), None)
    monkeypatch.setattr(retries, "PATIENCE_S", 0.1)
    server.fail("reset")
    with pytest.raises(InputError, match="offline, give a DEM file"):
        compare(survey(tmp_path / "dsm.tif"), "copernicus")
    with pytest.raises(InputError, match="geoid grid is not installed, and cannot be fetched"):
        geoid.fetch_geoid("egm2008")
    assert not list(tmp_path.rglob("*.none"))


def test_a_refused_tile_is_asked_for_again(server, caplog):
    def heights(*lon):
        with DemReader(copernicus.fetch(np.array(lon), np.full(2, -50.02), None)) as dem:
            return dem.sample(lon, [-50.02, -50.02])

    heights(-0.03, -0.02)
    server.fail(403)
    assert np.isnan(heights(-0.02, 0.02)).tolist() == [False, True]
    assert "refuses 1 of the 2 pieces" in caplog.text
    server.fail()
    vsi.clear_cache()
    expected = ground(np.array([-0.02, 0.02]), -50.02)
    assert heights(-0.02, 0.02) == pytest.approx(expected, abs=2)

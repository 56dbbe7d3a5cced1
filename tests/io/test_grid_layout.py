"""Where grids lie, what they leave out, and what their files say."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray

import femspde as fs
from femspde.cli import main
from femspde.io._cf_units import cf_unit

LONLAT = ("lon", "lat")


@pytest.fixture(scope="module")
def table():
    """The Netherlands, and the sea to its west."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform([3, 51.5], [7, 53], (30, 2)), columns=LONLAT)
    return places.assign(temp=np.sin(places.lon) + rng.normal(0, 0.1, 30))


@pytest.fixture(scope="module")
def posterior(table):
    field = fs.Matern(fs.sphere_mesh(table[[*LONLAT]], max_edge=40, margin=300), range=200, sigma=1)
    return fs.Model("temp ~ 1", table, coords=LONLAT, fields=field).condition()


def known(grid, lon, lat):
    return bool(grid["mean"].sel(lon=lon, lat=lat, method="nearest").notnull())


def test_land_and_sea_part_the_same_grid(posterior):
    whole, land, sea = (
        fs.predict_grid(posterior, spacing=0.1, mask=m) for m in (None, "land", "sea")
    )
    assert [known(land, 6, 52), known(land, 3.5, 52.5)] == [True, False]
    xarray.testing.assert_allclose(land["mean"].fillna(0) + sea["mean"].fillna(0), whole["mean"])


def test_a_mask_of_the_whole_world_does_not_widen_the_map(posterior):
    grid = fs.predict_grid(posterior, spacing=0.1, mask=shapely.box(-175, -60, 175, 52.2))
    assert 2.5 < grid.lon.min() < grid.lon.max() < 7.5
    assert [known(grid, 5, 52), known(grid, 5, 52.5)] == [True, False]


def test_cells_far_from_every_station_are_left_out(posterior, table):
    grid = fs.predict_grid(posterior, spacing=0.1, max_distance=20)["mean"].to_series()
    lat, lon = (np.repeat(grid.index.get_level_values(k), len(table)) for k in (0, 1))
    stations = np.tile(table[[*LONLAT]].T, len(grid))
    km = pyproj.Geod(a=6371, f=0).inv(lon, lat, *stations)[2].reshape(len(grid), -1).min(axis=1)
    clear = np.abs(km - 20) > 0.01
    np.testing.assert_array_equal(grid.notna()[clear], km[clear] < 20)


@pytest.mark.parametrize("name", ["like.tif", "like.nc"])
def test_a_grid_takes_the_cells_of_another(posterior, tmp_path, name):
    bounds = (100_000, 400_000, 200_000, 480_000)
    first = fs.predict_grid(posterior, crs=28992, bounds=bounds, spacing=20_000)
    fs.write_grid(first, tmp_path / name)
    xarray.testing.assert_allclose(fs.predict_grid(posterior, like=tmp_path / name), first)
    to_degrees = pyproj.Transformer.from_crs(28992, 4326, always_xy=True)
    expected = posterior.predict([to_degrees.transform(110_000, 410_000)])
    assert first["mean"][0, 0] == pytest.approx(expected["mean"].item())


def test_the_command_line_lays_and_labels_its_grid(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("s.csv", index=False)
    assert main(["fit", "s.csv", "--value", "temp", "--unit", "°C", "-o", "fit"]) == 0
    box = ["--bounds", "100000,400000,200000,480000", "--out-crs", "EPSG:28992"]
    assert main(["predict", "fit", *box, "--grid", "20000", "-o", "a.tif"]) == 0
    assert main(["predict", "fit", "--like", "a.tif", "--mask", "land", "-o", "b.nc"]) == 0
    with rasterio.open("a.tif") as first, netCDF4.Dataset("b.nc") as second:
        assert tuple(first.bounds) == (100_000, 400_000, 200_000, 480_000)
        assert (first.crs.to_epsg(), first.units[0]) == (28992, "degC")
        assert second["mean"].units == "degC"
        assert "temp" in second["mean"].long_name
        np.testing.assert_allclose(second["mean"][::-1], first.read(1), rtol=1e-5)


def test_a_time_axis_obeys_cf(stations, coarse, tmp_path):
    days = pd.date_range("2020-01-01", periods=3)
    field = fs.DEMF(coarse, days, range_space=1, range_time=30, sigma=1)
    model = fs.Model("z ~ 1", stations.assign(t=days[0]), coords=("x", "y"), time="t", fields=field)
    fs.write_grid(fs.predict_grid(model.condition(), spacing=0.3), tmp_path / "g.nc")
    with netCDF4.Dataset(tmp_path / "g.nc") as file:
        assert (file["time"].dtype, file["time"].standard_name) == ("float64", "time")
    with xarray.open_dataset(tmp_path / "g.nc") as file:
        np.testing.assert_array_equal(file.time, days)


@pytest.mark.parametrize(
    ("given", "spelled"),
    [("°C", "degC"), ("µg/m³", "ug/m3"), ("kts", "knot"), ("mg/kg", "mg/kg"), ("fish/haul", None)],
)
def test_units_are_spelled_as_cf_requires(given, spelled):
    assert cf_unit(given) == spelled


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": "lake"}, "'land'"),
        ({"like": "absent.tif"}, "no file"),
        ({"like": "absent.tif", "spacing": 1}, "leave out spacing"),
        ({"bounds": (1e5, 4e5, 2e5, 5e5)}, "in degrees"),
        ({"max_distance": -1}, "positive"),
    ],
)
def test_a_grid_that_cannot_be_is_refused(posterior, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.predict_grid(posterior, **options)


def test_cells_beyond_the_worlds_outline_are_empty(table):
    field = fs.Matern(fs.sphere_mesh(max_edge=2500), range=9000, sigma=1)
    posterior = fs.Model("temp ~ 1", table, coords=LONLAT, fields=field).condition()
    world = (-2e7, -1e7, 2e7, 1e7)
    sinusoidal = fs.predict_grid(posterior, crs="ESRI:54008", bounds=world, spacing=5e5)
    assert sinusoidal["mean"].count() * 500**2 == pytest.approx(510e6, rel=0.01)  # km²

    lat, lon = np.linspace(90, -90, 19, dtype="f4"), np.arange(300, 303, 0.1, dtype="f4")
    like = xarray.Dataset({"t": (("lat", "lon"), np.zeros((19, 30)))}, {"lat": lat, "lon": lon})
    grid = fs.predict_grid(posterior, like=like)
    np.testing.assert_allclose(np.r_[grid.lat[::-1], grid.lon], np.r_[lat, lon], atol=1e-4)


def test_a_part_of_a_delta_has_its_own_name_and_no_false_unit(table, posterior):
    catches = table.assign(c=table.temp.clip(0))
    options = {"coords": LONLAT, "fields": posterior.fields, "family": fs.Delta(fs.Gamma(2.0))}
    delta = fs.Model("c ~ 1", catches, **options).condition()
    grid = fs.predict_grid(
        delta, spacing=1, kind="response", response="presence", unit="kg", level=0.5
    )
    expected = "lower end of the 50% interval of chance that c is positive"
    assert grid.lower.attrs == {"long_name": expected, "grid_mapping": "crs"}

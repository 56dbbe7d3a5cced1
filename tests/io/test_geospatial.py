import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray
from pyproj import CRS

import femspde as fs
from femspde.inference._recipes import raster


@pytest.fixture
def dutch(stations):
    points = geopandas.points_from_xy(180_000 + 4000 * stations.x, 330_000 + 2000 * stations.y)
    return geopandas.GeoDataFrame(stations[["z", "w", "t"]], geometry=points, crs=28992)


@pytest.fixture
def posterior(dutch):
    return fs.Model(
        "z ~ 1", dutch, fields={"u": fs.Matern(fs.plane_mesh(dutch, max_edge=300))}
    ).condition()


def test_targets_in_another_crs_are_transformed(dutch, posterior):
    for crs in (4326, 32631):
        np.testing.assert_allclose(
            posterior.predict(dutch.to_crs(crs)), posterior.predict(dutch), atol=1e-4
        )
    # The covariate's part would drown the field, and leave the two fits free to differ.
    values = dutch.z - dutch.w
    planar = fs.krige(dutch, values, dutch.to_crs(4326))
    spherical = fs.krige(dutch.to_crs(4326), values, dutch)
    np.testing.assert_allclose(spherical, planar, atol=0.06)


def test_degrees_are_never_planar(dutch, coarse):
    degrees = dutch.to_crs(4326)
    for act in (
        lambda: fs.plane_mesh(degrees),
        lambda: fs.plane_mesh(boundary=geopandas.GeoSeries([shapely.box(0, 0, 1, 1)], crs=4326)),
        lambda: coarse.projector(degrees),
        lambda: fs.Model("z ~ 1", degrees, fields={"u": fs.Matern(coarse)}),
        lambda: fs.Model(
            "z ~ 1",
            degrees.assign(a=degrees.geometry.x, b=degrees.geometry.y),
            coords=("a", "b"),
            fields={"u": fs.Matern(coarse)},
        ),
    ):
        with pytest.raises(fs.InputError, match="not planar"):
            act()


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_files_read_back_with_the_right_values_in_the_right_places(
    posterior, tmp_path, crs, monkeypatch
):
    monkeypatch.setattr(raster, "_CHUNK", 20_000)
    mask = geopandas.GeoSeries(
        [shapely.Polygon([(180_000, 330_000), (184_000, 330_000), (180_000, 332_000)])], crs=28992
    )
    grid = fs.predict_grid(posterior, mask=mask, crs=crs)
    assert 0.4 < grid["mean"].isnull().mean() < 0.6
    for name in ("grid.tif", "grid.nc"):
        fs.write_grid(grid, tmp_path / name)

    with rasterio.open(tmp_path / "grid.tif") as tif:
        assert tif.descriptions == ("mean", "sd", "lower", "upper")
        assert tif.crs.to_epsg() == (4326 if crs else 28992)
        rows, columns = (axis[::211] for axis in np.nonzero(tif.read_masks(1)))
        x, y = tif.xy(rows, columns)
        expected = posterior.predict(
            geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(x, y), crs=tif.crs)
        )
        np.testing.assert_allclose(tif.read()[:, rows, columns].T, expected, atol=1e-8)
    with xarray.open_dataset(tmp_path / "grid.nc") as netcdf:
        assert CRS.from_cf(netcdf[netcdf["sd"].grid_mapping].attrs).to_epsg() == (
            4326 if crs else 28992
        )
        north, east = netcdf["sd"].dims
        assert netcdf[east].standard_name == ("longitude" if crs else "projection_x_coordinate")
        found = netcdf["sd"].sel(
            {east: xarray.DataArray(x), north: xarray.DataArray(y)}, method="nearest"
        )
        np.testing.assert_allclose(found, expected.sd, atol=1e-8)


def test_covariates_come_from_rasters_in_any_crs(dutch, posterior, tmp_path):
    with_slope = fs.Model("z ~ w", dutch, fields=posterior.fields).condition()
    with pytest.raises(fs.InputError, match="needs values of 'w'"):
        fs.predict_grid(with_slope)
    # A file gives the value of the nearest cell, so the error is in proportion to the spacing.
    fs.write_grid(
        fs.predict_grid(posterior, crs=4326, bounds=(5.73, 50.953, 5.81, 50.983), spacing=8e-5),
        tmp_path / "w.tif",
    )
    by_file = fs.predict_grid(with_slope, spacing=200, covariates={"w": tmp_path / "w.tif"})
    by_array = fs.predict_grid(
        with_slope,
        spacing=200,
        covariates={"w": fs.predict_grid(posterior, spacing=200)["mean"].to_numpy()},
    )
    np.testing.assert_allclose(by_file["mean"], by_array["mean"], atol=0.05)


def test_space_time_across_the_date_line(stations, tmp_path):
    days = pd.date_range("2020-01-01", periods=6)
    table = stations.assign(
        x=(stations.x * 20 + 350) % 360 - 180, y=stations.y * 10, t=days[stations.t.astype(int)]
    )
    field = fs.DEMF(
        fs.sphere_mesh(table[["x", "y"]], margin=900, max_edge=500, cutoff=400), days, order="A"
    )
    posterior = fs.Model(
        "z ~ 1", table, coords=("x", "y"), time="t", fields={"u": field}
    ).condition()
    grid = fs.predict_grid(posterior, spacing=1, times=["2020-01-02", "2020-01-08"])
    assert 165 < grid.lon.min() < grid.lon.max() < 195
    fs.write_grid(grid, tmp_path / "g.nc")
    fs.write_grid(grid, tmp_path / "g.tif")
    with xarray.open_dataset(tmp_path / "g.nc") as netcdf, rasterio.open(tmp_path / "g.tif") as tif:
        cells = netcdf["mean"].to_dataframe().reset_index()
        np.testing.assert_allclose(
            cells["mean"],
            posterior.predict(cells.rename(columns={"lon": "x", "lat": "y", "time": "t"}))["mean"],
        )
        np.testing.assert_array_equal(
            tif.read(tif.descriptions.index("sd 2020-01-08") + 1), netcdf["sd"][1, ::-1]
        )


def test_vast_or_misplaced_grids_are_refused(posterior):
    with pytest.raises(fs.InputError, match="limits.grid_cells"):
        fs.predict_grid(posterior, spacing=0.01)
    with pytest.raises(fs.InputError, match="No cell"):
        fs.predict_grid(posterior, bounds=(0, 0, 1, 1))


def test_a_missing_extra_names_its_install_command():
    script = "import sys; sys.modules['xarray'] = None; import femspde; femspde.predict_grid(None)"
    assert (
        "pip install xarray"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )

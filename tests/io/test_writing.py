import json
import os
import sqlite3
from contextlib import closing

import geopandas
import meshio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio

import femspde as fs
from femspde._atomic import replacing


def points(x=(3.0, 2.0), crs=4326, **columns):
    geometry = geopandas.points_from_xy(x, [49.0, 48.0])
    return geopandas.GeoDataFrame(columns or {"z": [1.0, 2.0]}, geometry=geometry, crs=crs)


def test_a_geopackage_keeps_its_other_layers(tmp_path):
    path = tmp_path / "project.gpkg"
    points(depth=[5, 6]).to_file(path, layer="wells")
    for z in ([1.0, 2.0], [3.0, 4.0]):
        fs.write_table(points(z=z, fid=[7, 7], geom=["a", "b"]), path)
    assert set(geopandas.list_layers(path).name) == {"wells", "project"}
    assert fs.read_table(path, sheet="wells").depth.tolist() == [5, 6]
    with pytest.warns(fs.InputWarning, match="'project' was read"):
        back = fs.read_table(path)
    assert back[["z", "fid", "geom"]].to_numpy().tolist() == [[3, 7, "a"], [4, 7, "b"]]


def test_a_geopackage_keeps_its_raster(tmp_path):
    path = tmp_path / "project.gpkg"
    profile = {"width": 2, "height": 2, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    where = rasterio.Affine(1, 0, 3, 0, -1, 50)
    with rasterio.open(path, "w", "GPKG", transform=where, RASTER_TABLE="dem", **profile) as file:
        file.write(np.full((1, 2, 2), 7, "float32"))
    fs.write_table(points(), path)
    with rasterio.open(path) as file:
        assert (file.read() == 7).all()


def test_a_geopackage_that_is_open_elsewhere_is_left_alone(tmp_path):
    fs.write_table(points(), path := tmp_path / "project.gpkg")
    with closing(sqlite3.connect(path)) as other:
        other.executescript("PRAGMA journal_mode=WAL; CREATE TABLE edits (a)")
        with pytest.raises(fs.InputError, match="open in another program"):
            fs.write_table(points(), path)


@pytest.mark.parametrize(
    ("name", "stale", "others"),
    [
        ("a.tif", ["a.tif.ovr", "a.tif.aux.xml", "a.tfw", "a.tif.msk"], ["a.prj", "b.tif.ovr"]),
        ("a.shp", ["a.prj", "a.qix", "a.sbn"], ["a.qml", "a.tif.ovr"]),
        ("a.nc", ["a.nc.aux.xml"], ["a.tfw"]),
    ],
)
def test_side_files_go_once_the_new_file_is_whole(tmp_path, name, stale, others):
    for old in (name, *stale, *others):
        (tmp_path / old).touch()
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / name) as temporary:
        temporary.write_text(str(1 / 0))
    assert set(os.listdir(tmp_path)) == {name, *stale, *others}
    with replacing(tmp_path / name) as temporary:
        temporary.write_text("new")
    assert set(os.listdir(tmp_path)) == {name, *others}


def test_geojson_is_in_wgs84(tmp_path):
    path = tmp_path / "a.geojson"
    local = points().to_crs("+proj=laea +lat_0=48 +lon_0=2")
    for table, east in ((local, [3, 2]), (points(x=[359.0, 2.0]), [-1, 2])):
        fs.write_table(table, path)
        found = [
            part["geometry"]["coordinates"] for part in json.loads(path.read_text())["features"]
        ]
        np.testing.assert_allclose(found, np.c_[east, [49, 48]], atol=1e-7)
    with pytest.raises(fs.InputError, match="no CRS"):
        fs.write_table(local.set_crs(None, allow_override=True), path)


@pytest.mark.parametrize("suffix", [".shp", ".fgb", ".gpkg", ".geojson"])
def test_vector_files_keep_order_times_and_text(tmp_path, suffix):
    times = pd.to_datetime(["2011-07-01 06:30", "2011-07-02 00:00"])
    fs.write_table(points(when=times, name=["Łódź", "007"]), tmp_path / f"a{suffix}")
    back = fs.read_table(tmp_path / f"a{suffix}")
    assert (back.when.tolist(), back.name.tolist()) == (times.tolist(), ["Łódź", "007"])


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("a.shp", {"temperature": [1, 2]}, "the name 'temperature'"),
        ("a.shp", {"note": ["é" * 200, ""]}, "the text in 'note'"),
        ("a.shp", {"k": [1e-14, 2e-16]}, "numbers like 1e-14"),
        ("a.gpkg", {"sd": [1, 2], "SD": [3, 4]}, "'sd' and 'SD'"),
        ("a.geojson", {"z": [1, np.inf]}, "infinite"),
        ("a.xlsx", {"note": ["a" * 40_000, ""]}, "32,767 characters"),
    ],
)
def test_formats_that_would_lose_something_are_refused(tmp_path, name, columns, message):
    with pytest.raises(fs.InputError, match=message):
        fs.write_table(points(**columns), tmp_path / name)
    assert not os.listdir(tmp_path)


def test_what_excel_would_change_is_text(tmp_path):
    table = {"id": [2**60], "z": [np.inf], "day": [pd.Timestamp("1880-01-02")], "n": [3]}
    fs.write_table(pd.DataFrame(table), tmp_path / "a.xlsx")
    _, row = openpyxl.load_workbook(tmp_path / "a.xlsx").active.values
    assert row == (str(2**60), "inf", "1880-01-02 00:00:00", 3)
    with pytest.raises(fs.InputError, match="16,384 columns"):
        fs.write_table(pd.DataFrame(np.zeros((1, 16_385))), tmp_path / "a.xlsx")


def test_mesh_files_hold_the_values_or_are_refused(tmp_path, coarse):
    values = coarse.vertices[:, 0]
    for suffix in (".ply", ".avs", ".tec"):
        coarse.write(tmp_path / f"a{suffix}", point_data={"v": values})
        np.testing.assert_allclose(meshio.read(tmp_path / f"a{suffix}").point_data["v"], values)
    for suffix in (".obj", ".stl", ".off", ".mesh", ".inp"):
        with pytest.raises(fs.InputError, match="values at the nodes.*vtu"):
            coarse.write(tmp_path / f"a{suffix}", point_data={"v": values})
    with pytest.raises(fs.InputError, match="several values"):
        coarse.write(tmp_path / "a.ply", point_data={"v": coarse.vertices})
    with pytest.raises(fs.InputError, match="line cells"):
        fs.interval_mesh([0, 1, 2]).write(tmp_path / "a.off")

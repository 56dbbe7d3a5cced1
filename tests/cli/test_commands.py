import io
import subprocess
import sys

import geopandas
import meshio
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray

import femspde as fs

KRIGE = "krige stations.csv --value temp_c"
RESULTS = ["mean", "sd", "lower", "upper"]


@pytest.fixture
def run(tmp_path, monkeypatch, command, stations):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(
        {
            "name": "Zürich",
            "lon": 7 + 2 * stations.x,
            "lat": 46 + stations.y,
            "elev": stations.w,
            "temp_c": stations.z,
        }
    )
    table = table.round(4)
    table["date"] = pd.Timestamp("2011-07-10") + pd.to_timedelta(stations.t.astype(int), unit="D")
    table.to_csv("stations.csv", index=False)
    table[:5].assign(name="=evil()").drop(columns="temp_c").to_csv("targets.csv", index=False)
    return command


def test_krige_writes_the_targets_columns_and_the_librarys_numbers(run):
    run(f"{KRIGE} --coords lon,lat --lonlat --at targets.csv -o out.csv --plot map.png")
    table, out = pd.read_csv("stations.csv"), pd.read_csv("out.csv")
    assert list(out.columns) == ["name", "lon", "lat", "elev", "date", *RESULTS]
    assert out.name[0] == "'=evil()"
    np.testing.assert_allclose(
        out[RESULTS],
        fs.krige(table[["lon", "lat"]], table.temp_c, out[["lon", "lat"]], lonlat=True),
    )
    again = pd.read_csv(io.StringIO(run(f"{KRIGE} --coords lat,lon --at out.csv").out))
    np.testing.assert_allclose(again["mean"], again["mean_input"])


@pytest.mark.parametrize("extra", ["--covariates elev", "--time date --max-edge 40"])
def test_a_file_as_excel_saves_it_gives_the_same_result(run, extra):
    expected = run(f"{KRIGE} {extra} --at targets.csv").out
    table = pd.read_csv("stations.csv", parse_dates=["date"]).rename(
        columns={"lon": "Longitude", "lat": " LAT", "temp_c": "Temp C", "date": "Date"}
    )
    with open("stations.csv", "w", encoding="utf-16") as stream:
        stream.write(
            "Messwerte;;;\n\n"
            + table.to_csv(sep=";", decimal=",", index=False, date_format="%d.%m.%Y")
            + ";;;;;\n"
        )
    assert run(f"{KRIGE} {extra} --at targets.csv").out == expected


def test_grids_with_a_boundary_and_a_covariate(run):
    geopandas.GeoSeries([shapely.Polygon([(7, 46), (9.5, 46), (7, 47)])], crs=4326).to_crs(
        2056
    ).to_file("area.gpkg")
    run(f"{KRIGE} --grid 0.01 -o elev.tif")
    for output in ("map.tif", "map.nc", "map.csv"):
        run(
            f"{KRIGE} --covariates elev --raster elev=elev.tif --boundary area.gpkg --grid 50x20 "
            f"-o {output} --plot map.png"
        )
    cells = pd.read_csv("map.csv")
    assert 300 < len(cells) < 520
    with rasterio.open("map.tif") as tif, xarray.open_dataset("map.nc") as netcdf:
        assert (tif.crs.to_epsg(), tif.shape) == (4326, (20, 50))
        np.testing.assert_allclose(
            list(tif.sample(cells[["lon", "lat"]].to_numpy())), cells[RESULTS]
        )
        assert float(netcdf["mean"].mean()) == pytest.approx(cells["mean"].mean())


@pytest.mark.filterwarnings("ignore::femspde.ConvergenceWarning")  # folds of forty stations
def test_fit_predict_simulate_and_cv(run):
    assert (
        "field.range"
        in run(
            "fit stations.csv --value temp_c --covariates elev -o fit.femspde --plot checks.png"
        ).out
    )
    targets = pd.read_csv("targets.csv")
    expected = fs.load("fit.femspde").predict(targets)
    geopandas.GeoDataFrame(
        targets[["elev"]], geometry=geopandas.points_from_xy(targets.lon, targets.lat), crs=4326
    ).to_crs(2056).to_file("swiss.gpkg")
    run("predict fit.femspde --at swiss.gpkg -o out.gpkg")
    out = geopandas.read_file("out.gpkg")
    assert out.crs.to_epsg() == 2056
    np.testing.assert_allclose(out[RESULTS], expected, atol=1e-5)
    draws = pd.read_csv(
        io.StringIO(run("simulate fit.femspde --at targets.csv --size 900 --seed 1").out)
    ).filter(like="sample_")
    np.testing.assert_allclose(draws.std(axis=1), expected.sd, rtol=0.1)
    run("simulate fit.femspde --grid 0.1 --raster elev=0 --size 2 -o draws.nc --plot draws.png")
    assert "coverage" in run("cv stations.csv --value temp_c --folds 3 -o scores.xlsx").out
    assert pd.read_excel("scores.xlsx").fold.nunique() == 3


def test_projected_stations_with_targets_in_degrees(run):
    table = pd.read_csv("stations.csv")
    points = geopandas.points_from_xy(table.lon, table.lat, crs=4326).to_crs(2056)
    table.drop(columns=["lon", "lat"]).assign(Easting=points.x, Northing=points.y).to_csv(
        "swiss.csv", index=False
    )
    assert "--crs" in run("krige swiss.csv --value temp_c --at targets.csv", 2).err
    # Without the covariate its part would drown the field, and leave the two fits free to differ.
    planar, spherical = (
        pd.read_csv(io.StringIO(run(f"{line} --covariates elev --at targets.csv").out))
        for line in ("krige swiss.csv --value temp_c --crs EPSG:2056", KRIGE)
    )
    np.testing.assert_allclose(planar[RESULTS], spherical[RESULTS], atol=0.03)


@pytest.mark.parametrize(("names", "extra"), [(["lon", "lat"], ""), (["x", "y"], "--lonlat")])
def test_stations_in_degrees_with_projected_targets(run, names, extra):
    expected = pd.read_csv(io.StringIO(run(f"{KRIGE} --at targets.csv").out))
    points = geopandas.points_from_xy(expected.lon, expected.lat, crs=4326).to_crs(2056)
    pd.DataFrame({"Easting": points.x, "Northing": points.y}).to_csv("swiss.csv", index=False)
    table = pd.read_csv("stations.csv").rename(columns={"lon": names[0], "lat": names[1]})
    table.to_csv("stations.csv", index=False)
    assert "--crs" in run(f"{KRIGE} {extra} --at swiss.csv", 2).err
    found = pd.read_csv(io.StringIO(run(f"{KRIGE} {extra} --at swiss.csv --crs EPSG:2056").out))
    np.testing.assert_allclose(found[RESULTS], expected[RESULTS], atol=1e-3)


def with_zones(levels):
    for name in ("stations.csv", "targets.csv"):
        table = pd.read_csv(name)
        table.assign(zone=np.resize(levels, len(table))).to_csv(name, index=False)
    return f"{KRIGE} --covariates zone --at targets.csv"


@pytest.mark.parametrize(
    "levels",
    [
        ["1a", "2a", "2b"],
        ["0-10", "10-20", "20-50"],
        ["3rd", "4th", "5th"],
        ["1 low", "2 mid", "3 top"],
    ],
)
def test_codes_that_start_with_a_digit_are_a_factor(run, levels):
    expected, found = (
        pd.read_csv(io.StringIO(run(with_zones(names)).out)) for names in (list("abc"), levels)
    )
    np.testing.assert_allclose(found[RESULTS], expected[RESULTS], atol=1e-4)


@pytest.mark.parametrize(
    "cells",
    [
        ["12 m", "15 m"],
        ["12m", "3km"],
        ["12kPa", "15kPa"],
        ["<0.5", "<1", "2"],
        ["5%", "10%"],
        ["2b", "1", "2", "3"],
        ["broken", "1", "2"],
    ],
)
def test_numbers_with_units_or_odd_cells_are_named(run, cells):
    assert f"should hold numbers, but has {cells[0]!r}" in run(with_zones(cells), 2).err


def test_meshes_and_fields_on_them(run):
    run("mesh stations.csv --max-edge 20 -o region.vtu --plot mesh.png")
    assert not fs.Mesh.read("region.vtu").contains([[100, 0]])[0]
    assert "sphere" in run("mesh --lonlat --max-edge 2000 -o globe.msh").out
    run("simulate globe.msh --range 5000 --size 2 --seed 3 -o draws.vtu")
    expected = fs.Matern(fs.Mesh.read("globe.msh"), range=5000, sigma=1).sample(2, rng=3)
    np.testing.assert_allclose(meshio.read("draws.vtu").point_data["sample_2"], expected[1])


@pytest.mark.parametrize(
    ("line", "change", "message"),
    [
        ("krige absent.csv --value a --grid", None, "no file"),
        ("krige stations.csv --value temp --grid", None, "Did you mean 'temp_c'"),
        ("krige stations.csv --value name --grid", None, "'Zürich' in line 2"),
        (KRIGE, None, "--at FILE or --grid"),
        (f"{KRIGE} --at targets.csv -o stations.csv", None, "would be overwritten"),
        (f"{KRIGE} --at targets.csv -o out.tif", None, "extension"),
        (f"{KRIGE} --grid -o nowhere/out.tif", None, "no folder"),
        (f"{KRIGE} --grid 1e-7", None, "FEMSPDE_MAX_GRID_CELLS"),
        (f"{KRIGE} --grid --max-edge 1e-4", None, "FEMSPDE_MAX_MESH_NODES"),
        (f"{KRIGE} --grid --covariates elev", None, "--raster elev="),
        (f"{KRIGE} --grid --bogus", None, "--help"),
        (
            f"{KRIGE} --grid",
            lambda t: t.assign(temp_c=t.temp_c.mask(t.index < 3, -9999)),
            "--na=-9999",
        ),
        (
            f"{KRIGE} --grid",
            lambda t: t.assign(lat=t.lat.mask(t.index == 3)),
            "(line 5). Pass --drop-missing",
        ),
        (f"{KRIGE} --grid", lambda t: t.rename(columns={"lon": "a"}), "--coords"),
        (f"{KRIGE} --grid", lambda t: t.assign(lat=t.lat + 100), "swapped"),
        (
            f"{KRIGE} --grid --time date",
            lambda t: t.assign(date=[f"0{1 + k % 5}/07/2011" for k in t.index]),
            "--dayfirst or --monthfirst",
        ),
        (
            f"{KRIGE} --at targets.csv --covariates elev",
            lambda t: t.assign(elev=t.elev.astype(str).mask(t.index == 2, "12 m")),
            "'12 m' in line 4",
        ),
        ("predict stations.csv --grid", None, "not a saved fit"),
    ],
)
def test_errors_are_one_line(run, line, change, message):
    if change:
        change(pd.read_csv("stations.csv")).to_csv("stations.csv", index=False)
    error = run(line, 2).err.splitlines()[-1]
    assert error.startswith("femspde: error: ")
    assert message in error


def test_doctor_says_how_to_mend(run, monkeypatch):
    monkeypatch.setenv("FEMSPDE_BACKEND", "superlu")
    assert "FEMSPDE_BACKEND asks for it" in run("doctor").out
    monkeypatch.setitem(sys.modules, "gmsh", None)
    assert "libglu1-mesa" in run("doctor", 1).out


@pytest.mark.parametrize(
    "arguments",
    [["-c", "import femspde"], ["-m", "femspde", "--help"], ["-m", "femspde", "krige", "--help"]],
)
def test_starting_loads_no_heavy_library(arguments):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True
    )
    loaded = {line.rpartition("|")[2].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {
        "gmsh",
        "numba",
        "matplotlib",
        "sklearn",
        "xarray",
        "geopandas",
        "skfem",
        "sksparse",
        "cvxopt",
    }

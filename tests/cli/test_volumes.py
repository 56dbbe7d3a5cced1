import io

import numpy as np
import pandas as pd
import pytest
import xarray

import femspde as fs
from benchmarks.volumes import Design, casts, simulate

COORDS = ["lon", "lat", "depth"]
KRIGE = "krige casts.csv --value v --vertical depth"
SECTION = f"{KRIGE} --coords lat"

pytestmark = pytest.mark.filterwarnings("ignore:The data hardly determine")


@pytest.fixture
def run(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    design = Design(lambda rng: casts(rng)[:150:3], (900, 700), lonlat=True)
    points, values, *_ = simulate(design, 0)
    table = pd.DataFrame(points, columns=COORDS).assign(v=values, cast=np.arange(50) // 5)
    table.to_csv("casts.csv", index=False)
    table[["cast", "depth", "v"]].to_csv("samples.csv", index=False)
    table.groupby("cast")[["lat", "lon"]].first().to_csv("places.csv")
    return command


def test_a_saved_volume_gives_the_librarys_numbers_and_its_slices(run):
    fitted = run("fit samples.csv --stations places.csv --value v --vertical depth -o fit.femspde")
    assert "km (95%" in fitted.err
    table = pd.read_csv("casts.csv")
    expected = fs.krige(table[COORDS], table.v, table[COORDS], lonlat=True)
    found = pd.read_csv(io.StringIO(run("predict fit.femspde --at casts.csv").out))
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-6)

    posterior = fs.load("fit.femspde")
    assert posterior.summary().strip() == fitted.out.strip()
    assert posterior.loo(by="station").equals(posterior.loo(by=table.cast.to_numpy()))
    folds = posterior.cross_validate("blocks", folds=2, refit=False, rng=0)["fold"]
    assert folds.groupby(table.cast.to_numpy()).nunique().max() == 1

    run("predict fit.femspde --grid 4x3 --raster depth=120 -o slice.nc")
    with xarray.open_dataset("slice.nc") as grid:
        assert grid.title == "v at depth = 120"
        cells = grid["mean"].to_dataframe().reset_index().assign(depth=120)
    np.testing.assert_allclose(cells["mean"], posterior.predict(cells[COORDS])["mean"])


def test_a_section_gets_a_grid_and_a_report(run, tmp_path):
    run(f"{SECTION} --grid 30x20 -o section.csv --report report.html")
    grid = pd.read_csv("section.csv")
    assert len(grid) == 600
    assert 40 < grid.x.min() < grid.x.max() < 60
    np.testing.assert_allclose([grid.y.min(), grid.y.max()], [0, 500], atol=10)
    text = (tmp_path / "report.html").read_text()
    assert "The same up and down" in text
    assert "not available" not in text


def test_draws_on_a_volume_mesh(run):
    assert "tetrahedra" in run("mesh casts.csv --coords lon,lat,depth --max-edge 900 -o m.vtu").out
    run("simulate m.vtu --range 900 --vertical-range 500 --seed 0 -o draws.csv")
    field = fs.LayeredMatern(fs.Mesh.read("m.vtu"), range=900, vertical_range=500, sigma=1)
    np.testing.assert_allclose(pd.read_csv("draws.csv").sample_1, field.sample(1, rng=0)[0])


def test_depths_that_are_left_out_are_pointed_out(run):
    assert "add --vertical depth" in run("fit casts.csv --value v").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{KRIGE} --grid", "--raster depth=NUMBER"),
        (f"{KRIGE} --at casts.csv --plot map.png", "--raster depth=NUMBER"),
        (f"{KRIGE} --at casts.csv --time cast", "time cannot be combined"),
        (f"{KRIGE} --at places.csv", "'depth'"),
        (f"{KRIGE} --at casts.csv --coords lon,lat,cast", "at most two"),
        (f"{SECTION} --at casts.csv --lonlat", "--lonlat is for maps"),
        (f"{SECTION} --grid --max-distance 3", "--max-distance is for maps"),
        (f"{SECTION} --grid 500", "too wide for the section"),
        ("fit casts.csv --value v --coords depth,lon,lat", "vertical coordinate last"),
        ("fit casts.csv --value v --vertical lat", "also a horizontal"),
        ("mesh casts.csv --vertical depth --plot mesh.png", "ParaView"),
        ("mesh casts.csv --aspect 10", "needs --vertical"),
    ],
)
def test_what_a_volume_cannot_do_is_refused(run, line, message):
    assert message in run(line, 2).err

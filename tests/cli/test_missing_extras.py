import sys

import pytest

from femspde import _optional
from femspde.cli import main
from femspde.cli._stations import Stations

OPTIONAL = ["geopandas", "matplotlib", "netCDF4", "openpyxl", "pyarrow", "pyproj", "rasterio"]


@pytest.fixture
def error(tmp_path, monkeypatch, capsys, stations):
    monkeypatch.chdir(tmp_path)
    table = stations.rename(columns={"x": "lon", "y": "lat"})
    table.to_csv("in.csv", index=False)
    table.to_parquet("in.parquet")
    table.to_excel("in.xlsx")
    (tmp_path / "area.gpkg").touch()
    monkeypatch.setattr(Stations, "fit", lambda *_: pytest.fail("the fit began"))

    def command(line, absent):
        for module in absent:
            monkeypatch.setitem(sys.modules, module, None)
        assert main([*line.split(), "--value", "z"]) == 1
        return capsys.readouterr().err.splitlines()[-1]

    return command


@pytest.mark.parametrize(
    ("line", "needed"),
    [
        ("krige in.parquet --at in.xlsx -o o.gpkg", "pyarrow openpyxl geopandas"),
        ("krige in.csv --grid 9x9 -o o.nc --plot m.png", "netCDF4 matplotlib pyproj"),
        (
            "krige in.csv --grid 9x9 --raster w=w.tif --boundary area.gpkg",
            "geopandas rasterio pyproj",
        ),
        ("fit in.xlsx --crs EPSG:2056 --plot m.png", "openpyxl matplotlib pyproj"),
    ],
)
def test_all_that_is_missing_is_named_at_once_before_the_fit(error, line, needed):
    assert f"This needs {', '.join(needed.split())}: pip install {needed}" in error(line, OPTIONAL)


def test_a_grid_in_degrees_asks_for_pyproj_before_the_fit(error):
    assert "This needs pyproj:" in error("krige in.csv --grid 9x9 -o o.nc", ["pyproj"])


def test_the_command_suits_how_femspde_was_installed(monkeypatch, tmp_path):
    wheel = tmp_path / "my femspde.whl"
    wheel.touch()
    git = {"url": "https://example.org/f.git", "vcs_info": {"vcs": "git", "commit_id": "abc"}}
    cases = [
        (git, '"femspde[geo,sklearn] @ git+https://example.org/f.git@abc"'),
        (
            {"url": "https://example.org/f.whl"},
            '"femspde[geo,sklearn] @ https://example.org/f.whl"',
        ),
        ({"url": wheel.as_uri()}, f'"{wheel}[geo,sklearn]"'),
        (
            {"url": tmp_path.as_uri(), "dir_info": {"editable": True}},
            f'-e "{tmp_path}[geo,sklearn]"',
        ),
        ({"url": (tmp_path / "gone.whl").as_uri()}, None),
        ({}, None),
    ]
    for origin, whole in cases:
        monkeypatch.setattr(_optional, "_origin", lambda origin=origin: origin)
        advice = _optional.install_advice([("sklearn.base", "sklearn"), ("xarray", "geo")])
        assert advice == "pip install scikit-learn xarray" + (
            f", or pip install {whole}" if whole else ""
        )

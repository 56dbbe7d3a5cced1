"""Files that could pass for something else, and what the model gets from them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import femspde as fs
from femspde.cli import _outputs
from femspde.cli._parser import build_parser
from femspde.cli._stations import Stations

SITES = pd.DataFrame({"name": list("ABC"), "lat": [5.0, 6, 7], "lon": [1.0, 2, 3]})
TABLE = SITES.assign(v=[1.5, 2.5, 3.5])


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def stations(content, flags=""):
        if content is not None:
            Path("in").write_text(
                content if isinstance(content, str) else content.to_csv(index=False)
            )
        return Stations(build_parser().parse_args(["krige", "in", "--value", "v", *flags.split()]))

    return stations


def places(stations):
    return stations.data[list(stations.coords)].to_numpy().tolist()


def times(stations):
    return sorted({f"{time:%Y-%m-%d %H:%M:%S}" for time in stations.data[stations.time]})


@pytest.mark.parametrize("form", [" (°{})", " (deg {})", " (deg{})", " ({})", " [° {}]", "_{}"])
def test_a_hemisphere_in_the_name_gives_the_sign(load, form):
    names = {"lon": "Longitude" + form.format("W"), "lat": "Latitude" + form.format("S")}
    assert places(load(TABLE.rename(columns=names)))[0] == [-1, -5]
    with pytest.warns(fs.InputWarning, match="negative already"):
        assert places(load(TABLE.assign(lon=-TABLE.lon).rename(columns=names)))[0] == [-1, -5]
    with pytest.raises(fs.InputError, match="both signs"):
        load(TABLE.assign(lon=[-1, 2, 3]).rename(columns=names))


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("lat,lon,h,v\n5,1,West,2", [-1, 5]),
        ("lat,a,lon,b,v\n5,s,1,w,2", [-1, -5]),
        ("lat,lon,lat_hem,lon_hem,v\n5,1,S,W,2", [-1, -5]),
        ("lat (degrees),lon (degrees),v,wind\n5,1,2,W", [1, 5]),
        ("lat (deg N/S),lon (deg E/W),v\n5,1,2", [1, 5]),
        ("lat,lon,v\ndegrees_south,degrees_west,degC\n5,1,2", [-1, -5]),
    ],
)
def test_hemispheres(load, text, place):
    assert places(load(text)) == [place]


def wide(names, **others):
    return SITES.assign(**others, **{name: TABLE.v + k for k, name in enumerate(names)})


@pytest.mark.parametrize(
    "months",
    [
        "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
    ],
)
def test_months_in_other_languages(load, months):
    data = load(wide(months.split(), year=2011), "--time date").data
    assert data.date.dt.month[:12].tolist() == list(range(1, 13))


@pytest.mark.parametrize("names", [["2010", "2011*", "2012 (p)"], ["2010_v", "2011_v", "2012_v"]])
def test_years_with_marks_or_a_variable(load, names):
    assert load(wide(names), "--time date").data.date[:3].tolist() == [2010, 2011, 2012]


def test_wide_columns_in_doubt_are_named(load):
    with pytest.warns(fs.InputWarning, match="no times: '2011 revised'"):
        assert load(wide(["2010", "2011 revised", "2012"]), "--time date").left_out
    with pytest.warns(fs.InputWarning, match="months 2011-11 to 2012-01"):
        assert len(times(load(wide(["Nov-11", "Dec-11", "Jan-12"]), "--time date"))) == 3
    with pytest.raises(fs.InputError, match="days or years"):
        load(wide(["Jul-11", "Jul-12", "Jul-13"]), "--time date")
    with pytest.raises(fs.InputError, match="--value temp"):
        load(wide(["temp_2010", "temp_2011"]), "--time date")


@pytest.mark.parametrize(
    "columns",
    [
        {"units": "mg/kg", "qualifier": ["<", "", ""]},
        {"units": "mg/kg", "mdl": 0.5, "qualifier": ["UJ", "J", ""]},
        {"detect_flag": list("NYY")},
        {"detected": [False, True, True]},
        {"lead": 4, "v_flag": ["U", "", ""], "lead_flag": ["", "U", ""]},
        {"v": [None, 2.5, 3.5], "ResultDetectionConditionText": ["Not Detected", "", ""]},
    ],
)
def test_qualifiers_mark_bounds(load, columns):
    with pytest.raises(fs.InputError, match="line 2.*--censored"):
        load(TABLE.assign(**columns))
    assert load(None, "--censored 1.5").data.v_lower_limit.tolist() == [1.5, -np.inf, -np.inf]


def test_another_columns_qualifier_is_not_used(load):
    load(TABLE.assign(lead_flag=["<", "", ""], lead=4))
    with pytest.warns(fs.InputWarning, match="about 'lead'"):
        load(TABLE.assign(lead=4, flag=["<", "", ""]))


@pytest.mark.parametrize("key", ["code", "station"])
def test_row_numbers_do_not_match_stations(load, key):
    SITES.drop(columns="name").assign(id=[1, 2, 3], code=[7, 8, 9]).to_csv("s.csv", index=False)
    readings = pd.DataFrame({"id": [1, 2, 3], key: [9, 7, 8], "v": TABLE.v})
    with pytest.raises(fs.InputError, match="different stations.*--station"):
        load(readings, "--stations s.csv")
    assert load(None, f"--stations s.csv --station {key}").data.lon.tolist() == [3, 1, 2]


def test_a_doubtful_code_stops_only_the_value(load):
    table = pd.DataFrame({"x": range(400, 420), "y": 0, "v": [-99, -99, -1, *range(300, 640, 20)]})
    with pytest.raises(fs.InputError, match="-99 in 2 of 20"):
        load(table)
    with pytest.warns(fs.InputWarning, match="-99 in 2 of 20"):
        load(table.assign(rain=table.v, v=1.5), "--covariates rain")


@pytest.mark.parametrize("cells", ["10.2011 12.2011 01.2012", "2011.10 2011.12 2012.01"])
def test_months_with_a_point(load, cells):
    with pytest.warns(fs.InputWarning, match="read as months"):
        found = times(load(TABLE.assign(date=cells.split()), "--time date"))
    assert [time[:7] for time in found] == ["2011-10", "2011-12", "2012-01"]


@pytest.mark.parametrize(
    ("columns", "time", "last"),
    [
        ({"year": 2011, "month": 7, "day_of_month": [9, 10, 11]}, "date", "00:00:00"),
        ({"date": "2011-07-11", "time": ["0000", "0005", "0010"]}, "date,time", "00:10:00"),
        ({"date": "2011-07-11", "time": ["000000", "000005", "000110"]}, "date,time", "00:01:10"),
        ({"date": "2011-07-11", "time": [0, 60000, 123015]}, "date,time", "12:30:15"),
        ({"date": "2011-07-11", "time": ["00", "06", "12"]}, "date,time", "12:00:00"),
        ({"date": "2011-07-11 06:00 UTC"}, "date", "06:00:00"),
    ],
)
def test_times_keep_their_finest_part(load, columns, time, last):
    assert times(load(TABLE.assign(**columns), f"--time {time}"))[-1] == f"2011-07-11 {last}"


@pytest.mark.parametrize(
    ("columns", "time", "message"),
    [
        ({"time": [40735, 40736, 40737]}, "time", "'excel'"),
        ({"date": ["2011.1", "2011.2", "2011.11"]}, "date", "Write them as 2011-01"),
        ({"date": "2011-07-11", "time": [0, 21600, 43200]}, "date,time", "HHMMSS or seconds"),
    ],
)
def test_times_in_doubt_are_refused(load, columns, time, message):
    with pytest.raises(fs.InputError, match=message):
        load(TABLE.assign(**columns), f"--time {time}")


@pytest.mark.parametrize("rows", [3, 600])
def test_metres_are_no_dates(load, rows):
    table = pd.DataFrame({"Xm": np.arange(rows) + 25e3, "Ym": np.arange(rows) + 30e3, "v": 1.5})
    assert places(load(table))[0] == [25e3, 30e3]


def test_netcdf_gives_the_table_that_has_the_value(load):
    profiles = dict.fromkeys("abc", (("station", "z"), np.ones((3, 4))))
    coords = {"lon": ("station", SITES.lon), "lat": ("station", SITES.lat), "time": [1, 2]}
    xr.Dataset({"v": (("station", "time"), np.ones((3, 2))), **profiles}, coords).to_netcdf("in")
    with pytest.warns(fs.InputWarning, match="'a', 'b', 'c' were left out"):
        assert len(load(None, "--time time").data) == 6


def test_carried_columns_keep_their_names_or_say_so(load, capsys):
    carried = load("#key,lon,lat,v,mean\n1,2,3,4,5\n").source.carried
    joined = _outputs.beside(carried, pd.DataFrame({"mean": 0.0}, carried.index))
    assert list(joined) == ["#key", "lon", "lat", "v", "mean_input", "mean"]
    assert "mean is written as mean_input" in capsys.readouterr().err

"""What the model gets from the stations' files, with no fit."""

import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest

import femspde as fs
from femspde.cli import _outputs, main
from femspde.cli._inputs import Source
from femspde.cli._parser import build_parser
from femspde.cli._stations import Stations

SITES = pd.DataFrame(
    {
        "station": ["06260", "06280", "06310", "06380"],
        "lon": [5.18, 6.585, 3.595, 5.76],
        "lat": [52.1, 53.125, 51.44, 50.905],
        "elev": [2, 5, 8, 114],
    }
)
SPATIAL = SITES.assign(temp=[19.5, 18.25, -1.5, 21])
DAYS = pd.DataFrame({"date": pd.to_datetime(["1968-12-30", "1968-12-31", "1969-01-01"])})
DAILY = SITES.merge(DAYS, how="cross").assign(temp=np.arange(12) / 4)
READINGS = DAILY[["station", "date", "temp"]]
RD = geopandas.points_from_xy(SITES.lon, SITES.lat, crs=4326).to_crs(28992)
PROJECTED = SPATIAL.drop(columns=["lon", "lat"]).assign(x=RD.x, y=RD.y)


def options(flags, command="krige"):
    return build_parser().parse_args([command, "in", "--value", "temp", *flags.split()])


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SITES.to_csv("sites.csv", index=False)

    def stations(content, flags=""):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        if callable(content):
            content(Path("in"))
        else:
            Path("in").write_text(content)
        return Stations(options(flags))

    return stations


def dms(values, letter):
    seconds = (values * 3600).round().astype(int)
    return [f"{s // 3600}°{s // 60 % 60}'{s % 60}\"{letter}" for s in seconds]


def unplaced(table):
    return table.drop(columns=["lon", "lat"])


def wkt(table, start=""):
    return unplaced(table).assign(
        WKT=[f"{start}POINT ({x} {y})" for x, y in zip(table.lon, table.lat, strict=True)]
    )


def with_units(table):
    units = {"lon": "degrees_east", "lat": "degrees_north", "temp": "degC"}
    return pd.concat([pd.DataFrame([units]), table.astype(str)])[table.columns]


def netcdf(table):
    keys = [name for name in ("station", "date") if name in table]
    data = table.set_index(keys).to_xarray().rename(lon="a", lat="b")
    data.a.attrs["standard_name"], data.b.attrs["units"] = "longitude", "degrees_north"
    return data.to_netcdf


ANY_FILE = {
    "plain": (lambda t: t, ""),
    "units_row": (with_units, ""),
    "units_in_names": (lambda t: t.rename(columns={"temp": "Temp (°C)", "lon": "Lon [deg]"}), ""),
    "latitude_first": (lambda t: t, "--coords lat,lon"),
    "letters": (lambda t: t.assign(lon=t.lon.map("{}E".format), lat=t.lat.map("N {}".format)), ""),
    "dms": (lambda t: t.assign(lon=dms(t.lon, "E"), lat=dms(t.lat, "N")), ""),
    "dms_as_xy": (lambda t: unplaced(t).assign(x=dms(t.lat, "N"), y=dms(t.lon, "E")), ""),
    "german": (lambda t: t.rename(columns={"lon": "geoLaenge", "lat": "geoBreite"}), ""),
    "wkt": (wkt, "--lonlat"),
    "named_wkt": (lambda t: wkt(t, "SRID=4326;"), "--coords WKT"),
    "netcdf": (netcdf, ""),
    "station_table": (lambda t: unplaced(t).drop(columns="elev"), "--stations sites.csv"),
    "other_key": (
        lambda t: unplaced(t).drop(columns=["elev", "station"]).assign(id=t.station.astype(int)),
        "--stations sites.csv --station id",
    ),
}


def dated(form):
    return DAILY.assign(date=DAILY.date.dt.strftime(form))


def in_parts(**forms):
    return DAILY.drop(columns="date").assign(**{k: dated(v).date for k, v in forms.items()})


def by_day(form):
    return dated(form).pivot(index=list(SITES), columns="date", values="temp").reset_index()


BY_STATION = READINGS.pivot(index="date", columns="station", values="temp").reset_index()
PARTS = in_parts(year="%Y", month="%m", day="%d")
BY_DAY_OF_MONTH = (
    PARTS.pivot(index=[*SITES, "year", "month"], columns="day", values="temp")
    .add_prefix("VALUE")
    .reset_index()
)
OVER_TIME = {
    "hours": (dated("%Y%m%d%H"), ""),
    "ordinal": (dated("%Y%j"), ""),
    "short_years": (dated("%d/%m/%y"), ""),
    "own_format": (dated("%d%m%y"), "--time-format %d%m%y"),
    "serial": (DAILY.assign(date=(DAILY.date - pd.Timestamp("1899-12-30")).dt.days), ""),
    "parts": (PARTS, "--time year,month,day"),
    "parts_unsaid": (PARTS, ""),
    "day_alone": (PARTS, "--time day"),
    "ndbc": (in_parts(YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"), ""),
    "month_names": (in_parts(a="%Y", b="%b", c="%d"), "--time a,b,c"),
    "day_of_year": (in_parts(year="%Y", doy="%j"), "--time year,doy"),
    "date_and_clock": (DAILY.assign(time="12:00 AM"), "--time date,time"),
    "wide": (by_day("%Y-%m-%d"), ""),
    "wide_from_r": (by_day("X%Y.%m.%d"), ""),
    "wide_of_two": (by_day("temp_%Y%m%d").assign(rain_19681230=0, rain_19681231=0), ""),
    "wide_workbook": (
        lambda path: path.write_bytes(
            workbook(DAILY.pivot(index=list(SITES), columns="date").temp)
        ),
        "",
    ),
    "wide_by_day_of_month": (BY_DAY_OF_MONTH, ""),
    "wide_by_station": (BY_STATION, "--stations sites.csv"),
    "wide_unplaced": (unplaced(by_day("%Y%m%d")).drop(columns="elev"), "--stations sites.csv"),
}


def workbook(table):
    table.reset_index().to_excel("in.xlsx", index=False)
    return Path("in.xlsx").read_bytes()


def require_same(stations, expected):
    names = [name for name in ("lon", "lat", "elev", "date", "temp") if name in expected]
    own = [*stations.coords, "elev", *([stations.time] if stations.time else []), "temp"]
    found = stations.data[own].set_axis(names, axis=1).sort_values(["elev", "temp"])
    assert stations.lonlat
    pd.testing.assert_frame_equal(
        found.reset_index(drop=True), expected[names], check_dtype=False, rtol=1e-12
    )


@pytest.mark.parametrize("table", [SPATIAL, DAILY], ids=["spatial", "daily"])
@pytest.mark.parametrize("form", ANY_FILE)
def test_every_form_gives_the_same_table(load, table, form):
    rewrite, flags = ANY_FILE[form]
    time = "--time date" * ("date" in table)
    stations = load(rewrite(table), f"--covariates elev {time} {flags}")
    require_same(stations, table)
    assert (stations.label.lower(), stations.left_out) == ("temp", [])
    assert stations.unit == {"units_in_names": "°C"}.get(
        form, "degC" * ("units_row" in form) or None
    )


@pytest.mark.filterwarnings("ignore::femspde.InputWarning")
@pytest.mark.parametrize("form", OVER_TIME)
def test_every_form_of_time_gives_the_same_table(load, form):
    content, flags = OVER_TIME[form]
    stations = load(content, f"--covariates elev --time date {flags}")
    require_same(stations, DAILY)
    assert stations.source.carried.index.equals(stations.data.index)


def cell(table, name, value):
    return table.assign(**{name: table[name].astype(object).mask(table.index == 1, value)})


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (cell(SPATIAL, "temp", "ND"), "", "'ND' in line 3.*detection limit.*--censored"),
        (cell(SPATIAL, "temp", "<0.5"), "", "--censored"),
        (cell(SPATIAL, "temp", "ND"), "--censored", "does not state.*--censored LIMIT"),
        (SPATIAL.assign(flag=["", "<", "", ""]), "", "'flag' has '<'.*--censored"),
        (cell(SPATIAL, "temp", "inf"), "", "'inf' in line 3"),
        (cell(dated("%Y-%m-%d"), "date", "soon"), "--time date", "'soon' in line 3"),
        (cell(PARTS, "day", 32), "--time date", r"no time in '1968 12 32' \(line 3\)"),
        (dated("%y%m%d"), "--time date", "could be a date"),
        (DAILY.assign(hour=DAILY.index), "--time date", "give --time date,hour"),
        (PARTS, "--time year", "give --time year,month"),
        (PARTS, "--time year,moth", "Did you mean 'month'"),
        (by_day("%Y-%m-%d"), "", "Add --time date"),
        (
            by_day("tmin%Y%j").assign(**{f"t{y}": 0 for y in (2001, 2002)}, r2001=0, r2002=0),
            "--time date",
            "'t' and 'r'",
        ),
        (READINGS, "--time date", "--stations"),
        (
            cell(READINGS, "station", "X1"),
            "--stations sites.csv",
            r"\(line 3\): 'X1'.*--drop-missing",
        ),
        (READINGS.assign(station="a"), "--stations sites.csv", "no column has the names"),
        (BY_STATION.assign(X1=1), "--time date --stations sites.csv", "'X1' are left out"),
        (SPATIAL.assign(lon=dms(SPATIAL.lat, "N")), "", "'lon' holds the other coordinate"),
        (cell(wkt(SPATIAL), "WKT", "LINESTRING (0 0, 1 1)"), "", r"\(line 3\) is not one point"),
        (PROJECTED, "--crs EPSG:4326", "not degrees"),
        (PROJECTED.assign(x=SITES.lon, y=SITES.lat), "--crs EPSG:28992", "look like degrees"),
        (PROJECTED.assign(x=RD.y, y=RD.x), "--crs EPSG:28992", "northing came first.*--coords y,x"),
        (PROJECTED.assign(x=650, y=[5700, 5710, 5750, 5800]), "--crs EPSG:32631", "in km"),
        (PROJECTED.assign(y=RD.y + 3e6), "--crs EPSG:28992", "Is that their CRS"),
        (SPATIAL.assign(x=RD.x, y=RD.y), "--crs EPSG:32631", "away from lon,lat"),
        (PROJECTED, "--coords y,x", "y is taken as the easting"),
        (PROJECTED, "--grid -o out.geojson", "no CRS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_in_doubt_is_named(load, content, flags, message):
    with warnings.catch_warnings():
        warnings.simplefilter("error", fs.InputWarning)
        with pytest.raises((fs.InputError, fs.InputWarning), match=message):
            load(content, flags)


@pytest.mark.filterwarnings("error::femspde.InputWarning")
@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (SPATIAL.assign(x=RD.x, y=RD.y), ""),
        (PROJECTED.assign(x=RD.y, y=RD.x), "--coords y,x"),
        (PROJECTED.rename(columns={"x": "Easting", "y": "Northing"}), "--coords northing,easting"),
        (wkt(SPATIAL.assign(lon=RD.x, lat=RD.y)), ""),
    ],
)
def test_projected_coordinates_have_the_easting_first(load, content, flags):
    stations = load(content, f"--crs EPSG:28992 {flags}")
    targets = Source(Path("in"), stations.options, first=False)
    found = targets.targets(stations.coords, stations.lonlat, stations.crs)
    for points in (stations.data[list(stations.coords)], found):
        np.testing.assert_allclose(points, np.c_[RD.x, RD.y])


def test_a_hemisphere_in_its_own_column_gives_the_sign(load):
    stations = load("lat,NS,lon,EW,temp\n52,N,5,W,1\n12,S,6,E,2\n")
    assert stations.data[["lon", "lat"]].to_numpy().tolist() == [[-5, 52], [6, -12]]


def test_a_station_in_two_places_is_refused(load):
    pd.concat([SITES, SITES[:1], SITES[1:2].assign(lat=50)]).to_csv("sites.csv", index=False)
    with pytest.raises(fs.InputError, match=r"sites.csv: the station '06280'.*\(lines 3, 7\)"):
        load(READINGS, "--stations sites.csv")


def test_each_row_that_is_left_out_is_counted_once(load, capsys):
    table = READINGS.assign(wind=READINGS.temp)
    table.loc[[0, 1], "temp"], table.loc[[1, 2], "wind"] = [np.nan, -9999], np.nan
    table.loc[5, "station"] = "lost"
    flags = "--stations sites.csv --time date --covariates wind --drop-missing --na=-9999"
    with pytest.warns(fs.InputWarning, match="Line 14"):
        stations = load(table.to_csv(index=False) + "Total,,3,4\n", flags)
    assert stations.left_out == [
        "Line 14 was left out as a note or a total: 'Total  3 4'.",
        "Left out 2 rows (lines 2, 3) of 12, with no value of temp.",
        "Left out 1 row (line 7) of 12, whose station is not in the table of stations.",
        "Left out 1 row (line 4) of 12, with no wind.",
    ]
    assert stations.left_out[1] in capsys.readouterr().err


def test_a_wide_tables_gaps_and_codes_are_named(load):
    stations = load(cell(by_day("%Y%m%d"), "19681231", None), "--time date")
    assert stations.left_out == ["Left out 1 of the wide table's 12 cells, as empty."]
    with pytest.raises(fs.InputError, match="-9999 in 1 of 12 rows"):
        load(cell(by_day("%Y%m%d"), "19681231", -9999), "--time date")


@pytest.mark.parametrize(
    ("columns", "limit"),
    [
        ({"temp": ["<0.5", "ND", 3, 4]}, "0.2"),
        ({"temp": ["BDL", "n.d.", 3, 4], "lod": [0.5, 0.2, 9, 9]}, "lod"),
        ({"temp": [0.5, 0.2, 3, 4], "flag": ["<", "<", "", ""]}, ""),
        ({"temp": [0.5, None, 3, 4], "Qualifier": ["U", "ND", "J", ""]}, "0.2"),
        ({"temp": [0, 0.2, 3, 4], "lod": [0.5, 0.2, 1, 1]}, "lod"),
    ],
)
def test_censored_values_are_their_limits(load, columns, limit):
    stations = load(SITES.assign(**columns), f"--censored {limit}")
    assert stations.data.temp.tolist() == [0.5, 0.2, 3, 4]
    assert stations.data[stations._family().columns["lower"]].tolist() == [0.5, 0.2, *[-np.inf] * 2]
    assert list(stations.like) == ["lon", "lat"]


def test_a_censored_fit_sees_below_the_limit(load, stations):
    truth = np.exp(2 * np.sin(7 * stations.x) * np.cos(4 * stations.y) + 0.3 * stations.w)
    table = stations.assign(temp=truth.round(3).astype(object).mask(truth < 1, "<1"))
    fit = load(table, "--censored --transform log --max-edge 0.2 --margin 0.5").fit([])
    assert fit.predict({"x": [0.67], "y": [0.1]}, kind="response")["median"].item() < 0.7


TARGETS = (
    "lon,lat,site,plot,wet,n,gap,day\n"
    "5°E,52.10,1.1,1E5,TRUE,1,-9999,2011-07-01\n"
    "6°E,52,1.10,007,NA,,-,2011-07-02\n"
)


def carried(output):
    Path("targets.csv").write_text(TARGETS)
    source = Source(Path("targets.csv"), options(f"--na=-9999 -o {output}"), first=False)
    points = source.targets(["lon", "lat"], True, "EPSG:4326")
    _outputs.emit_table(source.carried, Path(output), points, "EPSG:4326")


def test_carried_columns_come_out_as_they_went_in(load):
    carried("out.csv")
    assert Path("out.csv").read_text() == TARGETS.replace("°E", ".0")
    carried("out.parquet")
    table = pd.read_parquet("out.parquet")
    assert table[["site", "plot", "wet"]].to_numpy().T.tolist() == [
        ["1.1", "1.10"],
        ["1E5", "007"],
        ["TRUE", "NA"],
    ]
    assert [table[name].dtype.kind for name in ("lon", "lat", "n", "day")] == list("ffiM")


def test_a_workbooks_cells_keep_their_types(load):
    table = SITES.assign(site=["1.1", "1.10", "2", "3"], wet=True, n=pd.array([1, None, 3, 4]))
    table.to_excel("t.xlsx", index=False)
    found = Source(Path("t.xlsx"), options(""), first=False).carried
    pd.testing.assert_frame_equal(found.reset_index(drop=True), table)


def test_outputs_that_cannot_be_written_are_refused_before_the_fit(load, monkeypatch, capsys):
    def deny(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Stations, "fit", lambda *_, **__: pytest.fail("the fit began"))
    SPATIAL.assign(description="a").to_csv("in.csv", index=False)
    for line in ("krige in.csv --at in.csv", "cv in.csv"):
        assert main(f"{line} --value temp -o out.shp".split()) == 2
        assert "the name 'description'" in capsys.readouterr().err
    monkeypatch.setattr("tempfile.TemporaryDirectory", deny)
    assert main(["fit", "in.csv", "--value", "temp", "-o", "a.femspde"]) == 2
    assert "Cannot write a.femspde: Permission denied" in capsys.readouterr().err

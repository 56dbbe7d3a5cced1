"""Files as archives and laboratories hand them out."""

import numpy as np
import pandas as pd
import pytest

import femspde as fs

pytestmark = pytest.mark.filterwarnings("error::femspde.InputWarning")


def column(name, *cells):
    return f"k;{name}\n" + "".join(f"{k}.5;{cell}\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("content", "units"),
    [
        (
            "time,lat,sst,salt\nUTC,degrees_north,degree_C,1e-3\n"
            "2020-01-01T00:00:00Z,48,10.5,35\n2020-01-02T00:00:00Z,49,11,34\n",
            {"time": "UTC", "lat": "degrees_north", "sst": "degree_C", "salt": "1e-3"},
        ),
        (
            "#YY  MM WSPD  sst\n#yr  mo  m/s degC\n2020 01  5.0 10.5\n2020 02  6.1 11.0\n",
            {"YY": "yr", "MM": "mo", "WSPD": "m/s", "sst": "degC"},
        ),
        ("site;sst\n;[°C]\nA;10,5\nB;11\n", {"sst": "°C"}),
        ("# USGS\nsite\tsst\n15s\t14n\nA\t10.5\nB\t11\n", None),
        ("Title\n2\nX\nsst    degC\n 1.5  .105D2\n 2.5\t11\n", {"sst": "degC"}),
        ("\n2 50 50 1\nX location\nsst\n1.5 10.5\n2.5 11\n", None),
    ],
)
def test_units_rows_and_gslib(read, content, units):
    table = read(content)
    assert table.sst.tolist() == [10.5, 11]
    assert table.attrs.get("units") == units


def test_a_unit_in_the_name(read):
    table = read("Depth (top),Zinc (mg/kg)\n1,2\n", columns=["zinc"])
    assert (table.zinc[0], table.attrs) == (2, {"units": {"zinc": "mg/kg"}})


@pytest.mark.parametrize("first", ["A,NA,NA", "m,ND,ND", "A,<1,<2", "A,broken,1"])
def test_a_first_row_without_numbers_is_still_data(read, first):
    assert len(read(f"site,a,b\n{first}\nB,1,2\nC,3,4\n", columns=["site"])) == 3


def test_a_second_line_of_names_is_left_out_with_a_warning(read):
    with pytest.warns(fs.InputWarning, match="Line 2 was left out as part of the header"):
        assert read("a,b\nheight,weight\n1,2\n3,4\n").a.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("name", "cell", "expected"),
    [
        ("lat", "52.1N", 52.1),
        ("lat", "S 52,1°", -52.1),
        ("lat", "52°06′00″S", -52.1),
        ("lat", "52º6'0.0''N", 52.1),
        ("lat", "52d6m0s", 52.1),
        ("lat", "52 06 36", 52.11),
        ("lat", "52-06N", 52.1),
        ("lat", "5206.6S", -52.11),
        ("lon", "-0:30:00", -0.5),
        ("lon", "0053036W", -5.51),
        ("Longitude", "120°30.6'W", -120.51),
    ],
)
def test_angles(read, name, cell, expected):
    np.testing.assert_allclose(
        read(column(name, cell, "", cell))[name], [expected, np.nan, expected]
    )


@pytest.mark.parametrize("odd", ["52°75'N", "-52.1N", "95.0N", "5.2E", "52.1", "north"])
def test_impossible_angles_are_named(read, odd):
    with pytest.raises(fs.InputError, match="line 4"):
        read(column("lat", "52.1N", "3.5S", odd))


def test_tables_that_only_start_like_gslib(read):
    assert read("x y\n2 2\nNA NA\n3 NA\n4 5\n").y.count() == 2
    assert read("z\n1\nNA\n2\n").z.count() == 2


def test_codes_that_look_like_angles_or_limits_stay_text(read):
    assert read(column("state", "ND", "ND", "SD")).state.tolist() == ["ND", "ND", "SD"]
    assert read(column("zone", "31N", "32N")).zone.tolist() == ["31N", "32N"]


@pytest.mark.parametrize(
    ("name", "cells", "expected", "remark"),
    [
        ("date", [199912, 200001], ["1999-12-01", "2000-01-01"], None),
        ("month", [201012, 201101], ["2010-12-01", "2011-01-01"], "years and months"),
        ("MESS_DATUM", [2011070123, 2011070124], ["2011-07-01 23:00", "2011-07-02 00:00"], None),
        (
            "time",
            ["2011070106:30", "2011070107:00"],
            ["2011-07-01 06:30", "2011-07-01 07:00"],
            None,
        ),
        ("date", [2012366, 2013001], ["2012-12-31", "2013-01-01"], None),
        ("date", ["Dec 2010", "Jan 2011"], ["2010-12-01", "2011-01-01"], None),
        ("date", ["01JUL2011", "02JUL2011"], ["2011-07-01", "2011-07-02"], None),
        ("Date", [40725, "40726.25"], ["2011-07-01 00:00", "2011-07-02 06:00"], "serial dates"),
        ("date", ["31/12/68", "01/01/69"], ["1968-12-31", "1969-01-01"], "1968 to 1969"),
        ("date", ["31-Dec-99", "01-Jan-00"], ["1999-12-31", "2000-01-01"], None),
    ],
)
def test_dates(read, name, cells, expected, remark):
    if remark:
        with pytest.warns(fs.InputWarning, match=remark):
            table = read(column(name, *cells))
    else:
        table = read(column(name, *cells))
    assert table[name].tolist() == pd.to_datetime(expected).tolist()


@pytest.mark.parametrize(
    ("cells", "form"),
    [
        ([110701, 110731], "%y%m%d"),
        (["01072011", "31072011"], "%d%m%Y"),
        ([1072011, 31072011], "%d%m%Y"),
        (["11-07-01", "11-07-31"], "%y-%m-%d"),
    ],
)
def test_dates_in_doubt_name_their_format(read, cells, form):
    with pytest.raises(fs.InputError, match=f"date_formats=.*{form}"):
        read(column("date", *cells))
    assert read(column("date", *cells), date_formats={"date": form}).date.tolist() == [
        pd.Timestamp("2011-07-01"),
        pd.Timestamp("2011-07-31"),
    ]


def test_numbers_stay_numbers_unless_they_are_plainly_dates(read):
    for name, cells in {"id": [201011, 201012], "updates": [40725, 40726], "time": [1, 2]}.items():
        assert read(column(name, *cells))[name].tolist() == cells
    assert read(column("date", 40725), date_formats={"date": "number"}).date[0] == 40725
    old = read(column("t", 39263), date_formats={"t": "excel1904"})
    assert old.t[0] == pd.Timestamp("2011-07-01")
    with pytest.raises(fs.InputError, match=r"'20110732' \(line 7\)"):
        read(column("date", *range(20110727, 20110733)))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, 2, "3..5", 4], "numbers, but has '3..5' in line 4.*na_values"),
        (["2011-07-01", "2011-07-02", "2011-02-30"], "dates, but has '2011-02-30' in line 4"),
        (["ND", "ND", "<0.5", 2], "'ND' in line 2.*detection limit.*censored="),
    ],
)
def test_odd_cells_are_named(read, cells, message):
    with pytest.warns(fs.InputWarning, match=message):
        assert read(column("v", *cells)).v.tolist() == list(map(str, cells))


@pytest.mark.parametrize(
    ("code", "low", "high"),
    [
        (-8888, -20, 35),
        (7777, 0, 2000),
        (-99, -20, 35),
        (-999, 0, 4000),
        (-9.99, 0, 80),
        (-9, 0, 80),
        (88.8, 0, 30),
        (999.9, 0, 800),
        (99999999, 0, 1e5),
        (-999.25, -100, 100),
    ],
)
def test_repeated_outlying_codes_are_named(read, code, low, high):
    content = column("v", code, code, *np.linspace(low, high, 12).round(2))
    with pytest.warns(fs.InputWarning, match=f"na_values={code};"):
        read(content)
    assert read(content, na_values=code).v.isna().sum() == 2


@pytest.mark.parametrize(("value", "low", "high"), [(77, 0, 100), (99, 0, 95), (-88, -87, -70)])
def test_such_numbers_among_their_like_are_real(read, value, low, high):
    assert read(column("v", value, value, *np.linspace(low, high, 12).round(2))).v[0] == value


def test_detection_limits_become_columns_for_the_censored_family(read):
    content = column("zinc", "<0,5", "ND", "2,5", "> 100", "")
    with pytest.warns(fs.InputWarning, match="taken to be 0.5"):
        read(content, censored={"zinc": None})
    table = read(content, censored={"zinc": 0.2}, columns=["Zinc"])
    expected = {
        "Zinc": [0.5, 0.2, 2.5, 100, None],
        "Zinc_lower": [0.5, 0.2, None, None, None],
        "Zinc_upper": [None, None, None, 100, None],
    }
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))
    with pytest.raises(fs.InputError, match="does not state.*least value that was measured is 2"):
        read(column("zinc", "ND", 2, 3), censored={"zinc": None})
    assert read(column("zinc", "ND", 2, 3), na_values="ND").zinc.count() == 2

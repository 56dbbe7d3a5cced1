"""Rows that look like data and are none, and data that looks like something else."""

import geopandas
import numpy as np
import pandas as pd
import pytest

import femspde as fs

ROWS = "id,x,v\nA,1,2.5\nB,2,3.5\nC,3,4.5\n"


@pytest.mark.parametrize(
    "rest", ["Mean,2,3.5\nMedian,2,3.5\nSD,1,1\nMax,3,4.5", "Min,1,2.5\nMax,3,4.5", "# D,4,40"]
)
@pytest.mark.parametrize("repeats", [0, 600])
def test_statistics_and_commented_rows_are_left_out(read, rest, repeats):
    with pytest.warns(fs.InputWarning, match="left out"):
        assert read(ROWS + "C,3,4.5\n" * repeats + rest).id.tolist() == list("ABC" + "C" * repeats)


@pytest.mark.parametrize("names", ["SC SD", "#1 #2", "#a #b", "A B #2", "min max mean"])
def test_names_that_look_like_them_are_kept(read, names):
    text = "id,x,v\n" + "".join(f"{name},1,2.5\n" for name in names.split())
    assert read(text).id.tolist() == names.split()


@pytest.mark.parametrize("text", [ROWS + "Max,3,4.5", ROWS.replace("B", "Mean")])
def test_a_row_that_may_be_a_statistic_is_named(read, text):
    with pytest.warns(fs.InputWarning, match="kept as data"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "# by us, in May, at home\n" + ROWS,
        "# by us, in May, at home\n# more\n# " + ROWS,
        "# by us, in May, at home\n# " + ROWS,
        ROWS.replace("B", "# moved, see log\nB"),
        ROWS.replace("B", "# moved, see log, twice\nB"),
        ROWS.replace("A", "# moved, see log, twice\nA"),
        ROWS.replace("B", "# a, b, c, d\nB"),
    ],
)
def test_comments_may_have_commas(read, text):
    pd.testing.assert_frame_equal(read(text), read(ROWS))


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("date,a,b,c\n2011-07-01,T,T,T\n2011-07-02,1,2,3\n", "T"),
        ("id,a,b\nS1,gone,gone\nS2,1,2\n", "gone"),
        ("id,plot,v\n1,1,m\n2,1,2\n3,2,3\n", "m"),
    ],
)
def test_a_first_row_of_marks_is_data(read, text, mark):
    table = read(text, na_values=mark)
    assert len(table) == text.count("\n") - 1
    assert np.isnan(table.iloc[0, -1])


def test_fixed_widths_with_spaces_in_names_are_explained(read):
    with pytest.raises(fs.InputError, match="names have spaces"):
        read("id x name\n" + "1 2.5 Aach\n2 3.5 Bad Tölz\n3 4.5 Au\n" * 3)


@pytest.mark.parametrize(
    "columns",
    [
        {"station": np.repeat(range(7), 3), "elev": np.repeat([12, 40, 95, 210, 455, 610, 888], 3)},
        {"lon": np.repeat([-88.8, -75.1, -74, -73.2, -72.5, -69], 3), "v": range(18)},
        {"station_id": [101, 102, 103, 104, 105, 8888], "v": range(6)},
    ],
)
def test_a_stations_own_numbers_are_no_codes(read, columns):
    table = pd.DataFrame(columns)
    pd.testing.assert_frame_equal(read(table.to_csv(index=False)), table)


@pytest.mark.parametrize("values", [[7777] * 3, [-9, -9, 0, 2, 3, 5, 8]])
def test_a_doubtful_code_is_kept_with_a_warning(read, values):
    with pytest.warns(fs.InputWarning, match="looks like a code"):
        assert read(pd.DataFrame({"v": values}).to_csv(index=False)).v.tolist() == values


def points(**columns):
    return geopandas.GeoDataFrame(
        columns, geometry=geopandas.points_from_xy([1, 2, 3], [1, 2, 3]), crs=4326
    )


def test_a_geopackage_keeps_types_beside_a_null(tmp_path):
    table = points(
        big=pd.array([1, None, 2**53 + 1], "Int64"),
        small=pd.array([None, 2, 3], "Int64"),
        wet=pd.array([True, None, False], "boolean"),
    )
    fs.write_table(table.assign(took=pd.to_timedelta([30, None, 1], "h")), tmp_path / "a.gpkg")
    found = fs.read_table(tmp_path / "a.gpkg")
    pd.testing.assert_frame_equal(found[table.columns], table)
    assert pd.Timedelta(found.took[0]) == pd.Timedelta(hours=30)
    assert pd.isna(found.took[1])


def test_a_layer_in_another_case_is_not_replaced(tmp_path):
    points().to_file(tmp_path / "multi.gpkg", layer="Multi")
    with pytest.raises(fs.InputError, match="has a layer 'Multi'"):
        fs.write_table(points(), tmp_path / "multi.gpkg")


def test_digits_that_a_shapefile_loses_are_named(tmp_path):
    with pytest.warns(fs.InputWarning, match="2 of the numbers in 'c'"):
        fs.write_table(points(c=[1, 1.234567e-12, 3e-17]), tmp_path / "a.shp")

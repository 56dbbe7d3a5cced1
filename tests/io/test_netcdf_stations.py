import netCDF4
import numpy as np
import pandas as pd
import pytest

import femspde as fs

STATION = np.array([0, 0, 0, 1, 1])
DAY = np.array([0, 1, 2, 0, 1])
TEMP = [1.5, 2.5, np.nan, 4.5, 5.5]
PLACES = {"lon": np.array([5.0, 6.0]), "lat": np.array([52.0, 53.0])}
NAMES = np.array(["De Bilt", "Eelde"])
EXPECTED = pd.DataFrame(
    {
        "name": NAMES[STATION],
        **{axis: values[STATION] for axis, values in PLACES.items()},
        "time": pd.Timestamp("2011-07-01") + pd.to_timedelta(DAY, unit="D"),
        "temp": TEMP,
    }
)


def add(file, name, dimensions, values, kind="f8", **attributes):
    for dimension, size in zip(dimensions, np.shape(values), strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    variable = file.createVariable(name, kind, dimensions, fill_value=-99 if kind == "i2" else None)
    variable.setncatts(attributes)
    gaps = False if kind == "S1" else np.isnan(values)
    variable[...] = np.ma.array(values if kind == "S1" else np.nan_to_num(values), mask=gaps)


def write(path, layout, form="NETCDF4", calendar="standard"):
    owners, rows = ("obs", STATION) if layout == "point" else ("station", [0, 1])
    along, days, temp = ("obs",), DAY, np.array(TEMP)
    with netCDF4.Dataset(path, "w", format=form) as file:
        letters = NAMES[rows].astype("S8").view("S1").reshape(-1, 8)
        add(file, "name", (owners, "letters"), letters, "S1", cf_role="timeseries_id")
        for axis, values in PLACES.items():
            add(file, axis, (owners,), values[rows])
        if layout == "contiguous":
            add(file, "row_size", ("station",), [3, 2], "i4", sample_dimension="obs")
        if layout == "indexed":
            order = np.argsort(DAY, kind="stable")
            days, temp = days[order], temp[order]
            add(file, "owner", along, STATION[order], "i4", instance_dimension="station")
        if layout in ("incomplete", "orthogonal"):
            along = ("station", "obs")
            days, temp = (np.r_[values, np.nan].reshape(2, 3) for values in (days, temp))
        timed = along
        if layout == "orthogonal":
            along, timed, days, temp = along[::-1], ("obs",), days[0], temp.T
        add(file, "time", timed, 24 * days, units="hours since 2011-07-01", calendar=calendar)
        add(file, "temp", along, temp, "i2", scale_factor=0.5, units="degC")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("layout", ["point", "orthogonal", "incomplete", "contiguous", "indexed"])
def test_each_layout_gives_a_row_for_each_reading(tmp_path, layout, form):
    write(tmp_path / "a.nc", layout, form, "noleap" if layout == "point" else "standard")
    table = fs.read_table(tmp_path / "a.nc").sort_values(["name", "time"], ignore_index=True)
    assert len(table) == 5 + (layout == "orthogonal")
    pd.testing.assert_frame_equal(table[:5], EXPECTED, check_dtype=False)
    assert table.attrs["units"] == {"temp": "degC"}


def test_one_station_and_variables_that_do_not_fit(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        add(file, "lon", (), 5.0)
        add(file, "time", ("time",), [0, 1], units="days since 2011-07-01", bounds="edges")
        add(file, "edges", ("time", "two"), np.zeros((2, 2)))
        add(file, "temp", ("time", "depth"), [[1.0], [2.0]])
        add(file, "frequency", ("band",), [1.0, 2.0, 3.0])
    with pytest.warns(fs.InputWarning, match="variables 'frequency' were left out"):
        table = fs.read_table(tmp_path / "a.nc")
    assert table.drop(columns="time").to_dict("list") == {"lon": [5, 5], "temp": [1, 2]}


def test_a_damaged_file_is_named_as_netcdf(read):
    with pytest.raises(fs.InputError, match="NetCDF file is damaged"):
        read(b"\x89HDF\r\n\x1a\n" + bytes(50))

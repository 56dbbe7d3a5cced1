"""Predictions depend on what the rows say, and not on how they are written down."""

from decimal import Decimal
from functools import cache

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import femspde as fs

pytestmark = pytest.mark.filterwarnings("error::femspde.InputWarning")
ROWS = 48
FORMULA = "z ~ I((depth - depth.mean())**2) + scale(depth) + C(year) + wet + lon"
ZONES = st.sampled_from(["UTC", "Europe/Berlin", "America/St_Johns", "Pacific/Auckland"])
SYSTEMS = st.sampled_from([4326, 3857, 32610, 5070])
SEEDS = st.integers(0, 2**32 - 1)
NUMBERS = ["int16", "uint16", "float32", "Int64", "int16[pyarrow]", object, "decimal"]
LABELS = [*NUMBERS, "category", "string", "string[pyarrow]"]
TRUTHS = [bool, "boolean", "bool[pyarrow]", "int8", float, object]


@cache
def field():
    days = pd.date_range("2020-03-27", periods=3, freq="3D", tz="UTC")
    return fs.DEMF(fs.sphere_mesh(max_edge=6000), days, range_space=9000, range_time=4, sigma=1)


def table(seed):
    rng = np.random.default_rng(seed)
    k = np.arange(ROWS)
    return pd.DataFrame(
        {
            "lon": rng.uniform(-126, -118, ROWS),
            "lat": rng.uniform(35, 45, ROWS),
            "t": pd.date_range("2020-03-28", periods=4, tz="Europe/Berlin")[k % 4],
            "depth": rng.integers(0, 3000, ROWS),
            "year": 2011 + k % 3,
            "boat": k % 7,
            "wet": k % 5 < 2,
            "z": rng.normal(size=ROWS),
        }
    )


def predictions(data, new):
    fields = {
        "u": field(),
        "boats": fs.IID("boat", sigma=0.5),
        "days": fs.AR1("t", rho=0.5, sigma=0.5),
    }
    options = {"coords": ("lon", "lat"), "time": "t", "fields": fields, "family": fs.Gaussian(0.3)}
    return fs.Model(FORMULA, data, **options).condition().predict(new).to_numpy()


def targets():
    """With boats and days that the data lack."""
    new = table(1)
    return new.assign(boat=new.boat + 2, t=new.t + pd.DateOffset(days=2))


@cache
def reference():
    return predictions(table(0), targets())


def retyped(rows, types):
    for name, kind in types.items():
        rows[name] = rows[name].map(Decimal) if kind == "decimal" else rows[name].astype(kind)
    return rows


def types(numbers):
    kinds = {"depth": numbers, "year": LABELS, "boat": LABELS, "wet": TRUTHS}
    return st.fixed_dictionaries({name: st.sampled_from(kind) for name, kind in kinds.items()})


@given(types(NUMBERS), types(LABELS), st.booleans())
def test_a_columns_type(fitted, asked, polars):
    new = retyped(targets(), asked)
    found = predictions(retyped(table(0), fitted), pl.from_pandas(new) if polars else new)
    assert_allclose(found, reference(), atol=1e-7)


@given(SEEDS)
def test_the_order_of_rows(seed):
    first, second = (np.random.default_rng([seed, k]).permutation(ROWS) for k in (0, 1))
    found = predictions(table(0).iloc[first], targets().iloc[second])
    assert_allclose(found, reference()[second], atol=1e-7)


@given(st.lists(st.integers(0, ROWS - 1), min_size=1, max_size=6))
def test_the_other_rows_asked_for(rows):
    assert_allclose(predictions(table(0), targets().iloc[rows]), reference()[rows], atol=1e-7)


@given(st.integers(0, 1), SEEDS)
def test_the_convention_of_longitudes(turns, seed):
    data, new = table(0), targets()
    data["lon"] += 360 * turns
    new["lon"] += 360 * np.random.default_rng(seed).integers(-1, 2, ROWS)
    assert_allclose(predictions(data, new), reference(), atol=1e-7)


@given(SYSTEMS, SYSTEMS)
def test_the_crs(fitted, asked):
    def placed(rows, crs):
        points = geopandas.points_from_xy(rows.pop("lon"), rows.pop("lat"), crs=4326)
        return geopandas.GeoDataFrame(rows, geometry=points).to_crs(crs)

    found = predictions(placed(table(0), fitted), placed(targets(), asked))
    assert_allclose(found, reference(), atol=1e-4)


@given(ZONES, ZONES, st.booleans())
def test_the_time_zone(fitted, asked, as_text):
    data, new = table(0), targets()
    data["t"] = data.t.dt.tz_convert(fitted)
    new["t"] = new.t.dt.tz_convert(asked)
    found = predictions(data, new.astype({"t": str}) if as_text else new)
    assert_allclose(found, reference(), atol=1e-7)

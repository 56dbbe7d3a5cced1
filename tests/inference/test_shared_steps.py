"""Months, years and labels that come in other conventions than the data's, or than each other's."""

import numpy as np
import pandas as pd
import pytest

import femspde as fs

STARTS = pd.date_range("2019-01-01", periods=12, freq="MS")


def counting(times, **options):
    """Step k has the value 10 k."""
    term = fs.AR1("t", rho=0.8, sigma=100, **options)
    data = {"t": times, "z": 10.0 * np.arange(len(times))}
    return fs.Model("z ~ 1", data, fields=term, family=fs.Gaussian(0.01)).condition()


@pytest.mark.filterwarnings("error::femspde.InputWarning")
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo", "Asia/Kolkata", "America/Lima"])
def test_local_months_stored_in_utc_keep_their_days(zone):
    months = STARTS.tz_localize(zone).tz_convert("UTC")
    march = [months[2], *pd.to_datetime(["2019-03-15 00:00", "2019-03-31 09:00"], utc=True)]
    found = counting(months).predict({"t": march})["mean"]
    np.testing.assert_allclose(found, 20, atol=0.01)


def test_a_periods_last_instant_is_in_it():
    periods = STARTS.to_period("M")
    found = counting(periods).predict({"t": periods.end_time})["mean"]
    np.testing.assert_allclose(found, 10 * np.arange(12), atol=0.01)


def test_month_starts_of_another_zone_are_named():
    with pytest.warns(fs.InputWarning, match="neighbouring month"):
        counting(STARTS.tz_localize("UTC")).predict({"t": STARTS[1:].tz_localize("Europe/Berlin")})


def test_years_as_text_count_as_years():
    years = np.arange(2000, 2012, 2)
    as_text = counting(years.astype(str), step=1).predict({"t": ["2003"]})
    pd.testing.assert_frame_equal(as_text, counting(years, step=1).predict({"t": [2003]}))


def shared(term, first, second, other_term=None):
    z = np.sin(np.arange(12))
    parts = {
        name: fs.Model("z ~ 0", {"t": t, "z": z}, fields={"u": u}, family=fs.Gaussian(0.3))
        for name, t, u in (("a", first, term), ("b", second, other_term or term))
    }
    return fs.JointModel(parts).condition({"b.u.scale": 1}).field()["mean"].to_numpy()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (STARTS, STARTS + pd.offsets.MonthEnd(0)),
        (STARTS.tz_localize("UTC"), STARTS.tz_localize("Europe/Berlin")),
        (np.arange(2000, 2012), np.arange(2000, 2012).astype(str)),
    ],
)
def test_joint_models_share_steps_however_they_are_marked(first, second):
    term = fs.AR1("t", rho=0.7, sigma=1)
    np.testing.assert_allclose(shared(term, first, second), shared(term, STARTS, STARTS))


def test_days_that_are_marked_at_other_hours_are_named():
    days = pd.date_range("2019-01-01", periods=12)
    with pytest.warns(fs.InputWarning, match="steps of 1 days.*steps of 0.5"):
        shared(fs.AR1("t", rho=0.7, sigma=1), days, days + pd.Timedelta("12h"))


def test_joint_models_share_zoned_days_with_plain_dates():
    term = fs.IID("t", sigma=1)
    found = shared(term, STARTS.tz_localize("Asia/Tokyo"), STARTS.date)
    np.testing.assert_allclose(found, shared(term, STARTS, STARTS))


def test_a_step_need_be_given_in_one_model_only(coarse, stations):
    field = fs.Matern(coarse, range=1, sigma=1)
    rows = stations.assign(year=2 * (np.arange(len(stations)) % 3))
    parts = {
        name: fs.Model(
            "z ~ 1", rows, coords=("x", "y"), fields=fs.AR1("year", field=field, step=step)
        )
        for name, step in (("a", None), ("b", 1))
    }
    assert len(fs.JointModel(parts).condition().field()) == 5 * coarse.n_nodes

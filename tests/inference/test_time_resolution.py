"""Time is neither coarsened nor distorted."""

import warnings

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from femspde.inference import fit_automatically
from femspde.inference._recipes.automatic import knots as automatic_knots
from tests import dense

LINE = fs.interval_mesh([0, 0.4, 1])
CAMPAIGNS = np.r_[0:15, 365:380.0]
SCATTERED = np.cumsum(np.geomspace(1e-3, 30, 40)[np.arange(40) * 7 % 40])


def in_time(field, times):
    """The covariance at one place, as a share of the spatial field's variance."""
    points = np.c_[np.zeros(len(times)), times]
    spatial = fs.Matern(LINE, range=field.range_space, sigma=field.sigma, nu=field.smoothness[1])
    return field.covariance(points, points) / spatial.variance()[0]


@pytest.mark.parametrize(("knots", "error"), [(CAMPAIGNS, 1e-10), (SCATTERED, 5e-4)])
@pytest.mark.parametrize("range_time", [0.3, 10, 400])
def test_order_a_is_exact_at_unequal_knots(knots, error, range_time):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        field = fs.DEMF(LINE, knots, order="A", range_space=2, range_time=range_time, sigma=1.5)
    exact = np.exp(-2 * np.abs(knots[:, None] - knots) / range_time)
    np.testing.assert_allclose(in_time(field, knots), exact, atol=error)


@pytest.mark.parametrize("order", "BCD")
def test_the_other_orders_name_a_gap(order):
    with pytest.warns(fs.MeshWarning, match="step of 351 after 14.0 is too long"):
        fs.DEMF(LINE, CAMPAIGNS, order=order, range_space=2, range_time=60, sigma=1)


@pytest.mark.parametrize("order", "ABCD")
def test_sigma_is_the_sd_on_a_cycle(order):
    mesh = fs.interval_mesh(np.linspace(-6, 6, 121))
    times = np.arange(0, 12, 0.1)
    field = fs.DEMF(mesh, times, period=12, order=order, range_space=2, range_time=24, sigma=2)
    assert field.variance()[0, 60] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("knots", [CAMPAIGNS, SCATTERED])
@pytest.mark.parametrize("solver", ["sparse", "banded"])
def test_kriging_in_gaps_and_ahead_is_that_of_the_exact_process(rng, knots, solver):
    new = pd.DataFrame({"x": rng.random(5), "t": [-3.3, 16.5, 100, knots[-1] - 0.4, knots[-1] + 2]})
    new = new[np.abs(new.t.to_numpy()[:, None] - knots).min(axis=1) > 0.3]
    data = pd.DataFrame({"x": rng.random(90), "t": rng.choice(knots, 90), "z": rng.normal(size=90)})
    field = fs.DEMF(LINE, knots, order="A", range_space=2, range_time=9, sigma=1)
    options = {"coords": "x", "time": "t", "family": fs.Gaussian(0.5), "solver": solver}
    model = fs.Model("z ~ 1", data, fields=field, **options)
    rows = pd.concat([data, new])
    t = rows.t.to_numpy()
    in_space = fs.Matern(LINE, range=2, sigma=1).covariance(rows.x, rows.x)
    covariance = in_space * np.exp(-2 * np.abs(t[:, None] - t) / 9)
    exact = dense.Kriging(covariance, np.ones((len(rows), 1)), data.z.to_numpy(), 0.25)
    found = model.condition().predict(new)
    np.testing.assert_allclose(found["mean"], exact.mean, atol=1e-3)
    np.testing.assert_allclose(found.sd, exact.sd, atol=1e-3)
    dense.check_gradient(model, tolerance=1e-5)


def test_data_within_a_long_step_are_warned_of(rng):
    data = pd.DataFrame({"x": 0.5, "t": np.r_[CAMPAIGNS, 200], "z": rng.normal(size=31)})
    field = fs.DEMF(LINE, CAMPAIGNS, order="A", range_space=2, range_time=20, sigma=1)
    posterior = fs.Model("z ~ 1", data, coords="x", time="t", fields=field).condition()
    assert "Add knots in that gap" in posterior.summary()


def readings(rng, times):
    sites = pd.DataFrame({"x": [0, 40, 90, 10, 70.0], "y": [0, 20, 5, 80, 95.0]})
    weather = pd.DataFrame({"t": times, "level": rng.normal(0, 3, len(times))})
    data = sites.merge(weather, how="cross")
    return data.assign(z=data.level + rng.normal(0, 0.2, len(data)))


HOURS = pd.date_range("2021-01-10", periods=40, freq="h")
KINDS = {
    "one late": lambda d, rng: d.assign(t=d.t.mask(d.index == 5, d.t + pd.Timedelta("7min"))),
    "clocks off": lambda d, rng: d.assign(
        t=d.t + pd.to_timedelta(rng.integers(40, size=len(d)), "s")
    ),
    "two campaigns": lambda d, rng: d.assign(
        t=d.t.mask(d.t > HOURS[20], d.t + pd.Timedelta("400D"))
    ),
    "uneven": lambda d, rng: d.assign(
        t=HOURS[0] + (d.t - HOURS[0]) * (1 + (d.t - HOURS[0]).dt.total_seconds() / 3e4)
    ),
}


@pytest.mark.filterwarnings("ignore::femspde.ConvergenceWarning")  # the weather has no memory
@pytest.mark.parametrize("kind", KINDS)
def test_the_automatic_route_follows_every_time(rng, kind):
    data = KINDS[kind](readings(rng, HOURS), rng)
    posterior = fit_automatically("z ~ 1", data, ("x", "y"), time="t")
    assert np.std(posterior.predict(data)["mean"] - data.level) < 0.3
    grid = fs.predict_grid(posterior, spacing=50, bounds=(0, 0, 100, 100))
    assert len(grid.time) == 40 + (kind == "one late")
    assert set(grid.time.to_index()) <= set(data.t.dt.round("ms"))


def test_other_orders_get_knots_in_gaps_at_the_datas_step():
    times = pd.Series(np.r_[0:10, 13:20, 5000:5010.0])
    axis = automatic_knots.data_knots(times, np.zeros(len(times), int), fill_gaps=True)
    assert set(times) | {10, 11, 12} <= set(axis.knots)
    assert np.abs(np.diff(np.log(axis.steps))).max() < 0.3
    assert len(axis.knots) < 400


def test_too_many_times_are_never_coarsened_in_silence(rng, monkeypatch):
    monkeypatch.setattr(automatic_knots, "MOST_KNOTS", 100)
    with pytest.warns(fs.MeshWarning, match="1,000 distinct values.*100 knots"):
        axis = automatic_knots.data_knots(
            pd.Series(rng.random(1000)), np.arange(1000), fill_gaps=False
        )
    assert 40 < len(axis.knots) <= 100


@pytest.mark.filterwarnings("ignore::femspde.ConvergenceWarning")  # the weather has no memory
@pytest.mark.parametrize(("corner", "degrees"), [((178, 50), 4), ((0, 85), 5), ((-180, -80), 160)])
def test_space_time_on_the_sphere_covers_a_region_or_the_globe(rng, corner, degrees):
    data = readings(rng, HOURS[:15])
    data[["x", "y"]] = np.array(corner) + degrees * data[["x", "y"]] / 100
    posterior = fit_automatically("z ~ 1", data, ("x", "y"), time="t", lonlat=True)
    assert posterior.fields["field"].mesh.radius == pytest.approx(6371, abs=1)
    assert np.std(posterior.predict(data)["mean"] - data.level) < 0.3


def test_six_years_of_daily_wind_are_followed(reference_data):
    wind = pd.read_csv(reference_data / "irish_wind.csv.gz", parse_dates=["date"])
    stations = pd.read_csv(reference_data / "irish_wind_stations.csv")
    data = wind[wind.date < "1967"].merge(stations)
    posterior = fit_automatically("wind_knots ~ 1", data, ("lon", "lat"), time="date", lonlat=True)
    assert len(posterior.fields["field"].times) == 2191
    daily = data.join(posterior.predict(data)).groupby("date")[["mean", "wind_knots"]].mean()
    assert daily["mean"].corr(daily.wind_knots) > 0.98


@pytest.mark.parametrize("dated", [False, True])
def test_the_days_of_a_yearly_survey_keep_their_knots(dated):
    days = (365 * np.arange(3)[:, None] + np.arange(0, 15, 3)).ravel()
    times = pd.Series(pd.to_datetime(days, unit="D") if dated else days)
    axis = automatic_knots.data_knots(times, np.arange(15) % 5, fill_gaps=False)
    np.testing.assert_array_equal(axis.knots, days)


def test_one_stations_burst_of_readings_keeps_its_knots():
    daily = np.tile(np.arange(30.0), 10)
    burst = 7 + np.arange(1, 4) / 144
    times = pd.Series(pd.to_datetime(np.r_[daily, burst], unit="D"))
    sites = np.r_[np.repeat(np.arange(10), 30), 0, 0, 0]
    assert len(automatic_knots.data_knots(times, sites, fill_gaps=False).knots) == 33

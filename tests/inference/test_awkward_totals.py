"""Totals over rows that are very uncertain, over point patterns, and of angles and dates."""

import numpy as np
import pandas as pd
import pytest
import shapely

import femspde as fs


@pytest.fixture(scope="module")
def survey():
    """Nothing is caught below 300 m, where hauls are few."""
    rng = np.random.default_rng(0)
    depth = np.r_[rng.uniform(50, 330, 400), 380, 450, 570]
    family = fs.Tweedie(dispersion=12, power=1.6)
    eta = 4 - ((depth - 150) / 60) ** 2
    catch = family.sample(eta, {"dispersion": 12, "power": 1.6}, rng) * (depth < 300)
    table = pd.DataFrame({"depth": depth, "catch": catch})
    fields = {"s": fs.RandomWalk("depth", sigma=4)}
    return table, fs.Model("catch ~ 1", table, fields=fields, family=family).condition()


def test_an_empty_haul_has_a_small_expected_catch(survey):
    table, posterior = survey
    assert posterior.predict(kind="response")["mean"].iloc[-3:].max() < 10
    assert posterior.total(table)["mean"].item() == pytest.approx(table.catch.sum(), rel=0.05)


@pytest.mark.parametrize("count", [300, 3000])
def test_rows_that_carry_the_mean_are_named_and_leave_the_interval_sound(survey, count):
    _, posterior = survey
    cells = pd.DataFrame({"depth": np.r_[np.linspace(50, 300, count), 800]})
    with pytest.warns(fs.InputWarning, match=f"{count}.*depth from 800 to 800"):
        found = posterior.total(cells, size=4000)
    plain = posterior.derive(cells, np.sum, size=4000)
    assert found.lower.item() == pytest.approx(plain.lower.item(), rel=0.03)
    assert found.upper.item() > found.lower.item() * 1.2


def test_a_point_pattern_brings_its_covariates_to_a_polygon(coarse, rng):
    events = pd.DataFrame({"x": rng.beta(3, 1, 300), "y": rng.random(300)})
    window = shapely.box(0, 0, 1, 1)
    options = {"window": window, "coords": ("x", "y"), "covariates": lambda t: {"w": t.x}}
    field = fs.Matern(coarse, range=0.6, sigma=0.3)
    posterior = fs.cox_process("~ w", events, fields=field, **options).condition()
    found = posterior.total({"area": [window]}, region="area")
    assert found["mean"].item() == pytest.approx(300, rel=0.03)


def test_centres_cross_the_date_line_and_come_as_dates():
    rows = pd.DataFrame({"lon": [175, 179, -179, -175], "lat": 0.0, "n": 400})
    rows["day"] = pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-07", "2020-01-09"])
    field = fs.Matern(fs.sphere_mesh(max_edge=2500), range=20_000, sigma=1e-3)
    options = {"coords": ("lon", "lat"), "fields": field, "family": fs.Poisson()}
    posterior = fs.Model("n ~ 1", rows, **options).condition()
    assert posterior.total(rows, centre="lon")["mean"].item() == pytest.approx(180, abs=0.01)
    found = posterior.total(rows, centre="day")["mean"].item()
    assert abs(found - pd.Timestamp("2020-01-05")) < pd.Timedelta(hours=1)

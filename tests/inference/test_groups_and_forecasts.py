"""Groups and futures that are held out, against models that never had those rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import femspde as fs
from femspde.inference import latent_posterior_of
from femspde.inference._assessment import groups
from femspde.inference._laplace import JointDensity

SCORES = ["mean", "sd", "log_score", "crps", "pit"]
DATES = pd.date_range("2020-03-01", periods=10)


@pytest.fixture
def table(rng):
    sites = pd.DataFrame(rng.random((8, 2)), columns=["x", "y"]).assign(site=list("abcdefgh"))
    table = sites.merge(pd.DataFrame({"date": DATES}), how="cross").sample(
        frac=0.9, random_state=rng
    )
    table["w"] = rng.normal(size=len(table))
    table["z"] = 1 + np.sin(3 * table.x + table.date.dt.day / 3) + rng.normal(0, 0.3, len(table))
    return table.assign(z=table.z.mask(rng.random(len(table)) < 0.05))


def model_of(table, mesh, formula="z ~ w", family=None, **options):
    fields = {
        "u": fs.DEMF(mesh, DATES, order="A", range_space=1, range_time=12, sigma=1),
        "s": fs.IID("site", sigma=0.4),
    }
    where = {"coords": ("x", "y"), "time": "date"}
    return fs.Model(
        formula, table, fields=fields, family=family or fs.Gaussian(0.3), **where, **options
    )


def without_each(table, labels, make):
    parts = [make(table[labels != k]).score(table[labels == k]) for k in np.unique(labels)]
    return pd.concat(parts).loc[table.dropna().index, SCORES]


@pytest.mark.parametrize("by", ["station", "site", "date", "labels"])
def test_groups_are_left_out_with_no_factorisation(table, coarse, rng, by, monkeypatch):
    labels = (
        rng.integers(5, size=len(table)) if by == "labels" else table[by.replace("station", "site")]
    )
    expected = without_each(table, labels, lambda rows: model_of(rows, coarse).condition())
    solvers = "stations", "banded", "sparse"
    posteriors = [model_of(table, coarse, solver=solver).condition() for solver in solvers]
    monkeypatch.delattr(JointDensity, "factorise")
    for posterior in posteriors:
        found = posterior.loo(by=labels if by == "labels" else by)
        pd.testing.assert_frame_equal(found, expected, atol=1e-8, rtol=0)


def test_large_groups_and_those_with_a_level_of_their_own(table, coarse, monkeypatch):
    posterior = model_of(table, coarse).condition()
    expected = posterior.loo(by="site", full=True)
    monkeypatch.setattr(groups, "_LARGEST", 8)
    pd.testing.assert_frame_equal(posterior.loo(by="site", full=True), expected, atol=1e-8)
    monkeypatch.undo()
    table["kind"] = np.where((table.site == "a") & (table.date > DATES[5]), "rare", "usual")
    posterior = model_of(table, coarse, "z ~ kind").condition()
    with pytest.warns(fs.InputWarning, match="scores are NaN"):
        found = posterior.loo(by="site")
    assert found["mean"].isna().equals((table.kind == "rare")[found.index])


def test_counts_are_close_to_a_model_without_the_group(table, coarse, rng):
    table["z"] = rng.poisson(np.exp(3 + table.z.fillna(1)))

    def make(rows):
        return model_of(rows, coarse, family=fs.Poisson()).condition(correct_mean=True)

    found, expected = make(table).loo(by="site"), without_each(table, table.site, make)
    np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=0.05)


def test_a_group_that_is_left_out_has_no_say_in_the_parameters(table, coarse):
    model = model_of(table, coarse, "z ~ 0")
    posterior = model.fit(
        fixed=["u.range_space", "u.range_time", "s.sigma", "u.sigma"], integrate=True
    )
    rest, held = (
        model_of(table[table.site != "c"], coarse, "z ~ 0"),
        table[table.site == "c"].dropna(),
    )
    weights, points = zip(*latent_posterior_of(posterior).parameters.mixture, strict=True)
    weights = softmax(
        np.log(weights) + [rest.log_likelihood(p) - model.log_likelihood(p) for p in points]
    )
    expected = weights @ np.array([rest.condition(p).predict(held)["mean"] for p in points])
    np.testing.assert_allclose(posterior.loo(by="site")["mean"][held.index], expected, atol=1e-8)


@pytest.mark.parametrize("window", [None, 3])
def test_forecasts_know_only_their_past(table, coarse, window):
    posterior = model_of(table, coarse).condition()
    expected = []
    for origin in DATES[[4, 7]]:
        ahead = (table.date - origin).dt.days
        past = table[(ahead <= 0) & (ahead > -(window or 99))]
        scores = model_of(past, coarse).condition().score(table[ahead.between(1, 2)])
        expected.append(scores.assign(horizon=ahead))
    expected = pd.concat(expected).groupby("horizon")
    found = posterior.forecast_scores(2, origins=["2020-03-05", "2020-03-08"], window=window)
    assert found.rows.equals(expected.size())
    for horizon, rows in expected:
        averages = fs.average_scores(rows)
        np.testing.assert_allclose(found.loc[horizon, averages.index], averages, atol=1e-8)
    spread = posterior.forecast_scores(2, origins=2, full=True)
    assert set(spread.fold) == set(DATES[[4, 7]])


def test_bad_groups_and_origins_are_named(table, coarse):
    posterior = model_of(table, coarse).condition()
    for options, message in [
        ({"by": "county"}, r"data\['county'\]"),
        ({"by": [1, 2]}, "by must have one label for each"),
        ({"by": np.zeros(len(table))}, "every row in one group"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            posterior.loo(**options)
    for options, message in [
        ({"horizon": 9}, "too few for a horizon of 9"),
        ({"origins": ["2020-03-10"]}, "from 2020-03-01.* to before 2020-03-10"),
        ({"origins": [3.0]}, "holds numbers"),
        ({"window": 0}, "window"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            posterior.forecast_scores(**options)


def test_horizons_allow_for_clocks_that_disagree_and_for_missing_days(table, coarse, rng):
    table = table[~table.date.isin(DATES[[6, 9]])]
    late = table.assign(date=table.date + pd.to_timedelta(rng.integers(20, size=len(table)), "min"))
    found, expected = (
        model_of(rows, coarse).condition().forecast_scores(3, origins=[DATES[4]])
        for rows in (late, table)
    )
    assert expected.rows.to_dict() == {
        k: table.z[table.date == DATES[4 + k]].count() for k in (1, 3)
    }
    pd.testing.assert_frame_equal(found[["mae", "rows"]], expected[["mae", "rows"]], atol=0.02)
    future = model_of(late, coarse).condition().cross_validate("future", folds=1, refit=False)
    assert len(future) == table.z[table.date == DATES[8]].count()


def test_a_series_of_labels_goes_by_its_index(table, coarse):
    posterior = model_of(table, coarse).condition()
    pd.testing.assert_frame_equal(posterior.loo(by=table.site[::-1]), posterior.loo(by="site"))
    shuffled = table.reset_index(drop=True)[::-1]
    with pytest.warns(fs.InputWarning, match="taken in its own order"):
        model_of(shuffled, coarse).condition().loo(by=table.site.reset_index(drop=True))

"""Zeros under a power, limits in single precision, weights of zero, and censored lifetimes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import femspde as fs


@pytest.fixture
def rain(rng):
    return pd.DataFrame({"z": np.maximum(rng.normal(0, 2, 3000), 0) ** 2})


def test_zeros_under_a_power_are_censored(rain):
    posterior = fs.Model("z ~ 1", rain, transform="sqrt").fit(method="ml")
    roots = np.sqrt(rain.z)
    data = stats.CensoredData(roots[roots > 0], left=roots[roots == 0])
    mean, sd = stats.norm.fit(data)
    assert posterior.params["noise.sigma"] == pytest.approx(sd, rel=2e-3)
    wet = posterior.exceedance(rain.head(1), 0, kind="observation").item()
    assert wet == pytest.approx(stats.norm.cdf(mean / sd), abs=2e-3)
    same = fs.Model("z ~ 1", rain, transform=0.5).fit(method="ml")
    assert same.criteria().aic == pytest.approx(posterior.criteria().aic, abs=0.01)


def test_the_likeliest_power_counts_the_zeros(rain):
    family = fs.Model("z ~ 1", rain, transform="boxcox")._latent.responses[""].family
    assert family.family.transform == pytest.approx(0.5, abs=0.11)


def test_a_negative_value_among_zeros_is_named(rain):
    posterior = fs.Model("z ~ 1", rain, transform="sqrt").condition()
    with pytest.raises(fs.InputError, match="negative"):
        posterior.score({"z": [1, 0, -1]})


def test_values_that_a_power_would_round_away_are_refused(rain):
    with pytest.raises(fs.InputError, match="smaller unit"):
        fs.Model("z ~ 1", (rain + 1) * 1e-10, transform=2)


def test_a_limit_is_recognised_in_single_precision(rng):
    table = pd.DataFrame({"z": np.maximum(rng.lognormal(-2.3, 1, 200), 0.1)})
    family = fs.Censored(fs.LogGaussian(1.0), lower=0.1)
    double, single = (fs.Model("z ~ 1", t, family=family) for t in (table, table.astype("f4")))
    assert single.log_likelihood() == pytest.approx(double.log_likelihood(), abs=1e-3)


def test_rows_of_no_weight_sway_neither_the_power_nor_the_scores(rng):
    clean = pd.DataFrame({"z": rng.lognormal(0, 1, 200), "w": rng.integers(1, 3, 200)})
    junk = pd.concat([clean, pd.DataFrame({"z": [1e-6] * 10, "w": 0})], ignore_index=True)
    found = []
    for table in (clean, junk):
        posterior = fs.Model("z ~ 1", table, weights="w", transform="boxcox").fit()
        tables = posterior.loo(full=True), posterior.score(table)
        found.append([fs.average_scores(scores).log_score for scores in tables])
        weighted = np.average(tables[0].log_score, weights=table.w)
        assert found[-1][0] == pytest.approx(weighted)
    assert found[0] == pytest.approx(found[1], rel=1e-4)


def test_scores_of_censored_lifetimes_come_with_a_warning(rng):
    table = pd.DataFrame({"t": rng.weibull(2, 50), "seen": rng.random(50) < 0.6})
    posterior = fs.Model("t ~ 1", table, family=fs.Weibull(2.0, event="seen")).condition()
    with pytest.warns(fs.InputWarning, match="only log_score"):
        posterior.loo()
    with pytest.raises(fs.InputError, match="text in .*3.*'dead'"):
        posterior.score(table.assign(seen=[1, 0, 1, "dead", *[1] * 46]))

"""Rows that the others cannot predict, far tails, and data that bound η on one side only."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import femspde as fs


@pytest.fixture
def soils(stations):
    return stations.assign(soil=["bog", *["clay", "sand"] * 29, "clay"])


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_fold_with_all_of_a_level_scores_its_other_rows(soils, method):
    folds = np.arange(60) % 3
    with pytest.warns(fs.InputWarning, match=r"NaN in 1 row \(0\)"):
        table = fs.Model("z ~ soil + w", soils).fit(method=method).cross_validate(folds)
    assert table.drop(columns=["observed", "fold"]).loc[0].isna().all()
    assert table.loc[1:].notna().all(axis=None)
    expected = fs.Model("z ~ soil + w", soils[folds > 0]).fit(method=method).score(soils[3::3])
    np.testing.assert_allclose(table.loc[3::3, expected.columns], expected, atol=2e-3)


def test_leaving_out_a_lone_level_and_comparing_models(soils):
    plain, with_soil = (fs.Model(formula, soils).fit() for formula in ("z ~ w", "z ~ w + soil"))
    with pytest.warns(fs.InputWarning, match=r"NaN in 1 row \(0\)"):
        table = with_soil.loo(full=True)
    assert table.pit.isna().tolist() == [True] + [False] * 59
    with pytest.warns(fs.InputWarning, match="leave out 1 row"):
        pd.testing.assert_series_equal(fs.average_scores(table), fs.average_scores(table[1:]))
    with pytest.warns(fs.InputWarning, match="some model cannot predict"):
        ranked = fs.compare({"plain": plain, "soil": table[::-1]})
    assert ranked.crps["plain"] == pytest.approx(plain.loo().crps[1:].mean())


@pytest.mark.parametrize("family", [fs.Poisson(), fs.Bernoulli()])
def test_a_row_whose_loss_separates_the_rest(family):
    data = pd.DataFrame({"g": ["a"] * 8 + ["b"] * 12, "z": [1] + [0] * 7 + [0, 1] * 6})
    posterior = fs.Model("z ~ g", data, family=family).fit()
    with pytest.warns(fs.InputWarning, match=r"NaN in 1 row \(0\)"):
        posterior.loo()
    folds = np.arange(20) // 2 % 2
    with pytest.warns(fs.InputWarning, match=r"NaN in 4 rows \(0, 1, 4, 5\)"):
        table = posterior.cross_validate(folds)
    alone = fs.Model("z ~ 1", data[8:], family=family).fit().cross_validate(folds[8:])
    np.testing.assert_allclose(table.log_score[8:], alone.log_score, atol=1e-6)
    with pytest.raises(fs.InputError, match="No held-out row"):
        posterior.cross_validate(data.g)


def test_leave_one_out_corrects_the_mean_as_a_refit_does(coarse, stations, rng):
    model = fs.Model(
        "z ~ 1",
        stations[:30].assign(z=rng.poisson(2, 30)),
        coords=("x", "y"),
        fields=fs.Matern(coarse, range=0.4, sigma=0.7),
        family=fs.Poisson(),
    )
    posterior = model.condition(correct_mean=True)
    refits = posterior.cross_validate(np.arange(30), refit=False)
    assert (posterior.loo()["mean"] / refits["mean"]).median() == pytest.approx(1, abs=0.025)


class Exponential(fs.Family):
    """It has no `check`, and its formula is finite below zero."""

    def log_density(self, y, eta, params):
        return -eta - y * np.exp(-eta)

    def derivatives(self, y, eta, params):
        ratio = y * np.exp(-eta)
        return ratio - 1, -ratio, ratio

    def inverse_link(self, eta):
        return np.exp(eta)

    def variance(self, eta, params):
        return np.exp(2 * eta)

    def sample(self, eta, params, rng):
        return rng.exponential(np.exp(eta))


class OwnT(fs.StudentT):
    """To the engine, a family of which it knows nothing."""


def student(eta):
    return stats.t(3, eta, 0.1)


def new_level(family, y, level, sd):
    """Scores where η ~ N(level, sd²), and a fine grid of η with its weights."""
    data = pd.DataFrame({"g": [0, 1], "z": [1, 2], "o": level})
    model = fs.Model("z ~ 0", data, fields={"e": fs.IID("g", sigma=sd)}, family=family, offset="o")
    scores = model.condition().score(pd.DataFrame({"g": 9, "z": y, "o": level}))
    z = np.linspace(-14, 14, 20_001)[:, None]
    return scores, level + sd * z, special.softmax(-(z[:, 0] ** 2) / 2)


@pytest.mark.parametrize(
    ("family", "given", "y", "sd"),
    [
        (fs.StudentT(0.1, df=3), student, [-300, -4, 2.5, 4, 9], 1),
        (OwnT(0.1, df=3), student, [-6, 3, 40], 1),
        (fs.Gamma(2), lambda eta: stats.gamma(2, scale=np.exp(eta) / 2), [1e-5, 0.01, 60], 0.5),
        (Exponential(), lambda eta: stats.expon(scale=np.exp(eta)), [1e-7, 30, 200], 0.5),
    ],
)
def test_far_tails_of_amounts(family, given, y, sd):
    scores, eta, weights = new_level(family, y, 0, sd)
    np.testing.assert_allclose(scores.log_score, -np.log(weights @ given(eta).pdf(y)), atol=1e-3)
    expected = np.minimum(weights @ given(eta).cdf(y), weights @ given(eta).sf(y))
    np.testing.assert_allclose(np.minimum(scores.pit, 1 - scores.pit), expected, rtol=0.03)


@pytest.mark.parametrize(
    ("family", "given", "y", "level", "sd"),
    [
        (fs.Poisson(), lambda eta: stats.poisson(np.exp(eta)), [13, 25], 1, 0.1),
        (fs.Poisson(), lambda eta: stats.poisson(np.exp(eta)), [0, 100, 9000], 7, 0.4),
        (fs.Poisson(), lambda eta: stats.poisson(np.exp(eta)), [1, 3], -12, 1),
        (
            fs.Binomial(trials=50),
            lambda eta: stats.binom(50, special.expit(eta)),
            [0, 49, 50],
            0,
            0.5,
        ),
    ],
)
def test_far_tails_of_counts(family, given, y, level, sd):
    scores, eta, weights = new_level(family, y, level, sd)
    own = weights @ given(eta).pmf(y)
    np.testing.assert_allclose(scores.log_score, -np.log(own), atol=1e-3)
    outside = np.minimum(weights @ given(eta).cdf(np.subtract(y, 1)), weights @ given(eta).sf(y))
    tail = np.minimum(scores.pit, 1 - scores.pit)
    assert np.all((0.97 * outside < tail) & (tail < 1.03 * (outside + own)))


def test_the_lower_tail_includes_an_atom_at_zero():
    scores, eta, weights = new_level(fs.Tweedie(0.2, power=1.5), [1e-6], 0, 0.2)
    assert scores.pit[0] == pytest.approx(weights @ np.exp(-10 * np.exp(eta[:, 0] / 2)), rel=0.02)


def test_a_zero_under_a_wide_normal():
    scores, eta, weights = new_level(fs.Poisson(), [0], -3, 8)
    expected = -np.log(weights @ np.exp(-np.exp(eta[:, 0])))
    assert scores.log_score[0] == pytest.approx(expected, abs=1e-4)


def test_a_normal_pit_stays_inside_the_unit_interval():
    assert np.isfinite(special.ndtri(fs.score([-50, 50], 0, 1).pit)).all()


@pytest.mark.parametrize("correct_mean", [False, True])
@pytest.mark.parametrize("sd", [10, 31.6, 1000])
@pytest.mark.parametrize("family", [fs.Poisson(), fs.Bernoulli()])
def test_a_year_of_zeros_expects_next_to_none(family, sd, correct_mean):
    data = pd.DataFrame(
        {"year": np.repeat(["a", "b"], 75), "z": np.r_[np.arange(75) % 2, [0] * 75]}
    )
    model = fs.Model("z ~ year", data, family=family, priors={"year[T.b]": fs.Normal(0, sd)})
    posterior = model.fit(correct_mean=correct_mean)
    eta = np.linspace(-6 * sd, 0, 100_001)
    log_likelihood = 75 * family.log_density(np.zeros(1), eta, {"exposure": 1, "trials": 1})
    weights = special.softmax(log_likelihood - (eta / sd) ** 2 / 2)
    found = posterior.predict(data[74:76], kind="response")
    assert found["mean"][74] == pytest.approx(0.5, abs=0.02)
    mean, square = (weights @ family.inverse_link(eta) ** power for power in (1, 2))
    ratios = found.loc[75, ["mean", "sd"]] / [mean, np.sqrt(square)]
    assert np.abs(np.log(ratios)).max() < np.log(3.5 if sd < 1000 else 100)
    assert posterior.loo()["mean"][75:].max() < 0.02
    assert posterior.criteria()[["dic_parameters", "waic_parameters"]].max() < 4
    assert "one side only" in posterior.summary()


def test_a_rare_level_with_a_curve_of_its_own(rng):
    data = pd.DataFrame({"a": rng.random(98), "g": ["rare"] * 2 + ["n", "s"] * 48})
    data["z"] = np.sin(3 * data.a) + rng.normal(size=98)

    def conditioned(rows):
        curves = fs.RandomWalk("a", knots=np.linspace(0, 1, 8), by="g", sigma=0.3)
        return fs.Model("z ~ g", rows, fields=curves, family=fs.Gaussian(1)).condition()

    folds = np.r_[0, 0, np.arange(96) % 3]
    with pytest.warns(fs.InputWarning, match="NaN in 2 rows"):
        scores = conditioned(data).cross_validate(folds, refit=False)
    expected = conditioned(data[2:]).cross_validate(folds[2:], refit=False)
    np.testing.assert_allclose(scores["mean"][2:], expected["mean"], atol=1e-6)
    with pytest.warns(fs.InputWarning, match="NaN in 2 rows"):
        conditioned(data).loo()

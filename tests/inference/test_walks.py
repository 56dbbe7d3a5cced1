"""Smooths that are centred on the data and extrapolate, and random walks of fields."""

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from tests import dense


def smooth(table, **options):
    return fs.Model(
        "z ~ 1", table, fields={"f": fs.RandomWalk("t", **options)}, family=fs.Gaussian(0.4)
    )


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 2}, {"period": 6}])
def test_a_smooth_averages_zero_over_the_data(stations, options):
    table = stations.assign(t=stations.t**3 / 25)
    model = smooth(table, sigma=0.7, knots=9, **options)
    posterior = model.condition()
    assert posterior.predict(terms="f")["mean"].mean() == pytest.approx(0, abs=1e-9)
    intercept = posterior.coefficients.loc["Intercept"]
    assert [intercept["mean"], intercept.sd] == pytest.approx([table.z.mean(), 0.4 / np.sqrt(60)])
    dense.check_gradient(model, method="ml")


@pytest.mark.parametrize("order", [1, 2])
def test_beyond_its_knots_a_smooth_is_one_with_further_knots(stations, order):
    options = {"order": order, "sigma": 0.6, "scaled": False}
    short = smooth(stations, knots=np.arange(0, 5.1, 0.5), **options).condition()
    long = smooth(stations, knots=np.arange(-4, 12.1, 0.5), **options).condition()
    new = pd.DataFrame({"t": [-4, -0.5, 2.2, 5.5, 7, 12]})
    pd.testing.assert_frame_equal(short.predict(new), long.predict(new))
    pd.testing.assert_frame_equal(short.predict(new[4:5]), short.predict(new)[4:5])
    found, expected = (np.corrcoef(p.sample(new, 20_000, rng=0).T) for p in (short, long))
    np.testing.assert_allclose(found, expected, atol=0.05)
    with pytest.raises(fs.InputError, match="outside"):
        smooth(stations, knots=[1, 2, 3])


def test_an_unscaled_walk_has_sigma_for_each_unit(stations):
    table = stations.assign(t=np.floor(stations.t) * 2)
    covariance = 0.36 * np.minimum.outer(*[np.append(table.t, 14)] * 2)
    expected = dense.Kriging(covariance, np.ones((61, 1)), table.z.to_numpy(), 0.16)
    model = smooth(table, order=1, knots=5, sigma=0.6, scaled=False)
    assert model.log_likelihood() == pytest.approx(expected.reml)
    found = model.condition().predict({"t": [14]})
    assert [found["mean"][0], found.sd[0]] == pytest.approx([expected.mean[0], expected.sd[0]])


def test_scaling_changes_sigma_and_no_fit(stations):
    table = stations.assign(t=stations.x * 1000)
    scaled, plain = (smooth(table, scaled=s, knots=12).fit() for s in (True, False))
    pd.testing.assert_frame_equal(plain.predict(), scaled.predict(), atol=1e-4)


def test_each_level_of_a_factor_extrapolates_on_its_own(stations):
    fields = {"f": fs.RandomWalk("t", by="g", knots=5, sigma=1)}
    posterior = fs.Model("z ~ g", stations, fields=fields, family=fs.Gaussian(0.4)).condition()
    draws = posterior.sample({"t": [9, 9, 9], "g": ["a", "a", "b"]}, 4000, rng=0)
    assert np.corrcoef(draws.T)[0, 1:] == pytest.approx([1, 0], abs=0.08)


@pytest.mark.parametrize("solver", ["sparse", "banded", "stations"])
def test_a_walk_of_fields_matches_dense_algebra(stations, coarse, solver):
    field = fs.Matern(coarse, range=0.6, sigma=0.5)
    table = stations.assign(
        year=np.r_[np.resize([2001, 2003, 2007, 2009], 54), np.arange(2001, 2013, 2) + 4]
    )
    steps = (table.year.to_numpy() - 2001) / 2 + 1
    covariance = np.minimum.outer(steps, steps) * dense.by_precision(field, table[["x", "y"]])
    expected = dense.Kriging(covariance, np.ones((60, 1)), table.z[:54].to_numpy(), 0.16)
    options = {"coords": ("x", "y"), "family": fs.Gaussian(0.4), "solver": solver}
    model = fs.Model("z ~ 1", table[:54], fields={"u": fs.FieldWalk("year", field)}, **options)
    dense.check_kriging(model, {}, table[54:], expected)
    dense.check_gradient(model)
    with pytest.raises(fs.InputError, match="before 2001, where the walk starts"):
        model.condition().predict(table.assign(year=1999))


def test_smooths_by_a_factor_are_separate_smooths_each_centred_on_its_own_rows(rng):
    table = pd.DataFrame({"x": np.r_[rng.uniform(0, 6, 60), rng.uniform(4, 10, 60)]})
    table = table.assign(f=np.repeat(["a", "b"], 60), z=np.sin(table.x) + rng.normal(0, 0.2, 120))

    def posterior(formula, rows, **by):
        walk = fs.RandomWalk("x", knots=np.linspace(0, 10, 21), sigma=0.7, **by)
        return fs.Model(formula, rows, fields={"s": walk}, family=fs.Gaussian(0.2)).condition()

    both = posterior("z ~ 0 + f", table, by="f")
    apart = [posterior("z ~ 1", rows) for _, rows in table.groupby("f")]
    np.testing.assert_allclose(both.coefficients, pd.concat(p.coefficients for p in apart), 1e-6)
    assert both.log_likelihood == pytest.approx(sum(p.log_likelihood for p in apart))


def test_a_walk_is_forecast_alone_in_a_year_that_the_formula_has_not_seen(stations, coarse):
    table = stations.assign(year=np.arange(len(stations)) % 3)
    fields = {"u": fs.FieldWalk("year", fs.Matern(coarse, range=0.6, sigma=0.8))}
    posterior = fs.Model("z ~ C(year)", table, coords=("x", "y"), fields=fields).condition()
    ends = pd.DataFrame({"x": 0.5, "y": 0.5, "year": [2, 3]})
    for outside in ("error", "nan"):
        last, next_ = posterior.predict(ends, terms="u", outside=outside).itertuples()
        assert next_.mean == pytest.approx(last.mean)
        assert next_.sd > last.sd

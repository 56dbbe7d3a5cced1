"""Priors that users write, or take from SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import femspde as fs

Z = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 0.1, -0.9, 1.5])


class Exponential(fs.Hyperprior):
    def log_density(self, value, dim):
        return math.log(2) - 2 * abs(value)


class Boxed(fs.Hyperprior):
    def log_density(self, value, dim):
        return 0.0 if 3 < value < 4 else -math.inf


def model_with(prior, **priors):
    return fs.Model(
        "z ~ 0 + one", pd.DataFrame({"z": Z, "one": 1.0}), priors={"noise.sigma": prior, **priors}
    )


def log_likelihood(sigma):
    """Restricted, up to a constant."""
    return -(len(Z) - 1) * np.log(sigma) - len(Z) * Z.var() / (2 * sigma**2)


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        (Exponential(), stats.expon(scale=0.5).logpdf),
        *(
            (d, d.logpdf)
            for d in [stats.gamma(3, scale=0.1), stats.halfcauchy(), stats.norm(2, 0.3)]
        ),
    ],
)
def test_the_fit_is_the_mode_on_the_log_scale(prior, log_density):
    best = optimize.minimize_scalar(
        lambda s: -log_likelihood(s) - log_density(s) - np.log(s),
        bounds=(0.1, 5),
        options={"xatol": 1e-9},
    )
    assert model_with(prior).fit().params["noise.sigma"] == pytest.approx(best.x, rel=2e-4)


@pytest.mark.parametrize(
    "prior",
    [stats.lognorm(0.4), stats.uniform(0.2, 0.7), stats.uniform(3, 1), stats.pareto(2, scale=2)],
)
def test_integration_matches_quadrature_and_keeps_to_the_support(prior):
    lower, upper = prior.support()
    mass, first, second = (
        integrate.quad(
            lambda s, k=k: s**k * np.exp(log_likelihood(s)) * prior.pdf(s), lower, min(upper, 60)
        )[0]
        for k in range(3)
    )
    sd = np.sqrt(second / mass - (first / mass) ** 2)
    found = model_with(prior).fit(integrate=True).parameter_table().loc["noise.sigma"]
    assert found.estimate == pytest.approx(first / mass, abs=0.01 * sd)
    assert found.sd == pytest.approx(sd, rel=0.03)
    for row in (found, model_with(prior).fit().parameter_table().loc["noise.sigma"]):
        assert lower <= row.lower < row.estimate < row.upper <= upper


def test_scipys_priors_equal_the_built_in_ones(coarse, stations):
    def fit(*priors):
        names = ["u.range", "u.sigma", "noise.sigma", "w"]
        return fs.Model(
            "z ~ w",
            stations,
            coords=("x", "y"),
            fields={"u": fs.Matern(coarse)},
            priors=dict(zip(names, priors, strict=True)),
        ).fit()

    found = fit(
        stats.invgamma(1, scale=0.3 * np.log(2)),
        stats.expon(scale=1 / np.log(10)),
        stats.lognorm(0.5, scale=np.exp(-1)),
        stats.norm(0.5, 0.1),
    )
    expected = fit(
        fs.PCRange(0.3, 0.5), fs.PCSigma(1, 0.1), fs.LogNormal(-1, 0.5), fs.Normal(0.5, 0.1)
    )
    pd.testing.assert_frame_equal(found.parameter_table(), expected.parameter_table(), rtol=1e-4)
    pd.testing.assert_frame_equal(found.coefficients, expected.coefficients, rtol=1e-4)


def test_a_prior_is_told_the_dimension_of_a_range(coarse, stations):
    class Watching(fs.LogNormal):
        def log_density(self, value, dim):
            seen.add((self.mean, dim))
            return super().log_density(value, dim)

    seen = set()
    priors = {"u.range": Watching(-1, 1), "u.sigma": Watching(0, 1)}
    fields = {"u": fs.Matern(coarse)}
    fs.Model("z ~ w", stations, coords=("x", "y"), fields=fields, priors=priors).fit()
    assert seen == {(-1, 2), (0, 1)}


def test_a_prior_that_is_zero_at_the_start_needs_its_support():
    with pytest.raises(fs.NumericalError, match="`support`"):
        model_with(Boxed()).fit()
    supported = Boxed()
    supported.support = (3, 4)
    expected = model_with(stats.uniform(3, 1)).fit().params
    assert model_with(supported).fit().params == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.gamma, "called with its arguments"),
        (fs.PCSigma, "called with its arguments"),
        (stats.poisson(3), "continuous distribution"),
        (stats.multivariate_normal([0, 0]), "in one dimension"),
        (stats.gamma([1, 2]), "single, valid numbers"),
        (stats.gamma(-1), "single, valid numbers"),
        (stats.uniform(-2, 1), "no value in common"),
        (lambda value: 0.0, "must be a prior"),
    ],
)
def test_what_is_no_prior_is_refused(prior, message):
    with pytest.raises(fs.InputError, match=message):
        model_with(prior)


def test_a_coefficients_prior_must_be_normal():
    with pytest.raises(fs.InputError, match="must be Normal"):
        model_with(fs.PCSigma(1, 0.5), one=stats.laplace())


def test_only_named_priors_can_be_saved(tmp_path):
    histogram = stats.rv_histogram(([1.0, 2.0], [0.0, 1.0, 2.0]), density=True)()
    for prior in (Exponential(), histogram):
        with pytest.raises(fs.InputError, match="cannot be saved"):
            model_with(prior).fit().save(tmp_path / "fit.femspde")


@pytest.mark.parametrize("width", [1e4, 1e9])
def test_the_width_of_a_wide_support_does_not_matter(width):
    best = optimize.minimize_scalar(lambda s: -log_likelihood(s) - np.log(s - 1.5), bounds=(1.5, 9))
    found = model_with(stats.uniform(1.5, width)).fit().params["noise.sigma"]
    assert found == pytest.approx(best.x, rel=1e-3)

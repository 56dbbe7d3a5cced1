"""Families that users write, against the built-in ones that they repeat."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import femspde as fs
from tests import dense


class Normal(fs.Family):
    """Declares nothing but its density. `variance_of` turns its one parameter into a variance."""

    def __init__(self, variance_of=lambda theta: theta**2, parameter=None):
        super().__init__({"theta": parameter or fs.Parameter(1.0)})
        self.variance_of = variance_of

    def log_density(self, y, eta, params):
        variance = self.variance_of(params["theta"])
        return -((y - eta) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def derivatives(self, y, eta, params):
        variance = self.variance_of(params["theta"])
        return (y - eta) / variance, -1 / variance, 0.0


class Predicting(Normal):
    def inverse_link(self, eta):
        return eta

    def variance(self, eta, params):
        return self.variance_of(params["theta"])

    def sample(self, eta, params, rng):
        return rng.normal(eta, np.sqrt(self.variance(eta, params)))


class PoissonDensity:
    def log_density(self, y, eta, params):
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def derivatives(self, y, eta, params):
        return y - np.exp(eta), -np.exp(eta), -np.exp(eta)


@pytest.fixture
def survey(rng):
    table = pd.DataFrame(rng.random((300, 3)), columns=["x", "y", "w"])
    signal = np.sin(7 * table.x) * np.cos(6 * table.y)
    return table.assign(z=table.w + signal + rng.normal(0, 0.3, 300))


def model_of(table, family, mesh, **options):
    fields = {"u": fs.Matern(mesh, range=0.4)}
    return fs.Model("z ~ w", table, coords=("x", "y"), fields=fields, family=family, **options)


def fit(model):
    return model.fit(fixed=["u.range"])


SQUARES = {
    "analytic": lambda s: s**2,
    "abs": lambda s: np.abs(s) ** 2,
    "half of it lost": lambda s: s * np.real(s),
    "math": lambda s: math.pow(s, 2),
    "cast": lambda s: np.asarray(s * np.ones(1)).astype(float)[0] ** 2,
    "comparison": lambda s: max(s, 1e-30) ** 2,
    "polygamma": lambda s: s**2 * (special.polygamma(1, s) - special.polygamma(1, s + 1)) * s**2,
    "dropped branch": lambda s: np.where(s > 0, s**2, np.log(-s * np.ones(()))),
}


@pytest.mark.parametrize("name", SQUARES)
def test_the_gradient_is_right_whatever_the_functions(survey, coarse, name):
    params = {"u.sigma": 0.7}
    value, gradient = model_of(survey, Normal(SQUARES[name]), coarse).log_likelihood_and_gradient(
        params | {"noise.theta": 0.4}
    )
    expected = model_of(survey, fs.Gaussian(0.4), coarse).log_likelihood_and_gradient(params)
    assert value == pytest.approx(expected[0], abs=1e-8)
    assert list(gradient.values()) == pytest.approx(list(expected[1].values()), rel=1e-7)


def test_a_branch_that_the_search_reaches_later_is_checked_too(survey, coarse):
    family = Normal(lambda s: s**2 if s.real > 0.9 else abs(s) ** 2)
    found = fit(model_of(survey, family, coarse)).params["noise.theta"]
    expected = fit(model_of(survey, fs.Gaussian(), coarse)).params["noise.sigma"]
    assert found == pytest.approx(expected, rel=1e-3)


PARAMETRISATIONS = {
    "sd": (lambda s: s**2, fs.Parameter(1.0)),
    "sd with a unit": (lambda s: s**2, fs.Parameter(1.0, unit="response")),
    "precision": (lambda tau: 1 / tau, fs.Parameter()),
    "log sd": (lambda s: np.exp(2 * s), fs.Parameter(0.0, lower=-np.inf)),
}


@pytest.mark.parametrize("name", PARAMETRISATIONS)
@pytest.mark.parametrize(("level", "unit"), [(5e4, 1), (5e4, 2e4), (-3e7, 1e6), (0, 1e-6)])
def test_a_normal_family_works_in_any_unit(survey, coarse, name, level, unit):
    table = survey.assign(z=level + unit * survey.z)
    family = Normal(*PARAMETRISATIONS[name])
    found = fit(model_of(table, family, coarse))
    expected = fit(model_of(table, fs.Gaussian(), coarse))
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    sd = np.sqrt(family.variance_of(found.params["noise.theta"]))
    assert sd == pytest.approx(expected.params["noise.sigma"], rel=1e-3)
    np.testing.assert_allclose(found.predict(table), expected.predict(table), atol=2e-3 * unit)


def test_scores_and_exceedances_follow_the_scale_of_the_response(survey, coarse):
    table = survey.assign(z=5e4 + 1e3 * survey.z)
    found = model_of(table, Predicting(), coarse).condition({"u.sigma": 700, "noise.theta": 400})
    expected = model_of(table, fs.Gaussian(400), coarse).condition({"u.sigma": 700})
    np.testing.assert_allclose(found.loo().log_score, expected.loo().log_score, rtol=1e-6)
    np.testing.assert_allclose(
        found.exceedance(table, 50_500, kind="response"),
        expected.exceedance(table, 50_500),
        atol=1e-8,
    )
    assert found.criteria().to_dict() == pytest.approx(expected.criteria().to_dict(), rel=1e-6)


@pytest.mark.parametrize("rate", [3, 2000])
@pytest.mark.parametrize("parent", [fs.Gaussian, fs.StudentT, fs.Binomial, fs.Tweedie])
def test_overriding_the_density_drops_the_parents_short_cuts(survey, coarse, rng, parent, rate):
    class Counts(PoissonDensity, parent):
        def check(self, y, columns):
            return {}

        start_predictor = fs.Family.start_predictor

    table = survey.assign(z=rng.poisson(rate * np.exp(survey.z / 3)))
    found, expected = (
        model_of(table, family, coarse).log_likelihood({"u.sigma": 0.5})
        for family in (Counts(), fs.Poisson())
    )
    assert found == pytest.approx(expected, abs=1e-6)


def test_an_override_may_build_on_its_parent(survey, coarse, rng):
    class Twice(fs.Poisson):
        def log_density(self, y, eta, params):
            return 2 * super().log_density(y, eta, params)

        def derivatives(self, y, eta, params):
            return [2 * d for d in super().derivatives(y, eta, params)]

    table = survey.assign(z=rng.poisson(np.exp(survey.z)))
    found = model_of(table, Twice(), coarse).log_likelihood({"u.sigma": 0.5})
    doubled = model_of(pd.concat([table, table]), fs.Poisson(), coarse)
    assert found == pytest.approx(doubled.log_likelihood({"u.sigma": 0.5}), abs=1e-7)


def test_a_variance_that_differs_by_row_is_not_taken_for_constant(survey, coarse):
    class Weighted(fs.Gaussian):
        def variance(self, eta, params):
            return (params["sigma"] * (1 + survey.w.to_numpy())) ** 2

    found = model_of(survey, Weighted(1.0), coarse)
    expected = model_of(survey.assign(sd=1 + survey.w), fs.Gaussian(sd="sd"), coarse)
    params = {"u.sigma": 0.5}
    assert found.log_likelihood(params) == pytest.approx(expected.log_likelihood(params), abs=1e-8)
    dense.check_gradient(found, params)


def test_a_quadratic_family_with_another_link_is_solved_at_once_but_not_predicted_as_normal(
    survey, coarse
):
    class LogNormal(fs.Gaussian):
        quadratic = True

        def log_density(self, y, eta, params):
            return super().log_density(np.log(y), eta, params) - np.log(y)

        def derivatives(self, y, eta, params):
            precision = params["sigma"] ** -2
            return (np.log(y) - eta) * precision, -precision, 0.0

        def inverse_link(self, eta):
            return np.exp(eta)

        def sample(self, eta, params, rng):
            return rng.lognormal(eta, params["sigma"])

    params = {"u.sigma": 0.7, "noise.sigma": 0.4}
    found = model_of(survey.assign(z=np.exp(survey.z)), LogNormal(), coarse).condition(params)
    logs = model_of(survey, fs.Gaussian(), coarse).condition(params)
    assert "Laplace" not in found.summary()
    assert found.log_likelihood == pytest.approx(logs.log_likelihood - survey.z.sum(), abs=1e-8)
    uppers = [p.predict(survey, kind="observation").upper for p in (found, logs)]
    assert np.mean(np.log(uppers[0]) - uppers[1]) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize(("order", "word"), [(0, "first"), (1, "second"), (2, "third")])
def test_a_wrong_derivative_is_named(survey, coarse, rng, order, word):
    class Slip(PoissonDensity, fs.Family):
        def derivatives(self, y, eta, params):
            right = super().derivatives(y, eta, params)
            return [d * (1.02 if k == order else 1) for k, d in enumerate(right)]

    with pytest.warns(fs.ConvergenceWarning, match=f"The {word} derivative from Slip"):
        model_of(survey.assign(z=rng.poisson(3, 300)), Slip(), coarse)


def test_a_parameter_that_the_search_cannot_reach_is_doubted(rng):
    class Scaled(fs.Gamma):
        def __init__(self):
            fs.Family.__init__(self, {"shape": fs.Parameter(1.0)})

    table = pd.DataFrame({"z": rng.gamma(1e5, 1, 200)})
    with pytest.warns(fs.ConvergenceWarning, match="noise.shape stopped at .* still rises"):
        fs.Model("z ~ 1", table, family=Scaled()).fit()


class Unchecked(fs.Family):
    def log_density(self, y, eta, params):
        return stats.expon.logpdf(y, scale=np.exp(eta))

    def derivatives(self, y, eta, params):
        return y * np.exp(-eta) - 1, -y * np.exp(-eta), y * np.exp(-eta)


class Checked(Unchecked):
    def check(self, y, columns):
        return {"The time is negative": y < 0}


class TwoDerivatives(Normal):
    def derivatives(self, y, eta, params):
        return super().derivatives(y, eta, params)[:2]


class NoInit(Unchecked):
    def __init__(self):
        pass


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Checked(), r"The time is negative in 1 row \(b\)"),
        (Unchecked(), r"Unchecked.log_density\(\) is not finite.* 1 row \(b\)"),
        (TwoDerivatives(), "first three derivatives"),
        (NoInit(), r"must call super\(\).__init__"),
    ],
)
def test_faults_are_explained(family, message):
    table = pd.DataFrame({"z": [1.0, -2.0, 3.0, 4.0]}, list("abcd"))
    with pytest.raises(fs.InputError, match=message):
        fs.Model("z ~ 1", table, family=family)


class Tobit(fs.Family):
    """max(η + noise, 0)."""

    def __init__(self, parameter):
        super().__init__({"sigma": parameter})

    def log_density(self, y, eta, params):
        sigma = params["sigma"]
        return np.where(y > 0, stats.norm.logpdf(y, eta, sigma), special.log_ndtr(-eta / sigma))

    def derivatives(self, y, eta, params):
        sigma = params["sigma"]
        z = -eta / sigma
        mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        bend = mills * (z + mills)
        third = (mills - bend * (z + 2 * mills)) / sigma**3
        censored = [-mills / sigma, -bend / sigma**2, third]
        seen = [(y - eta) / sigma**2, -(sigma**-2), 0.0]
        return [np.where(y > 0, a, b) for a, b in zip(seen, censored, strict=True)]


class LinkedTobit(Tobit):
    def inverse_link(self, eta):
        return np.maximum(eta, 0)


@pytest.mark.parametrize("kind", [Tobit, LinkedTobit])
@pytest.mark.parametrize("parameter", [fs.Parameter(unit="response"), fs.Parameter(1.0)])
def test_a_mostly_censored_family_works_in_any_unit(survey, coarse, kind, parameter):
    censored = np.maximum(survey.z - 0.7, 0)
    assert np.mean(censored == 0) > 0.5
    found = [
        fit(model_of(survey.assign(z=unit * censored), kind(parameter), coarse)).params[
            "noise.sigma"
        ]
        / unit
        for unit in (1e-4, 1, 1e4)
    ]
    assert found == pytest.approx([found[1]] * 3, rel=2e-3)


def test_the_search_follows_a_start_that_is_far_from_the_familys_own(rng):
    table = pd.DataFrame({"z": rng.negative_binomial(20, 0.2, 400)})
    model = fs.Model("z ~ 1", table, family=fs.NegativeBinomial(1e-4))
    expected = fs.Model("z ~ 1", table, family=fs.NegativeBinomial()).fit().params
    assert model.fit(start={"noise.size": 5}).params == pytest.approx(expected, rel=1e-3)

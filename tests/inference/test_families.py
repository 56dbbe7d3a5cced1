import copy
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special, stats

import femspde as fs
from tests import dense


def tweedie_logpdf(y, mu, dispersion, power):
    """Straight from the definition: a Poisson number of Gamma variables."""
    rate = mu ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mu ** (power - 1)
    n = np.arange(1, 400)[:, None]
    terms = stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(
        np.where(y > 0, y, 1), n * (2 - power) / (power - 1), scale=scale
    )
    return np.where(y > 0, special.logsumexp(terms, axis=0), -rate)


# Each family, and its log density at (y, η, a column of whole numbers) from an outside source.
FAMILIES = {
    "poisson": (fs.Poisson(exposure="n"), lambda y, e, n: stats.poisson.logpmf(y, n * np.exp(e))),
    "negative_binomial": (
        fs.NegativeBinomial(2.5, exposure="n"),
        lambda y, e, n: stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + n * np.exp(e))),
    ),
    "binomial": (
        fs.Binomial(trials="n"),
        lambda y, e, n: stats.binom.logpmf(y, n, special.expit(e)),
    ),
    "bernoulli": (fs.Bernoulli(), lambda y, e, n: stats.bernoulli.logpmf(y, special.expit(e))),
    "gamma": (fs.Gamma(3.0), lambda y, e, n: stats.gamma.logpdf(y, 3, scale=np.exp(e) / 3)),
    "tweedie": (fs.Tweedie(1.3, power=1.4), lambda y, e, n: tweedie_logpdf(y, np.exp(e), 1.3, 1.4)),
    "probit": (
        fs.Binomial(trials="n", link="probit"),
        lambda y, e, n: stats.binom.logpmf(y, n, stats.norm.cdf(e)),
    ),
    "cloglog": (
        fs.Bernoulli(link="cloglog"),
        lambda y, e, n: np.where(y, np.log(-np.expm1(-np.exp(e))), -np.exp(e)),
    ),
    "tweedie_effort": (
        fs.Tweedie(1.3, power=1.4, exposure="n"),
        lambda y, e, n: tweedie_logpdf(np.asarray(y), np.asarray(n) * np.exp(e), 1.3, 1.4),
    ),
    "beta": (
        fs.Beta(12.0),
        lambda y, e, n: stats.beta.logpdf(y, 12 * special.expit(e), 12 * special.expit(-e)),
    ),
    "log_gaussian": (
        fs.LogGaussian(0.4),
        lambda y, e, n: stats.lognorm.logpdf(y, 0.4, 0, np.exp(e)),
    ),
    "weibull": (fs.Weibull(1.7), lambda y, e, n: stats.weibull_min.logpdf(y, 1.7, 0, np.exp(e))),
    "inflated": (
        fs.ZeroInflated(fs.Poisson(exposure="n"), zero_probability=0.25),
        lambda y, e, n: np.log(0.25 * (y == 0) + 0.75 * stats.poisson.pmf(y, n * np.exp(e))),
    ),
    "student": (fs.StudentT(0.6, df=5), lambda y, e, n: stats.t.logpdf(y, 5, e, 0.6)),
}


def own_params(family, table):
    columns = {
        k: table[c].to_numpy(float) if isinstance(c, str) else np.full(len(table), float(c))
        for k, c in family.columns.items()
    }
    return {name: p.value for name, p in family.parameters.items()} | columns


def observe(table, family, eta, rng):
    table = table.assign(n=rng.integers(1, 6, len(table)))
    return table.assign(z=family.sample(np.asarray(eta), own_params(family, table), rng))


@pytest.fixture(scope="module")
def tiny():
    return fs.grid_mesh([0, 0.3, 0.6, 1], [0, 0.4, 0.7, 1], margin=0)


def model_of(table, fields, family, formula="z ~ w", **options):
    return fs.Model(formula, table, coords=("x", "y"), fields=fields, family=family, **options)


@pytest.mark.parametrize(
    ("backend", "name"),
    [
        *(("cvxopt", name) for name in FAMILIES),
        *product(["scikit-sparse", "superlu"], ["poisson", "student"]),
    ],
    indirect=["backend"],
)
def test_laplace_likelihood_matches_a_dense_one(backend, tiny, stations, rng, name):
    family, logpdf = FAMILIES[name]
    table = observe(stations, family, 0.5 * stations.w + np.sin(4 * stations.x), rng)
    field = fs.Matern(tiny, range=0.6, sigma=0.8)
    model = model_of(table, {"u": field}, family)
    z, n = table.z.to_numpy(), table.n.to_numpy()
    dense.check_laplace(model, table, field, lambda eta: logpdf(z, eta, n))


@pytest.mark.parametrize("name", ["poisson", "tweedie"])
def test_space_time_fields_and_constraints_on_both_solvers(tiny, stations, rng, name):
    family = FAMILIES[name][0]
    table = observe(stations, family, stations.w, rng)
    fields = {
        "u": fs.Term(
            fs.DEMF(tiny, range(6), range_space=0.7, range_time=6, sigma=1), sum_to_zero=True
        ),
        "f": fs.RandomWalk("w", knots=6, sigma=0.5),
    }
    general, banded = (
        model_of(table, fields, family, "z ~ 1", time="t", solver=s) for s in ("sparse", "banded")
    )
    assert banded.log_likelihood() == pytest.approx(general.log_likelihood(), abs=1e-8)
    dense.check_gradient(banded, tolerance=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_fits_recover_parameters_and_predict_calibrated(name, tiny, rng):
    family, mesh = FAMILIES[name][0], fs.grid_mesh(*[np.linspace(0, 1, 21)] * 2)
    table = pd.DataFrame(rng.random((3500, 3)), columns=["x", "y", "w"])
    field = (
        mesh.projector(table[["x", "y"]])
        @ fs.Matern(mesh, range=0.18, sigma=0.9).sample(rng=rng)[0]
    )
    table = observe(table, family, table.w - 0.3 + field, rng)
    unset = copy.copy(family)
    unset.parameters = {k: replace(p, value=None) for k, p in family.parameters.items()}
    posterior = model_of(table[:3000], {"u": fs.Matern(mesh)}, unset).fit()
    truth = {"u.range": 0.18, "u.sigma": 0.9} | {
        f"noise.{k}": p.value for k, p in family.parameters.items()
    }
    dense.check_recovery(posterior, truth)
    assert stats.kstest(posterior.score(table[3000:]).pit, "uniform").pvalue > 0.005

    # Draws must agree with the scores on any mesh, and a small one makes many of them cheap.
    small = model_of(table[:100], {"u": fs.Matern(tiny, range=0.6, sigma=0.9)}, family).condition()
    scores = small.score(table[3000:3020])
    draws = small.sample(table[3000:3020], 40_000, rng=1, kind="observation")
    np.testing.assert_allclose(draws.mean(axis=0), scores["mean"], rtol=0.05, atol=0.03)
    np.testing.assert_allclose(draws.std(axis=0), scores.sd, rtol=0.1)
    plain = (
        np.abs(draws - scores.observed.to_numpy()).mean(axis=0)
        - np.abs(draws - draws[::-1]).mean(axis=0) / 2
    )
    np.testing.assert_allclose(plain, scores.crps, rtol=0.15, atol=0.02)


def test_poisson_posterior_against_a_long_chain(rng):
    mesh = fs.interval_mesh(np.linspace(0, 1, 7))
    field, x = fs.Matern(mesh, range=0.6, sigma=0.7), np.linspace(0, 1, 30)
    table = pd.DataFrame({"x": x, "z": rng.poisson(np.exp(1 + np.sin(5 * x)))})
    design = np.c_[mesh.projector(x).toarray(), np.ones(30)]
    prior = np.pad(field.precision().toarray(), (0, 1))

    def log_posterior(states):
        eta = states @ design.T
        return (eta * table.z.to_numpy() - np.exp(eta)).sum(axis=1) - np.sum(
            states @ prior * states, axis=1
        ) / 2

    states, kept = np.zeros((400, 8)), []
    root = np.linalg.cholesky(np.linalg.inv(prior + design.T * (table.z.to_numpy() + 0.5) @ design))
    for step in range(3000):
        proposed = states + 0.8 * rng.normal(size=states.shape) @ root.T
        accepted = np.log(rng.random(400)) < log_posterior(proposed) - log_posterior(states)
        states = np.where(accepted[:, None], proposed, states)
        kept += [states @ design.T] * (step >= 500 and step % 10 == 0)
    chain = np.concatenate(kept)
    model = fs.Model("z ~ 1", table, coords="x", fields={"u": field}, family=fs.Poisson())
    for corrected, allowed in ((False, 0.2), (True, 0.025)):
        posterior = model.condition(correct_mean=corrected)
        latent = posterior.predict(table)
        assert np.max(np.abs(latent["mean"] - chain.mean(axis=0)) / latent.sd) < allowed
        np.testing.assert_allclose(latent.sd, chain.std(axis=0), rtol=0.03)
    np.testing.assert_allclose(
        posterior.predict(table, kind="response")["mean"], np.exp(chain).mean(axis=0), rtol=0.01
    )


@pytest.mark.parametrize(("dispersion", "power"), [(0.01, 1.5), (12, 1.6), (1, 1.05), (0.5, 1.97)])
def test_the_tweedie_series_holds_far_from_its_middle(dispersion, power):
    y = np.array([0, 0.01, 0.7, 1.5])
    found = fs.Tweedie().log_density(y, np.zeros(4), {"dispersion": dispersion, "power": power})
    np.testing.assert_allclose(found, tweedie_logpdf(y, 1.0, dispersion, power), rtol=1e-9)


def test_an_offset_is_an_exposure(tiny, stations, rng):
    table = observe(stations, fs.Poisson(exposure="n"), stations.w, rng).assign(
        log_n=lambda t: np.log(t.n)
    )
    fields = {"u": fs.Matern(tiny, range=0.5, sigma=1)}
    expected = model_of(table, fields, fs.Poisson(exposure="n")).log_likelihood()
    assert model_of(table, fields, fs.Poisson(), offset="log_n").log_likelihood() == pytest.approx(
        expected, abs=1e-8
    )


def test_huge_counts_converge_from_the_default_start(fine, stations, rng):
    # A smooth surface would leave the range undetermined, so this one is drawn from the model.
    field = fs.Matern(fine, range=0.3, sigma=3).sample(rng=rng)[0]
    eta = 11 + fine.projector(stations[["x", "y"]]) @ field
    posterior = model_of(
        stations.assign(z=rng.poisson(np.exp(eta))), {"u": fs.Matern(fine)}, fs.Poisson()
    ).fit()
    errors = np.exp(-eta / 2)  # the standard error of the logarithm of a Poisson count
    np.testing.assert_allclose((posterior.predict(stations)["mean"] - eta) / errors, 0, atol=4.5)


def test_a_users_own_family(tiny, stations, rng):
    class Exponential(fs.Family):
        def log_density(self, y, eta, params):
            return -eta - y * np.exp(-eta)

        def derivatives(self, y, eta, params):
            return y * np.exp(-eta) - 1, -y * np.exp(-eta), y * np.exp(-eta)

    table = observe(stations, fs.Gamma(1.0), 2 * np.sin(4 * stations.x), rng)
    fields = {"u": fs.Matern(tiny)}
    expected = model_of(table, fields, fs.Gamma(1.0)).fit(fixed=["noise.shape"]).params
    assert model_of(table, fields, Exponential()).fit().params | {
        "noise.shape": 1
    } == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "response", "message"),
    [
        (fs.Poisson(), lambda t: np.where(t.index == 4, -1, 2), r"negative in 1 row \(4\)"),
        (fs.NegativeBinomial(), lambda t: t.x, "not a whole number"),
        (fs.Binomial(trials=3), lambda t: t.index % 5, "more successes than trials"),
        (fs.Bernoulli(), lambda t: t.index % 3, "more successes than trials"),
        (fs.Gamma(), lambda t: t.index, "not positive"),
        (fs.Poisson(exposure="w"), lambda t: t.index, "exposure is not positive"),
        (fs.Poisson(), lambda t: 0, "zero in every row"),
        (fs.Tweedie(), lambda t: 0, "zero in every row"),
        (fs.Bernoulli(), lambda t: 1, "a success in every row"),
        (fs.Bernoulli(), lambda t: t.w > 0.2, "Complete separation.*'w'"),
        (
            fs.Poisson(),
            lambda t: (t.g != "c") * (1 + t.index % 3),
            r"Complete separation: 'g\[T.c\]'",
        ),
    ],
)
def test_impossible_data(tiny, stations, family, response, message):
    with pytest.raises(fs.InputError, match=message):
        model_of(stations.assign(z=response), {"u": fs.Matern(tiny)}, family, "z ~ w + g").fit()


def test_a_prior_cures_separation_by_a_covariate_and_one_by_the_field_warns(tiny, fine, stations):
    table, priors = stations.assign(z=stations.w > 0), {"w": fs.Normal(0, 2)}
    assert (
        2
        < model_of(table, {"u": fs.Matern(tiny)}, fs.Bernoulli(), priors=priors)
        .fit()
        .coefficients["mean"]["w"]
        < 8
    )
    with pytest.warns(fs.ConvergenceWarning, match="separat"):
        model_of(
            stations.assign(z=stations.x > 0.5), {"u": fs.Matern(fine)}, fs.Bernoulli(), "z ~ 1"
        ).fit()


def test_a_cox_process_recovers_its_intensity(rng):
    window = shapely.box(0, 0, 1, 1).difference(shapely.box(0.63, 0.57, 2, 2))
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 31)] * 2)
    field = fs.Matern(mesh, range=0.18, sigma=0.7).sample(rng=rng)[0]
    points = rng.random((rng.poisson(np.exp(11.5)), 2))
    eta = 7 + 1.5 * points[:, 0] + mesh.projector(points) @ field
    kept = (rng.random(len(points)) < np.exp(eta - 11.5)) & shapely.contains_xy(window, *points.T)
    events = pd.DataFrame(points[kept], columns=["x", "y"])
    options = {"window": window, "coords": ("x", "y"), "fields": {"u": fs.Matern(mesh)}}
    posterior = fs.cox_process(
        "~ east", events, covariates=lambda at: {"east": at.x}, **options
    ).fit()
    dense.check_recovery(posterior, {"u.range": 0.18, "u.sigma": 0.7})
    assert (
        np.corrcoef(posterior.predict(events.assign(east=events.x))["mean"], eta[kept])[0, 1] > 0.85
    )

    plain = fs.cox_process(
        "~ 1", events, window=window, coords=("x", "y"), fields={}, mesh=mesh
    ).condition()
    assert np.exp(plain.coefficients["mean"].item()) == pytest.approx(len(events) / window.area)
    with pytest.raises(fs.InputError, match="outside the window"):
        fs.cox_process("~ 1", events.assign(x=0.9), **options)
    with pytest.raises(fs.InputError, match="point pattern"):
        posterior.loo()


def test_a_cox_process_on_the_sphere_and_in_time(rng):
    mesh, window = fs.sphere_mesh(max_edge=0.4, radius=1), shapely.box(-60, 0, 60, 30)
    events = pd.DataFrame(
        rng.uniform([-60, 0, 1], [60, 30, 3.5], (300, 3)), columns=["lon", "lat", "t"]
    )
    fields = {"u": fs.DEMF(mesh, range(5), order="A", range_space=1, range_time=5, sigma=1e-4)}
    model = fs.cox_process(
        "~ 1", events, window=window, coords=("lon", "lat"), time="t", span=(1, 3.5), fields=fields
    )
    assert np.exp(model.condition().coefficients["mean"].item()) == pytest.approx(
        300 / (np.pi / 3 * 2.5), rel=1e-3
    )

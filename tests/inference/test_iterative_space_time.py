"""The iterative solver in space-time, against the exact ones."""

import pickle

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from femspde.fields import _demf_factors
from tests import dense

pytestmark = pytest.mark.xdist_group("iterative")  # so that one worker compiles its kernels
DAYS = np.arange(24.0)


@pytest.fixture(scope="module")
def mesh():
    return fs.grid_mesh(*[np.linspace(-0.3, 1.3, 11)] * 2, margin=0)


def weather(mesh, order, rng, stations=70, missing=0.05):
    """A moving field, a level and a season that vary in space, and station effects."""
    sites = rng.random((stations, 2))
    at_sites = mesh.projector(sites)
    moving = fs.DEMF(mesh, DAYS, order=order, range_space=0.8, range_time=40, sigma=1.5)
    moving = moving.with_params(range_time=8) if order in "AC" else moving
    level, season = fs.Matern(mesh, range=0.9, sigma=1).sample(2, rng=rng) @ at_sites.T
    table = pd.DataFrame(np.tile(sites, (len(DAYS), 1)), columns=["x", "y"])
    table["t"] = np.repeat(DAYS, stations)
    table["station"] = np.tile(np.arange(stations), len(DAYS))
    table["cos"] = np.cos(table.t / 4)
    table["w"] = rng.normal(size=len(table))
    table["sd"] = rng.uniform(0.1, 0.5, len(table))
    lasting = level + rng.normal(0, 0.4, stations) + np.outer(np.cos(DAYS / 4), season)
    signal = moving.sample(rng=rng)[0] @ at_sites.T + lasting
    table["z"] = 3 + table.w + signal.ravel() + rng.normal(0, 0.5, len(table))
    fields = {
        "u": moving,
        "v": fs.Matern(mesh, range=0.9, sigma=1),
        "season": fs.Term(fs.Matern(mesh), by="cos", share="v"),
        "s": fs.IID("station", sigma=0.4),
    }
    return table[rng.random(len(table)) > missing], fields


def model_of(table, fields, solver, formula="z ~ w", family=None):
    where = {"coords": ("x", "y"), "time": "t"}
    family = family or fs.Gaussian(0.5)
    return fs.Model(formula, table, fields=fields, family=family, solver=solver, **where)


def standardised(model, exact, method="reml"):
    """The errors of the likelihood and the gradient, over those that are stated."""
    (value, gradient), truth = model.log_likelihood_and_gradient(method=method), exact
    pairs = [(value, truth[0]), *((gradient[name], truth[1][name]) for name in gradient)]
    return np.array([(found - right) / max(found.error, 1e-5) for found, right in pairs])


@pytest.mark.parametrize("order", "BC")  # non-separable and rough; separable and smooth
def test_a_fit_is_within_its_stated_errors_of_the_exact_one(mesh, rng, order):
    table, fields = weather(mesh, order, rng)
    found, exact = (model_of(table, fields, s).fit() for s in (fs.Iterative(), "auto"))
    assert found.convergence.converged
    ours, theirs = found.parameter_table(), exact.parameter_table()
    errors = (ours.estimate - theirs.estimate).abs()
    assert (errors < 0.3 * theirs.sd).all()
    assert (errors < 4.5 * ours.mc_error).all()
    assert (ours.mc_error < 0.12 * ours.sd).all()
    # The average information nears the observed one only where the data say much.
    well_known = ["u.range_space", "s.sigma", "noise.sigma"]
    np.testing.assert_allclose(ours.sd[well_known], theirs.sd[well_known], rtol=0.3)
    assert abs(found.log_likelihood - exact.log_likelihood) < 4.5 * found.log_likelihood.error + 0.1
    assert "Monte Carlo" in found.summary()


@pytest.mark.parametrize("case", ["plain", "own sds", "estimated prior", "ml", "no lasting term"])
def test_the_stated_errors_are_honest(mesh, rng, case, monkeypatch):
    table, fields = weather(mesh, "B", rng, stations=40, missing=0.15)
    options = {"family": fs.Gaussian(0.4, sd="sd")} if case == "own sds" else {}
    if case == "no lasting term":
        fields, options = {"u": fields["u"]}, {"formula": "z ~ 0"}
    method = "ml" if case == "ml" else "reml"
    exact = model_of(table, fields, "auto", **options).log_likelihood_and_gradient(method=method)
    if case == "estimated prior":
        monkeypatch.setattr(_demf_factors, "DENSE_MODES_UP_TO", 10)
    solvers = (fs.Iterative(rng=int(seed), probes=16) for seed in rng.integers(10**6, size=12))
    errors = np.array(
        [standardised(model_of(table, fields, s, **options), exact, method) for s in solvers]
    )
    assert 0.55 < np.sqrt(np.mean(errors**2)) < 1.7
    assert np.abs(errors.mean(axis=0)).max() < 1.4  # no bias beyond 4.5 of its standard errors


def others(mesh, table):
    demf = {"range_space": 0.8, "range_time": 30, "sigma": 1.5}
    uneven = np.union1d(DAYS, [3.5, 3.8, 17.2])
    slow = fs.DEMF(fs.grid_mesh([0, 0.5, 1], [0, 0.5, 1], margin=0), DAYS, order="C", **demf)
    return {
        "autoregression": (table, fs.AR1("t", field=fs.Matern(mesh, range=0.8, sigma=1), rho=0.7)),
        "cyclic": (table, fs.DEMF(mesh, DAYS, order="D", period=24, **demf)),
        "empty knots": (table[~table.t.between(8, 12)], fs.DEMF(mesh, uneven, order="A", **demf)),
        "between knots": (table, fs.DEMF(mesh, np.linspace(0, 23, 10), order="C", **demf)),
        "two fields": (table, {"u": fs.DEMF(mesh, DAYS, order="B", **demf), "slow": slow}),
        "constrained": (
            table,
            {
                "u": fs.DEMF(mesh, DAYS, order="A", **demf),
                "f": fs.RandomWalk("sd", knots=6, sigma=1),
            },
        ),
    }


@pytest.mark.parametrize(
    "kind",
    ["autoregression", "cyclic", "empty knots", "between knots", "two fields", "constrained"],
)
def test_other_models_and_forecasts(mesh, rng, kind):
    table, fields = others(mesh, weather(mesh, "A", rng, stations=40)[0])[kind]
    ours, exact = (model_of(table, fields, s) for s in (fs.Iterative(64, 1e-9), "auto"))
    assert np.abs(standardised(ours, exact.log_likelihood_and_gradient())).max() < 5
    new = table[:60].assign(x=rng.random(60), t=rng.choice([*DAYS[:5], 25, 27], 60))
    found, expected = (model.condition().predict(new) for model in (ours, exact))
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-5)
    assert ((found.sd - expected.sd).abs() < 5 * expected.sd * found.sd_error / found.sd).all()


def test_draws_have_the_exact_covariance(coarse, rng):
    table, _ = weather(coarse, "A", rng, stations=12, missing=0.3)
    table = table[table.t < 6]
    field = fs.DEMF(coarse, DAYS[:6], order="B", range_space=0.8, range_time=40, sigma=1.5)
    targets = table[:10].assign(x=rng.random(10), t=rng.uniform(0, 5, 10))
    both = pd.concat([table, targets])
    covariance = dense.by_precision(field, both[["x", "y", "t"]])
    truth = dense.Kriging(covariance, np.c_[np.ones(len(both)), both.w], table.z.to_numpy(), 0.25)
    draws = model_of(table, field, fs.Iterative()).condition().sample(targets, 2000, rng=0)
    dense.check_draws(draws, truth.covariance, truth.mean)


def test_results_repeat_for_a_seed_and_survive_saving(mesh, rng, tmp_path):
    table, fields = weather(mesh, "A", rng, stations=30)
    fits = [
        model_of(table, {"u": fields["u"]}, fs.Iterative(8, rng=s, probes=8)).fit()
        for s in (1, 1, 2)
    ]
    assert fits[0].params == fits[1].params != fits[2].params
    fits[0].save(tmp_path / "fit")
    opened = fs.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(opened.parameter_table(), fits[0].parameter_table())
    pd.testing.assert_frame_equal(opened.predict(table[:5]), fits[0].predict(table[:5]), atol=1e-4)
    value = pickle.loads(pickle.dumps(opened.log_likelihood))
    assert value == pytest.approx(fits[0].log_likelihood, abs=1e-6)
    assert repr(value).endswith(f"± {fits[0].log_likelihood.error:.2g}")


def test_long_gaps_are_named_quickly_and_kriging_goes_on(mesh, rng, caplog):
    table, fields = weather(mesh, "A", rng, stations=60)
    first = rng.uniform(-6, 22, 60)[table.station]
    table = table[table.t.between(first, first + 7)]
    options = {"family": fs.Gaussian(0.01)}
    ours, exact = (model_of(table, fields["u"], s, **options) for s in (fs.Iterative(4), "auto"))
    with pytest.raises(fs.NumericalError, match="long gaps.*solver='stations'"):
        ours.log_likelihood()
    with pytest.warns(fs.ConvergenceWarning, match="solver='stations'.*goes on by multigrid"):
        found = ours.condition().predict(table[:5])
    np.testing.assert_allclose(
        found["mean"], exact.condition().predict(table[:5])["mean"], atol=1e-4
    )


def test_what_it_cannot_do_is_explained(mesh, rng):
    table, fields = weather(mesh, "A", rng, stations=10)
    counts = table.assign(z=rng.poisson(3, len(table)))
    with pytest.raises(fs.InputError, match="needs Gaussian noise"):
        model_of(counts, fields, fs.Iterative(), family=fs.Poisson()).fit()
    with pytest.raises(fs.InputError, match="integrate=True needs an exact solver"):
        model_of(table, fields, fs.Iterative()).fit(integrate=True)
    parts = {name: model_of(table, fields["u"], "auto") for name in "ab"}
    with pytest.raises(fs.InputError, match=r"cannot estimate b\.field\.scale"):
        fs.JointModel(parts, solver=fs.Iterative()).fit()
    with pytest.raises(fs.InputError, match="probes"):
        fs.Iterative(probes=1)

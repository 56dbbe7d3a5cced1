"""Searches that could end at no maximum, parameters at their limits, and skewed posteriors."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import femspde as fs
from femspde.inference._fitting import ScatteredPoints
from femspde.inference._fitting.integration import composite_points
from femspde.inference._fitting.optimise import Bounds, maximise
from femspde.inference._fitting.scattered import scatter

XY = ("x", "y")


def test_a_convex_dip_is_not_taken_for_rounding():
    def evaluate(position):
        (z,) = position
        return SimpleNamespace(
            position=position,
            value=50 * z**2 - 25 * z**4,
            gradient=np.array([100 * z - 100 * z**3]),
            curvature=lambda: np.array([[30.0]]),
        )

    bounds = Bounds(np.array([-9.0]), np.array([9.0]))
    point, report = maximise(evaluate, evaluate(np.array([0.003])), bounds, 100)
    assert report.converged
    assert point.position == pytest.approx([1], abs=1e-3)


class Squared(fs.Family):
    """Normal noise of variance 0.01 + b², whose likelihood has no slope at b = 0."""

    identity_link = True

    def __init__(self):
        super().__init__({"b": fs.Parameter(0.0, lower=-np.inf)})

    def log_density(self, y, eta, params):
        variance = 0.01 + params["b"] ** 2
        return -((y - eta) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def derivatives(self, y, eta, params):
        precision = 1 / (0.01 + params["b"] ** 2)
        return (y - eta) * precision, -precision, 0.0


def test_a_start_at_a_minimum_is_left(stations):
    posterior = fs.Model("z ~ 1", stations, family=Squared()).fit()
    assert 0.01 + posterior.params["noise.b"] ** 2 == pytest.approx(stations.z.var(), rel=1e-3)


def test_a_start_on_a_plateau_is_left(stations):
    data = stations.assign(z=stations.z + 3 * (stations.g == "a"))
    model = fs.Model("z ~ w", data, fields={"g": fs.IID("g")})
    assert model.fit(start={"g.sigma": 1e-6}).params == pytest.approx(model.fit().params, rel=1e-2)


def test_a_collapsed_field_is_noted_and_has_no_intervals(coarse, stations, tmp_path):
    # Each station has +1 and −1, which leaves nothing for a field.
    data = pd.concat([stations.assign(z=1.0), stations.assign(z=-1.0)])
    field = fs.Matern(coarse, anisotropy=True)
    posterior = fs.Model("z ~ 1", data, coords=XY, fields={"u": field}).fit()
    (doubt,) = posterior.convergence.doubts
    assert "'u' collapsed" in doubt
    assert doubt in posterior.summary()
    sds = posterior.parameter_table().sd
    assert np.isinf(sds.drop("noise.sigma")).all()
    assert sds["noise.sigma"] == pytest.approx(1 / np.sqrt(2 * 119), rel=0.02)
    posterior.save(tmp_path / "fit.femspde")
    assert fs.load(tmp_path / "fit.femspde").summary() == posterior.summary()


def test_noise_at_its_floor_has_no_interval(tmp_path):
    data = pd.DataFrame({"g": np.arange(42) // 2 + np.r_[0, 99, [0] * 40]})
    data["z"] = np.sin(data.g)
    with pytest.warns(fs.ConvergenceWarning, match="noise.sigma stopped"):
        posterior = fs.Model("z ~ 1", data, fields={"g": fs.IID("g")}).fit()
    posterior.save(tmp_path / "fit.femspde")
    for found in (posterior, fs.load(tmp_path / "fit.femspde")):
        assert np.isinf(found.parameter_table().sd).tolist() == [False, True]


@pytest.mark.parametrize(
    ("family", "name"), [(fs.NegativeBinomial(), "noise.size"), (fs.StudentT(), "noise.df")]
)
def test_a_family_at_its_limit_is_noted(family, name):
    posterior = fs.Model("z ~ 1", {"z": np.arange(90) % 3 + 4}, family=family).fit()
    (doubt,) = posterior.convergence.doubts
    assert doubt.startswith(f"{name} rose")
    assert posterior.parameter_table().upper[name] == np.inf


def test_an_ordinary_fit_has_no_doubts(stations):
    data = stations.assign(z=stations.z + 3 * (stations.g == "a"))
    assert fs.Model("z ~ w", data, fields={"g": fs.IID("g")}).fit().convergence.doubts == ()


def test_scattered_points_follow_long_tails():
    """Logs of Gamma variables, whose moments are known."""
    shapes = np.array([1.0, 1.5, 3.0, 30.0])

    def drops_at(points):
        logs = points / np.sqrt(shapes)
        return (logs - np.expm1(logs)) @ shapes

    first = composite_points(4)
    found = scatter(first, drops_at(first), drops_at)
    points = ScatteredPoints(np.log(shapes), np.diag(shapes**-0.5), *found[:3])
    assert len(points.mixture()[1]) <= len(first)
    sds = np.sqrt(special.polygamma(1, shapes))
    for positions, weights in (points.cloud, points.mixture()):
        mean = weights @ positions
        np.testing.assert_allclose((mean - special.digamma(shapes)) / sds, 0, atol=0.1)
        np.testing.assert_allclose(np.sqrt(weights @ (positions - mean) ** 2), sds, rtol=0.1)


def test_four_variances_match_their_own_integrals(rng, tmp_path):
    """Separate responses have separate posteriors, each of one dimension."""
    values = {name: rng.normal(size=4) for name in "abcd"}
    prior = {"noise.sigma": fs.LogNormal(0, 2)}
    models = {name: fs.Model("z ~ 1", {"z": z}, priors=prior) for name, z in values.items()}
    posterior = fs.JointModel(models).fit(integrate=True)
    logs = np.linspace(-8, 8, 4001)
    for name, z in values.items():
        weights = special.softmax(-3 * logs - 2 * z.var() * np.exp(-2 * logs) - logs**2 / 8)
        expected = np.interp([0.025, 0.975], np.cumsum(weights), logs)
        found = np.log(posterior.parameter_table().loc[f"{name}.noise.sigma", ["lower", "upper"]])
        np.testing.assert_allclose(found, expected, atol=0.2)
    posterior.save(tmp_path / "fit.femspde")
    assert fs.load(tmp_path / "fit.femspde").summary() == posterior.summary()


def test_a_group_for_each_row_is_not_told_from_the_noise(rng):
    data = {"row": np.arange(160), "z": rng.normal(size=160)}
    with pytest.warns(fs.ConvergenceWarning, match="cannot tell field.sigma from noise.sigma"):
        posterior = fs.Model("z ~ 1", data, fields=fs.IID("row")).fit()
    assert np.isinf(posterior.parameter_table()["sd"]).all()


def test_noise_far_below_the_limit_of_the_search_is_named(rng):
    group = np.arange(160) % 10
    data = {"group": group, "z": 100 * group + 1e-3 * rng.normal(size=160)}
    model = fs.Model("z ~ 1", data, fields=fs.IID("group"))
    with pytest.warns(fs.ConvergenceWarning, match="noise.sigma stopped.*Start it nearer"):
        model.fit()
    found = model.fit(start={"noise.sigma": 3e-4}).params["noise.sigma"]
    assert found == pytest.approx(1e-3, rel=0.25)

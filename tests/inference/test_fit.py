import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.spatial.distance import pdist, squareform
from scipy.spatial.transform import Rotation

import femspde as fs
from femspde._lonlat import to_directions, to_lonlat
from femspde.inference._tasks import progress_bar
from tests import dense

TRUTH = {"field.range": 0.25, "field.sigma": 1.5, "noise.sigma": 0.4}


def simulate(mesh, seed, count=500):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((count, 3)), columns=["x", "y", "w"])
    field = (
        mesh.projector(table[["x", "y"]])
        @ fs.Matern(mesh, range=0.25, sigma=1.5).sample(rng=rng)[0]
    )
    return table.assign(eta=3 + 2 * table.w + field, z=lambda t: t.eta + rng.normal(0, 0.4, count))


def model_of(mesh, table, formula="z ~ w", **start):
    return fs.Model(formula, table, coords=("x", "y"), fields={"field": fs.Matern(mesh, **start)})


def test_parameters_are_recovered_and_intervals_cover():
    mesh, hits, latent, estimates = fs.grid_mesh(*[np.linspace(0, 1, 25)] * 2), [], [], []
    for seed in range(60):
        table = simulate(mesh, seed)
        posterior = model_of(mesh, table[:400]).fit()
        found = pd.concat([posterior.parameter_table(), posterior.coefficients])
        truth = pd.Series(TRUTH | {"Intercept": 3, "w": 2})
        hits.append(truth.between(found.lower, found.upper))
        predicted = posterior.predict(table[400:])
        latent.append(table.eta[400:].between(predicted.lower, predicted.upper).mean())
        estimates.append(posterior.params)
    # At this size the intervals cover 92.5% to 96%, and 94.2% on average. Each bound lies three
    # or four standard errors away; those are 0.034, 0.014 and 0.0033 for the three coverages.
    assert np.mean(hits, axis=0).min() > 0.82
    assert 0.9 < np.mean(hits) < 0.985
    assert 0.937 < np.mean(latent) < 0.96
    medians = pd.DataFrame(estimates).median()
    for name, error in {"field.range": 0.028, "field.sigma": 0.019, "noise.sigma": 0.01}.items():
        assert medians[name] == pytest.approx(TRUTH[name], rel=4 * error)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_optimum_and_its_curvature_are_those_of_the_likelihood(
    backend, coarse, stations, method
):
    model = model_of(coarse, stations)
    posterior = model.fit(method=method)

    def loss(logs):
        return -model.log_likelihood(dict(zip(TRUTH, np.exp(logs), strict=True)), method=method)

    best = optimize.minimize(
        loss, np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-10}
    )
    np.testing.assert_allclose(list(posterior.params.values()), np.exp(best.x), rtol=5e-4)
    assert posterior.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    steps = 1e-3 * np.eye(3)
    hessian = [
        [
            sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    sds = np.sqrt(np.diag(np.linalg.inv(hessian))) * np.exp(best.x)
    np.testing.assert_allclose(posterior.parameter_table().sd, sds, rtol=0.02)


@pytest.mark.parametrize(
    ("shift", "unit", "level", "scale"),
    [(5e6, 1, 0, 1), (0, 1e3, 0, 1), (0, 1e-4, 1e6, 1), (0, 1, 0, 1e6), (0, 1, 0, 1e-6)],
)
def test_origins_and_units_leave_the_fit_the_same(fine, shift, unit, level, scale):
    table = simulate(fine, 1)
    plain = model_of(fine, table, "z ~ w + x").fit()
    other = table.assign(
        x=table.x * unit + shift, y=table.y * unit + shift, z=table.z * scale + level
    )
    moved = model_of(fs.Mesh(fine.vertices * unit + shift, fine.cells), other, "z ~ w + x").fit()
    np.testing.assert_allclose(
        np.array(list(moved.params.values())) / [unit, scale, scale],
        list(plain.params.values()),
        rtol=1e-5,
    )
    np.testing.assert_allclose(
        (moved.predict(other)["mean"] - level) / scale, plain.predict(table)["mean"], atol=1e-5
    )


def test_rotating_the_globe_leaves_the_fit_the_same(rng):
    mesh, turn = fs.sphere_mesh(max_edge=500), Rotation.random(rng=3)
    table = pd.DataFrame(to_lonlat(rng.normal(size=(800, 3))), columns=["x", "y"])
    field = fs.Matern(mesh, range=5000, sigma=2).sample(rng=1)[0]
    table["z"] = mesh.projector(table) @ field + rng.normal(0, 0.5, 800)
    turned = table.copy()
    turned[["x", "y"]] = to_lonlat(turn.apply(to_directions(table[["x", "y"]].to_numpy())))
    plain = model_of(mesh, table, "z ~ 1").fit()
    dense.check_recovery(plain, {"field.range": 5000, "field.sigma": 2, "noise.sigma": 0.5})
    together = model_of(
        fs.Mesh(turn.apply(mesh.vertices.copy()), mesh.cells), turned, "z ~ 1"
    ).fit()
    assert together.params == pytest.approx(plain.params, rel=1e-4)
    assert model_of(mesh, turned, "z ~ 1").fit().params == pytest.approx(plain.params, rel=0.05)
    eastward = model_of(mesh, table.assign(x=table.x % 360), "z ~ 1").condition(plain.params)
    np.testing.assert_allclose(eastward.predict(table), plain.predict(table), atol=1e-9)


@pytest.mark.parametrize(
    "start",
    [
        {"range": 0.02, "sigma": 30},
        {"range": 50, "sigma": 0.1},
        {"range": 1e9},
        {"range": 1e-4},
        {"sigma": 1e-5},
    ],
)
def test_poor_start_values_reach_the_same_fit(fine, start):
    table = simulate(fine, 2)
    assert model_of(fine, table, **start).fit().params == pytest.approx(
        model_of(fine, table).fit().params, rel=2e-3
    )


def test_fixed_parameters_stay_and_the_report_is_honest(fine, capsys):
    model = model_of(fine, simulate(fine, 3), range=0.4)
    posterior = model.fit(fixed=["field.range"])
    assert posterior.params["field.range"] == posterior.fields["field"].range == 0.4
    assert posterior.parameter_table().sd["field.range"] == 0
    assert all(
        word in posterior.summary() for word in ("converged", "field.sigma", "Intercept", "REML")
    )
    with pytest.warns(fs.ConvergenceWarning, match="max_iterations"):
        assert not model.fit(max_iterations=1).convergence.converged
    assert capsys.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:field.range grew")  # noise may hold a faint trend by chance
def test_pure_noise_converges(fine, rng):
    table = simulate(fine, 4, 200)
    noisy = model_of(fine, table.assign(z=rng.normal(size=200))).fit()
    assert noisy.predict(table, kind="observation").sd.mean() == pytest.approx(1, rel=0.15)
    assert noisy.convergence.converged


@pytest.mark.parametrize("start", [None, 25.0, 40.0])
def test_a_flat_ridge_is_doubted_wherever_the_search_stops(fine, start):
    table = simulate(fine, 4, 200).assign(z=lambda t: np.sin(9 * t.x) + t.y**2)
    with pytest.warns(fs.ConvergenceWarning, match="range grew.*sigma to") as caught:
        exact = model_of(fine, table, range=start).fit()
    assert [warning.category for warning in caught].count(fs.ConvergenceWarning) == 1
    assert exact.convergence.converged
    assert exact.params["noise.sigma"] < 0.01
    assert not exact.parameter_table().isna().any(axis=None)


def test_unsuitable_meshes_get_advice(fine):
    table = simulate(fine, 5)
    with pytest.warns(fs.MeshWarning, match="too coarse.*max_edge="):
        model_of(fs.grid_mesh(*[np.linspace(0, 1, 8)] * 2, margin=2), table).fit()
    with pytest.warns(fs.MeshWarning, match="margin is shorter.*margin="):
        model_of(fs.grid_mesh(*[np.linspace(0, 1, 40)] * 2, margin=0), table).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model_of(fine, table).fit()


def test_progress_shows_only_on_a_terminal(monkeypatch):
    assert progress_bar("Fitting", "steps", True).disable
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    assert not progress_bar("Fitting", "steps", True).disable
    assert progress_bar("Fitting", "steps", False).disable


@pytest.mark.parametrize(("range_", "dim"), [(0.05, 2), (2.0, 2), (0.1, 1)])
def test_krige_is_nearly_as_good_as_the_true_model(range_, dim, rng):
    points = rng.random((1500, dim))
    pairs = dense.matern_correlation(pdist(points), range_, 2 - dim / 2)
    covariance = squareform(pairs) + np.eye(1500)
    truth = np.linalg.cholesky(covariance + 1e-9 * np.eye(1500)) @ rng.normal(size=1500)
    values = truth[:1100] + rng.normal(0, 0.15, 1100)
    best = dense.Kriging(covariance, np.ones((1500, 1)), values, 0.15**2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fs.krige(points[:1100], values, points[1100:])
    assert np.std(found["mean"] - truth[1100:]) < 1.04 * np.std(best.mean - truth[1100:])
    assert found.sd.mean() == pytest.approx(best.sd.mean(), rel=0.15)


def test_krige_is_the_same_in_other_units_and_beyond_the_stations(fine):
    table = simulate(fine, 6, 200)
    points = table[["x", "y"]]
    targets = pd.DataFrame([points.to_numpy()[9], [0.1, 0.9], [2.5, 0.5]], list("abc"), ["x", "y"])
    values = (table.z - 2 * table.w).mask(table.index < 3)
    plain = fs.krige(points, values, targets[["y", "x"]])
    assert plain.index.equals(targets.index)
    assert plain.sd["c"] > 2 * plain.sd["a"]
    moved = fs.krige(points * 1e3 + 5e6, values * 1e-6, targets * 1e3 + 5e6) * 1e6
    # Rounding gives gmsh other triangles, so the two agree only as two meshes do.
    np.testing.assert_allclose((moved["mean"] - plain["mean"]) / plain.sd, 0, atol=0.25)
    np.testing.assert_allclose(moved.sd, plain.sd, rtol=0.2)
    with pytest.raises(fs.InputError, match="same unit"):
        fs.krige(points, values, targets * 1e3)
    with pytest.raises(fs.InputError, match="values has shape"):
        fs.krige(points, values[1:], targets)


@pytest.mark.parametrize(("centre", "half"), [((180, 10), 5), ((0, 0), 90), ((8, 47), 0.002)])
def test_krige_on_the_sphere(centre, half, rng):
    offsets = rng.uniform(-1, 1, (400, 2))
    points = centre + offsets * [2 * half, half]
    truth = np.cos(np.pi * offsets[:, 0]) * np.cos(offsets[:, 1] * np.pi / 2)
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    found = fs.krige(
        points[:300], truth[:300] + rng.normal(0, 0.05, 300), points[300:], lonlat=True
    )
    assert np.std(found["mean"] - truth[300:]) < 0.05

"""Group effects, smooths, replicates, constraints, several responses and change of support."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import linalg

import femspde as fs
from tests import dense

XY = ["x", "y"]


def check(table, targets, terms, covariance, design=None, formula="z ~ 1", **options):
    both = pd.concat([table, targets])
    model = fs.Model(formula, table, coords=XY, fields=terms, family=fs.Gaussian(0.5), **options)
    design = np.ones((len(both), 1)) if design is None else design(both)
    dense.check_kriging(
        model, None, targets, dense.Kriging(covariance(both), design, table.z.to_numpy(), 0.25)
    )
    for method in ("reml", "ml"):
        dense.check_gradient(model, method=method)
    return model


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def test_group_effects_with_a_new_level(backend, stations):
    targets = stations[:4].assign(g=["a", "new", "d", "other"])
    model = check(
        stations,
        targets,
        {"g": fs.IID("g", sigma=0.8, by="w")},
        lambda t: 0.64 * same(t.g) * np.outer(t.w, t.w),
    )
    assert list(model.condition().field("g").index) == list("abcd")


@pytest.mark.parametrize("rho", [0.7, -0.4])
@pytest.mark.parametrize(
    ("spatial", "solver"), [(False, "auto"), (True, "sparse"), (True, "banded")]
)
def test_ar1_with_gaps_and_forecasts(coarse, stations, rho, spatial, solver):
    table = stations.assign(year=2000 + 2 * stations.t.round().replace(3, 6))
    field = fs.Matern(coarse, range=0.6, sigma=0.9)
    term = fs.AR1("year", rho=rho, field=field) if spatial else fs.AR1("year", rho=rho, sigma=0.9)

    def covariance(t):
        lags = np.abs(np.subtract.outer(*[t.year.to_numpy(int)] * 2)) // 2
        return rho**lags * (dense.by_precision(field, t[XY]) if spatial else 0.81)

    check(
        table,
        table[:4].assign(year=[1996, 2006, 2012, 2018]),
        {"u": term},
        covariance,
        solver=solver,
    )


@pytest.mark.parametrize("nu", [1.0, 0.6])
def test_replicates(coarse, stations, nu):
    field = fs.Matern(coarse, range=0.6, sigma=0.9, nu=nu)
    targets = stations[:3].assign(g=["b", "new", "a"])
    check(
        stations,
        targets,
        {"u": fs.Term(field, replicate="g")},
        lambda t: same(t.g) * dense.by_precision(field, t[XY]),
    )


def test_a_field_on_an_interval_is_a_smooth_effect(stations):
    field = fs.Matern(fs.interval_mesh(np.linspace(-4, 4, 15)), range=3, sigma=1)
    check(
        stations,
        stations[:5],
        {"f": fs.Term(field, coords="w")},
        lambda t: dense.by_precision(field, t.w),
    )


def test_sum_to_zero(backend, coarse, stations):
    nodes, weights = dense.matern_nodes(coarse, 0.6, 0.9), coarse.mass().diagonal()
    nodes -= np.outer(nodes @ weights, nodes @ weights) / (weights @ nodes @ weights)
    terms = {
        "u": fs.Term(fs.Matern(coarse, range=0.6, sigma=0.9), sum_to_zero=True),
        "g": fs.IID("g", sigma=1, sum_to_zero=True),
    }

    def covariance(t):
        rows = coarse.projector(t[XY]).toarray()
        return rows @ nodes @ rows.T + same(t.g) - 0.25

    posterior = check(stations, stations[:5], terms, covariance).condition()
    assert posterior.field("u")["mean"] @ weights == pytest.approx(0, abs=1e-12)
    assert posterior.field("g")["mean"].sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_random_walks(backend, stations, order):
    knots = np.array([0, 0.5, 1.5, 2, 3, 3.4, 4.5, 5])
    line, steps = fs.interval_mesh(knots), np.diff(knots)
    weights, change = line.mass().diagonal() / 5, np.diff(np.eye(8), axis=0) / steps[:, None]
    bend = np.diff(change, axis=0)
    structure = change.T * steps @ change if order == 1 else bend.T / weights[1:-1] @ bend
    centred = knots - weights @ knots
    free = linalg.null_space(np.array([weights, weights * centred][:order]))
    nodes = free @ np.linalg.inv(free.T @ structure @ free) @ free.T
    nodes *= 0.7**2 / (weights @ np.diag(nodes))

    both = pd.concat([stations, stations[:5]])
    rows = line.projector(both.t).toarray()
    design = np.column_stack([np.ones(65), rows @ centred / np.sqrt(weights @ centred**2)][:order])
    expected = dense.Kriging(rows @ nodes @ rows.T, design, stations.z.to_numpy(), 0.25)
    model = fs.Model(
        "z ~ 1",
        stations,
        fields={"f": fs.RandomWalk("t", order=order, knots=knots, sigma=0.7)},
        family=fs.Gaussian(0.5),
    )
    assert model.log_likelihood() == pytest.approx(expected.reml, abs=1e-8)
    posterior = model.condition()
    np.testing.assert_allclose(
        posterior.predict(stations[:5])[["mean", "sd"]],
        np.c_[expected.mean, expected.sd],
        atol=1e-8,
    )
    dense.check_draws(
        posterior.sample(stations[:5], 20_000, rng=0), expected.covariance, expected.mean
    )
    dense.check_gradient(model)
    at_end, beyond = posterior.predict(stations.iloc[[0, 0]].assign(t=[5, 9])).sd
    assert beyond > at_end


def test_a_cyclic_walk_finds_a_season_and_a_doubled_slope_is_refused(rng):
    table = pd.DataFrame({"day": rng.uniform(0, 1000, 500)})
    truth = np.sin(2 * np.pi * table.day / 365)
    table["z"] = truth + rng.normal(0, 0.3, 500)
    posterior = fs.Model("z ~ 1", table, fields={"f": fs.RandomWalk("day", period=365)}).fit()
    assert np.std(posterior.predict(table + 3650)["mean"] - truth) < 0.06
    with pytest.raises(fs.NumericalError, match="slope"):
        fs.Model("z ~ day", table, fields={"f": fs.RandomWalk("day")}).fit()


def test_sharing_some_parameters(coarse, stations):
    field = fs.Matern(coarse)
    model = fs.Model(
        "z ~ 1",
        stations,
        coords=XY,
        fields={"a": field, "b": fs.Term(field, by="w", share={"range": "a"})},
    )
    assert set(model.condition().params) == {"a.range", "a.sigma", "b.sigma", "noise.sigma"}
    dense.check_gradient(model)
    with pytest.raises(fs.InputError, match="share"):
        fs.Model("z ~ 1", stations, coords=XY, fields={"a": fs.Term(field, share="c")})


def joint_model(first, second, common, own, family, **options):
    models = {
        "p": fs.Model(
            "z ~ w", first, coords=XY, time="t", fields={"common": common}, family=fs.Gaussian(0.5)
        ),
        "q": fs.Model(
            "z ~ 1",
            second,
            coords=XY,
            time="t",
            fields={"common": common, "own": own},
            family=family,
        ),
    }
    return fs.JointModel(models, **options)


@pytest.mark.parametrize("scale", [-0.8, 0.0, 1.0])
def test_cokriging_at_different_sites(backend, coarse, stations, scale):
    common, own = fs.Matern(coarse, range=0.6, sigma=1), fs.Matern(coarse, range=0.4, sigma=0.5)
    model = joint_model(stations[:35], stations[35:], common, own, fs.Gaussian(0.3))
    params = {"q.common.scale": scale}
    both = pd.concat([stations, stations[:6]])
    second = 1.0 * (np.arange(66) >= 35)
    loading = np.where(second, scale, 1)
    covariance = dense.by_precision(common, both[XY]) * np.outer(loading, loading)
    covariance += dense.by_precision(own, both[XY]) * np.outer(second, second)
    design = np.column_stack([1 - second, (1 - second) * both.w, second])
    expected = dense.Kriging(
        covariance, design, stations.z.to_numpy(), np.where(second[:60], 0.09, 0.25)
    )
    assert model.log_likelihood(params) == pytest.approx(expected.reml, abs=1e-8)
    posterior = model.condition(params)
    np.testing.assert_allclose(
        posterior.predict(stations[:6], response="q")[["mean", "sd"]],
        np.c_[expected.mean, expected.sd],
        atol=1e-8,
    )
    assert list(posterior.coefficients.index) == ["p.Intercept", "p.w", "q.Intercept"]
    assert posterior.loo().index.names[0] == "response"
    dense.check_gradient(model, params)
    with pytest.raises(fs.InputError, match="response must be one of 'p', 'q'"):
        posterior.predict(stations)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_gradient_with_mixed_families_in_space_time(coarse, stations, rng, method):
    common = fs.DEMF(
        fs.grid_mesh(*[[0, 0.5, 1]] * 2, margin=0), range(6), range_space=1, range_time=5, sigma=1
    )
    counts = stations[25:].assign(z=rng.poisson(3, 35))
    model = joint_model(
        stations[:35], counts, common, fs.Matern(coarse), fs.NegativeBinomial(), solver="banded"
    )
    dense.check_gradient(model, method=method, tolerance=1e-6)


def test_a_negative_loading_is_recovered(fine, rng):
    table = pd.DataFrame(rng.random((1600, 4)), columns=[*XY, "w", "t"])
    shared = fine.projector(table[XY]) @ fs.Matern(fine, range=0.3, sigma=1).sample(rng=rng)[0]
    first = table[:800].assign(z=shared[:800] + rng.normal(0, 0.5, 800))
    second = table[800:].assign(z=rng.poisson(np.exp(1 - 0.7 * shared[800:])))
    posterior = joint_model(first, second, fs.Matern(fine), fs.IID("t"), fs.Poisson()).fit()
    dense.check_recovery(
        posterior, {"common.range": 0.3, "q.common.scale": -0.7, "p.noise.sigma": 0.5}
    )


def fine_average(field, shape, times=None):
    """The weights of an average, from a fine lattice of points."""
    west, south, east, north = shape.bounds
    x, y = (a.ravel() for a in np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2))
    points = np.column_stack([west + x * (east - west), south + y * (north - south)])
    points = points[shapely.contains_xy(shape, *points.T)]
    weights = np.cos(np.radians(points[:, 1])) if field.mesh.radius else np.ones(len(points))
    in_space = weights @ field.mesh.projector(points) / weights.sum()
    if times is None:
        return in_space
    instants = times[0] + (np.arange(2000) + 0.5) / 2000 * (times[1] - times[0])
    return np.kron(fs.interval_mesh(field.times).projector(instants).mean(axis=0), in_space)


@pytest.mark.parametrize("solver", ["sparse", "banded"])
@pytest.mark.parametrize("total", [False, True])
def test_averages_and_totals_over_polygons_and_spans(coarse, stations, solver, total):
    field = fs.DEMF(coarse, range(6), order="A", range_space=0.7, range_time=5, sigma=1)
    shapes = [
        shapely.box(0.1, 0.2, 0.7, 0.5),
        shapely.Point(0.5, 0.5).buffer(0.4).difference(shapely.box(0.4, 0.4, 0.6, 0.6)),
    ]
    blocks = pd.DataFrame(
        {"shape": shapes * 2, "from": [0, 1.2, 0.5, 4], "to": [2, 3.5, 5, 4.5], "z": [1.0, 2, 0, 0]}
    )
    table = pd.concat([blocks[:2], stations[:20]], ignore_index=True)
    averages = np.array(
        [fine_average(field, s, span) for s, *span in blocks[["shape", "from", "to"]].to_numpy()]
    )
    rows = np.vstack(
        [averages[:2], field.projector(stations[:20][[*XY, "t"]]).toarray(), averages[2:]]
    )
    sizes = (
        shapely.area(blocks["shape"].to_numpy()) * (blocks["to"] - blocks["from"])
        if total
        else np.ones(4)
    )
    design = np.r_[sizes[:2], np.ones(20), sizes[2:]][:, None]
    covariance = rows * design @ np.linalg.solve(field.precision().toarray(), (rows * design).T)
    expected = dense.Kriging(covariance, design, table.z.to_numpy(), 0.01)
    options = {"region": "shape", "span": ("from", "to"), "total": total, "solver": solver}
    posterior = fs.Model(
        "z ~ 1", table, coords=XY, time="t", fields={"u": field}, family=fs.Gaussian(0.1), **options
    ).condition()
    np.testing.assert_allclose(
        posterior.predict(blocks[2:])[["mean", "sd"]], np.c_[expected.mean, expected.sd], atol=1e-3
    )


def test_block_kriging_is_exact_on_the_plane(coarse, stations):
    posterior = fs.Model("z ~ 1", stations, coords=XY, fields={"u": fs.Matern(coarse)}).condition()
    corners = coarse.vertices[coarse.cells[40]]
    block = posterior.predict({"shape": [shapely.Polygon(corners)]}, region="shape")
    np.testing.assert_allclose(
        block, posterior.predict(corners.mean(axis=0, keepdims=True)), atol=1e-12
    )
    with pytest.raises(fs.InputError, match="reaches outside the mesh"):
        posterior.predict({"shape": [shapely.box(0, 0, 2, 2)]}, region="shape")


def test_block_kriging_on_the_sphere(stations):
    field = fs.Matern(fs.sphere_mesh(max_edge=2500), range=8000, sigma=1)
    table = stations.assign(x=stations.x * 100 + 130, y=stations.y * 80)
    shape = shapely.Polygon([(150, 10), (220, 20), (190, 80)])
    posterior = fs.Model(
        "z ~ 0", table, coords=XY, fields={"u": field}, family=fs.Gaussian(0.5)
    ).condition()
    gmrf = fs.GMRF(field.precision()).condition(field.projector(table[XY]), table.z, 0.5)
    weights = fine_average(field, shape)
    expected = [
        weights @ gmrf.mean,
        np.sqrt(weights @ np.linalg.solve(gmrf.precision().toarray(), weights)),
    ]
    np.testing.assert_allclose(
        posterior.predict({"s": [shape]}, region="s")[["mean", "sd"]].iloc[0], expected, rtol=2e-3
    )

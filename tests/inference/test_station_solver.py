"""The solver that eliminates the mesh, against dense algebra and the solver that keeps it."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import femspde as fs
from femspde.fields import _sites
from femspde.fields._site_basis import SiteBasis, split_rows
from femspde.linalg import _costs
from tests import dense

DAYS = np.arange(6.0)


@pytest.fixture(params=["banded", "sparse"])
def inner(request, monkeypatch):
    """Either solver of what is left."""
    monkeypatch.setattr(_costs, "dense_sparse_cost", lambda _: 1e99 * (request.param == "banded"))


def panel(rng, mesh, count=9):
    """Stations with gaps. Five share a triangle, two of them all but in one place, and one stands
    on a node."""
    corners = mesh.vertices[mesh.cells[len(mesh.cells) // 2 + 3]]
    crowd = rng.dirichlet([3, 3, 3], 4) @ corners
    sites = np.vstack([rng.random((count, 2)), crowd, crowd[0] + 1e-7, mesh.vertices[20]])
    table = pd.DataFrame(np.tile(sites, (len(DAYS), 1)), columns=["x", "y"])
    table["t"] = np.repeat(DAYS, len(sites))
    table["station"] = np.tile(np.arange(len(sites)), len(DAYS))
    table["w"] = rng.normal(size=len(table))
    table["z"] = table.w + np.sin(4 * table.x + table.t) + rng.normal(0, 0.4, len(table))
    return table[(rng.random(len(table)) > 0.2) & (table.t != 2)].reset_index(drop=True)


def targets_of(rng, table, between=False):
    new = pd.DataFrame(rng.random((8, 2)), columns=["x", "y"]).assign(w=rng.normal(size=8))
    new = new.assign(t=rng.uniform(0, 5, 8) if between else rng.choice(DAYS, 8), station=99)
    return pd.concat([new, table[:4]], ignore_index=True)


def model_of(table, fields, solver="stations", formula="z ~ w", **options):
    options.setdefault("family", fs.Gaussian(0.5))
    where = {"coords": ("x", "y"), "time": "t"}
    return fs.Model(formula, table, fields=fields, solver=solver, **where, **options)


@pytest.mark.parametrize(("order", "period"), [("A", None), ("C", None), ("C", 6.5)])
def test_it_matches_dense_algebra(coarse, rng, inner, order, period):
    table = panel(rng, coarse)
    targets = targets_of(rng, table, between=True)
    both = pd.concat([table, targets])
    u = fs.DEMF(coarse, DAYS, order=order, period=period, range_space=0.7, range_time=9, sigma=1.2)
    v = fs.Matern(coarse, range=0.6, sigma=0.8)

    def expected(params):
        of_u, of_v = ({k[2:]: x for k, x in params.items() if k[0] == name} for name in "uv")
        covariance = dense.by_precision(u.with_params(**of_u), both[["x", "y", "t"]])
        covariance += dense.by_precision(v.with_params(**of_v), both[["x", "y"]])
        covariance += params["s.sigma"] ** 2 * np.equal.outer(*[both.station.to_numpy()] * 2)
        design = np.c_[np.ones(len(both)), both.w]
        return dense.Kriging(covariance, design, table.z.to_numpy(), params["noise.sigma"] ** 2)

    model = model_of(table, {"u": u, "v": v, "s": fs.IID("station", sigma=0.3)})
    assert model.solver == "stations"
    params = model.condition().params
    truth = expected(params)
    dense.check_kriging(model, params, targets, truth)
    for method in ("reml", "ml"):
        slopes = dense.differences(lambda p, m=method: getattr(expected(p), m), params, 1e-2)
        _, gradient = model.log_likelihood_and_gradient(method=method)
        assert gradient == pytest.approx(slopes, abs=1e-8)
    dense.check_draws(model.condition().sample(targets, 3000, rng=0), truth.covariance, truth.mean)


def kinds(mesh):
    matern = {"range": 0.6, "sigma": 0.9}
    demf = {"order": "A", "range_space": 0.7, "range_time": 9, "sigma": 1.1}
    east = {"east": mesh.vertices[:, 0]}
    return {
        "autoregression": fs.AR1("t", field=fs.Matern(mesh, **matern), rho=0.6),
        "rough": fs.AR1("t", field=fs.Matern(mesh, nu=0.6, **matern), rho=-0.3),
        "replicates": fs.Term(fs.Matern(mesh, nu=2, anisotropy=True, **matern), replicate="t"),
        "multiplied": fs.Term(fs.DEMF(mesh, DAYS, **demf), by="w"),
        "uneven": fs.DEMF(mesh, [0, 1, 2, 3, 3.4, 4, 5], dirichlet=True, **demf),
        "varying": fs.DEMF(mesh, DAYS, range_covariates=east, sigma_covariates=east, **demf),
    }


@pytest.mark.parametrize("kind", kinds(fs.grid_mesh([0, 1, 2], [0, 1, 2], margin=0)))
def test_each_separable_field_gives_the_sparse_solvers_answers(coarse, rng, kind):
    table = panel(rng, coarse)
    targets = pd.concat([targets_of(rng, table), table[:2].assign(t=7.0)])  # and a forecast
    ours, plain = (model_of(table, {"u": kinds(coarse)[kind]}, s) for s in ("stations", "sparse"))
    params = {
        name: value or 0.2 for name, value in ours.params.items() if name != "u.nu" or value % 1
    }
    (value, gradient), expected = (m.log_likelihood_and_gradient(params) for m in (ours, plain))
    assert value == pytest.approx(expected[0], abs=1e-8)
    assert gradient == pytest.approx(expected[1], abs=1e-7)
    first, second = (model.condition(params) for model in (ours, plain))
    for answer in (lambda p: p.predict(targets), lambda p: p.field(), lambda p: p.loo()):
        pd.testing.assert_frame_equal(answer(first), answer(second), atol=1e-7, rtol=0)


@pytest.mark.parametrize("family", [fs.Poisson(), fs.StudentT(), fs.NegativeBinomial()])
def test_other_families_are_fitted_and_saved_alike(coarse, rng, family, tmp_path):
    table = panel(rng, coarse, count=14)
    table["z"] = rng.poisson(np.exp(1 + table.z))
    field = fs.DEMF(coarse, DAYS, order="A", range_space=0.8, range_time=12, sigma=1)
    ours, plain = (model_of(table, field, s, family=family) for s in ("stations", "sparse"))
    (value, gradient), expected = (model.log_likelihood_and_gradient() for model in (ours, plain))
    assert value == pytest.approx(expected[0], abs=1e-7)
    assert gradient == pytest.approx(expected[1], abs=1e-6)
    ours.condition(correct_mean=True).save(tmp_path / "fit")
    targets = targets_of(rng, table)
    pd.testing.assert_frame_equal(
        fs.load(tmp_path / "fit").predict(targets, kind="response"),
        plain.condition(correct_mean=True).predict(targets, kind="response"),
        rtol=1e-6,
    )


def test_shared_fields_regions_and_spans(coarse, rng, inner):
    field = fs.DEMF(coarse, DAYS, order="C", range_space=0.7, range_time=9, sigma=1)
    parts = {name: model_of(panel(rng, coarse, 3), field, "auto") for name in "ab"}
    ours, plain = (fs.JointModel(parts, solver=solver) for solver in ("stations", "sparse"))
    gradients = [model.log_likelihood_and_gradient()[1] for model in (ours, plain)]
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-8)
    boxes = [shapely.box(0, 0, 0.5, 0.6), shapely.box(0.2, 0.3, 1, 1)]
    new = pd.DataFrame({"box": boxes, "start": [0.5, 2], "end": [4.2, 3], "w": 1.0})
    options = {"response": "b", "region": "box", "span": ("start", "end")}
    found, expected = (model.condition().predict(new, **options) for model in (ours, plain))
    pd.testing.assert_frame_equal(found, expected, atol=1e-8, rtol=0)


def test_many_sites_and_times_are_drawn_without_dense_roots(coarse, rng, monkeypatch):
    monkeypatch.setattr(_sites, "_DENSE_ROOT_UP_TO", 1)
    table = panel(rng, coarse, 3)
    targets = targets_of(rng, table)
    field = fs.DEMF(coarse, DAYS, order="A", range_space=0.7, range_time=9, sigma=1)
    both = pd.concat([table, targets])
    covariance = dense.by_precision(field, both[["x", "y", "t"]])
    truth = dense.Kriging(covariance, np.c_[np.ones(len(both)), both.w], table.z.to_numpy(), 0.25)
    draws = model_of(table, field).condition().sample(targets, 3000, rng=0)
    dense.check_draws(draws, truth.covariance, truth.mean)


@given(st.integers(0, 10**6), st.integers(1, 150), st.sampled_from([1e-9, 1e-4, 0.05, 1.0]))
def test_the_basis_spans_any_sites_and_is_well_conditioned(coarse, seed, count, width):
    rng = np.random.default_rng(seed)
    points = rng.random((4, 2))[rng.integers(4, size=count)] + width * rng.random((count, 2))
    times = sparse.csr_array(rng.random((count, 3)) * rng.normal(size=(count, 1)))
    rows = fs.fields.row_products(times, coarse.projector(points % 1))
    split = split_rows(rows, coarse.n_nodes)
    basis = SiteBasis(split.sites)
    rebuilt = fs.fields.row_products(split.times, (basis.loadings @ basis.rows)[split.site_of])
    np.testing.assert_allclose(rebuilt.toarray(), rows.toarray(), atol=1e-9)
    assert basis.rows.shape[0] <= basis.most <= 1.5 * count
    assert np.linalg.cond(basis.rows.toarray()) < 1e3


def test_it_is_chosen_where_it_is_cheapest_and_refused_where_it_cannot_be(coarse, fine, rng):
    table = panel(rng, coarse)
    assert model_of(table, fs.DEMF(fine, DAYS, order="A"), "auto").solver == "stations"
    assert model_of(table, fs.DEMF(fine, DAYS, order="B"), "auto").solver != "stations"
    scattered = pd.DataFrame(rng.random((6000, 4)), columns=["x", "y", "z", "w"])
    few_times = fs.Term(fs.Matern(fine), replicate="t")
    assert model_of(scattered.assign(t=[0, 1] * 3000), few_times, "auto").solver == "sparse"
    with pytest.raises(fs.InputError, match="separable.*'field' is not one"):
        model_of(table, fs.DEMF(coarse, DAYS, order="B")).log_likelihood()
    with pytest.raises(fs.InputError, match="separable.*this model has none"):
        model_of(table, fs.Matern(coarse)).log_likelihood()

import warnings

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from femspde.fields import _matern
from tests import dense

KNOTS = [0, 0.7, 1.5, 2, 3.2, 4.1, 5]
XYT = ["x", "y", "t"]


def model_of(table, fields, formula="z ~ w", **options):
    return fs.Model(formula, table, coords=("x", "y"), time="t", fields=fields, **options)


@pytest.fixture(scope="module")
def tiny():
    return fs.grid_mesh([0, 0.3, 0.6, 1], [0, 0.4, 0.7, 1], margin=0)


@pytest.mark.parametrize(
    ("order", "period", "solver"),
    [
        *((order, period, "banded") for order in "ABCD" for period in (None, 5.5)),
        ("A", None, "sparse"),
        ("D", 5.5, "sparse"),
    ],
)
def test_both_solvers_match_dense_algebra(coarse, tiny, stations, order, period, solver):
    # An empty knot.
    table = stations.assign(z=stations.z.mask((stations.t > 1.4) & (stations.t < 3.3)))
    # In a step without data, order A is not linear but exact, which has a test of its own.
    targets = stations[~stations.t.between(1.5, 3.2)] if order == "A" else stations
    both = pd.concat([table.dropna(), targets])
    u = fs.DEMF(tiny, KNOTS, order=order, period=period, range_space=0.7, range_time=4, sigma=1.2)
    v = fs.Matern(coarse, range=0.6, sigma=0.8)

    def expected(params):
        own = [
            {k[2:]: x for k, x in params.items() if k[0] == name and "nu" not in k} for name in "uv"
        ]
        covariance = dense.by_precision(u.with_params(**own[0]), both[XYT])
        covariance += dense.by_precision(v.with_params(**own[1]), both[["x", "y"]]) * np.outer(
            both.w, both.w
        )
        return dense.Kriging(
            covariance,
            np.c_[np.ones(len(both)), both.w],
            table.z.dropna().to_numpy(),
            params["noise.sigma"] ** 2,
        )

    model = model_of(
        table, {"u": u, "v": fs.Term(v, by="w")}, family=fs.Gaussian(0.5), solver=solver
    )
    assert model.solver == solver
    params = model.condition().params
    dense.check_kriging(model, params, targets, expected(params))
    for method in ("reml", "ml"):
        slopes = dense.differences(
            lambda p, method=method: getattr(expected(p), method), params, 1e-2
        )
        assert model.log_likelihood_and_gradient(method=method)[1] == pytest.approx(
            slopes, abs=1e-8
        )
    truth = expected(params)
    dense.check_draws(
        model.condition().sample(targets[:8], 3000, rng=0),
        truth.covariance[:8, :8],
        truth.mean[:8],
    )


@pytest.mark.parametrize("other_knots", [KNOTS, [0, 2, 5]])
def test_two_space_time_fields(tiny, stations, other_knots):
    fields = {
        "u": fs.DEMF(tiny, KNOTS, order="C", range_space=0.7, range_time=4, sigma=1),
        "v": fs.DEMF(tiny, other_knots, range_space=1, range_time=9, sigma=0.5),
    }
    general, banded = (model_of(stations, fields, solver=solver) for solver in ("sparse", "banded"))
    assert banded.log_likelihood_and_gradient()[1] == pytest.approx(
        general.log_likelihood_and_gradient()[1], abs=1e-8
    )
    pd.testing.assert_frame_equal(
        banded.condition().field("v"), general.condition().field("v"), atol=1e-9
    )


def test_the_papers_predictor_shares_parameters(tiny, stations):
    table = stations.assign(c=np.cos(stations.t), s=np.sin(stations.t))
    v = fs.Matern(tiny, range=0.8, sigma=0.7)
    u = fs.DEMF(tiny, KNOTS, range_space=0.7, range_time=4, sigma=1)
    fields = {
        "v": v,
        "vc": fs.Term(v, by="c", share="v"),
        "vs": fs.Term(v, by="s", share="v"),
        "u": u,
    }
    model = model_of(
        table, fields, "z ~ w + (y + I(y**2)):(c + s)", family=fs.Gaussian(0.5), solver="banded"
    )
    assert set(model.condition().params) == {
        "v.range",
        "v.sigma",
        "u.range_space",
        "u.range_time",
        "u.sigma",
        "noise.sigma",
    }
    covariance = dense.by_precision(v, table[["x", "y"]]) * (
        1 + np.cos(np.subtract.outer(*[table.t.to_numpy()] * 2))
    )
    design = np.column_stack(
        [np.ones(60), table.w, *(table.y**k * table[b] for k in (1, 2) for b in "cs")]
    )
    expected = dense.Kriging(
        covariance + dense.by_precision(u, table[XYT]), design, table.z.to_numpy(), 0.25
    )
    assert model.log_likelihood() == pytest.approx(expected.reml, abs=1e-8)
    dense.check_gradient(model)


@pytest.mark.parametrize("order", "BC")
def test_fits_recover_parameters(order, rng):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 11)] * 2, margin=0.1)
    truth = {"range_space": 0.45, "range_time": 8.0, "sigma": 1.5}
    field = fs.DEMF(mesh, range(30), order=order, **truth)
    table = pd.DataFrame(rng.random((5000, 3)) * [1, 1, 29], columns=XYT)
    table["z"] = (
        4 + field.projector(table) @ field.sample(rng=rng).ravel() + rng.normal(0, 0.3, 5000)
    )
    posterior = model_of(table, {"u": fs.DEMF(mesh, range(30), order=order)}, "z ~ 1").fit()
    widest = 0.25 if order == "B" else 0.2  # B's range in time has a standard error of 14% to 21%
    dense.check_recovery(
        posterior, {f"u.{k}": v for k, v in truth.items()} | {"noise.sigma": 0.3}, widest
    )


@pytest.mark.parametrize("order", "ABCD")
def test_forecasts_equal_those_of_a_longer_model(tiny, stations, order):
    def posterior(first, last):
        days = pd.date_range("2020-01-01", periods=20)[5 + first : 6 + last]
        field = fs.DEMF(tiny, days, order=order, range_space=0.7, range_time=9, sigma=1)
        return model_of(dated(stations), {"u": field}, family=fs.Gaussian(0.5)).condition()

    def dated(table):
        return table.assign(
            t=pd.Timestamp("2020-01-06") + pd.to_timedelta(table.t.round(2), unit="D")
        )

    short, ahead = posterior(0, 5), dated(stations[:3].assign(t=[-1.5, 6, 7.5]))
    pd.testing.assert_frame_equal(short.predict(ahead), posterior(-2, 8).predict(ahead))
    mixed = short.predict(pd.concat([dated(stations[5:9]), ahead]))
    pd.testing.assert_frame_equal(mixed[:4], short.predict(dated(stations[5:9])))
    np.testing.assert_allclose(
        short.sample(ahead, 4000, rng=0).std(axis=0), mixed.sd[4:], rtol=0.06
    )
    assert short.field("u").index.names == ["time", "node"]
    with pytest.raises(fs.InputError, match="steps beyond"):
        short.predict(ahead.assign(t=pd.Timestamp("2200-01-01")))


def test_data_beyond_the_knots_or_without_times_are_refused(tiny, stations):
    with pytest.raises(fs.InputError, match="time has .* rows .* outside the field's knots"):
        model_of(stations, {"u": fs.DEMF(tiny, range(4))})
    with pytest.raises(fs.InputError, match="time must name"):
        fs.Model("z ~ 1", stations, coords=("x", "y"), fields={"u": fs.DEMF(tiny, range(6))})


SPLINES = {"time_basis": "quadratic"}
FORMS = {
    "A splines": {"order": "A", **SPLINES},
    "B splines": {"order": "B", **SPLINES},
    "C splines": {"order": "C", **SPLINES},
    "D splines": {"order": "D", **SPLINES},
    "rough": {"order": (2, 0, 1.5), "rational_order": 1},
    "smooth splines": {"order": (1, 0, 2.4), **SPLINES},
}
SCALES = {"range_space": 0.7, "range_time": 6, "sigma": 1.2}


@pytest.fixture
def panel(rng):
    """Five stations at sixteen times, whose steps are equal only to rounding."""
    sites = pd.DataFrame(rng.random((5, 2)), columns=["x", "y"])
    table = sites.merge(pd.DataFrame({"t": np.linspace(0, 5, 16)}), how="cross")
    return table.assign(z=np.sin(4 * table.x + table.t) + rng.normal(0, 0.4, 80))


def plain_model(table, field, **options):
    return model_of(table, {"u": field}, "z ~ 1", family=fs.Gaussian(0.5), **options)


def dense_kriging(table, field, targets, params):
    own = {name: params[f"u.{name}"] for name in SCALES}
    covariance = dense.by_precision(field.with_params(**own), pd.concat([table, targets])[XYT])
    constant = np.ones((len(covariance), 1))
    return dense.Kriging(covariance, constant, table.z.to_numpy(), params["noise.sigma"] ** 2)


@pytest.mark.filterwarnings("ignore:projector.. takes")
@pytest.mark.parametrize(
    ("form", "solver", "period"),
    [
        ("A splines", "stations", 5.5),
        ("B splines", "banded", 5.5),
        ("B splines", "panel", None),
        ("C splines", "panel", None),
        ("C splines", "stations", None),
        ("D splines", "sparse", None),
        ("rough", "banded", 5.5),
        ("rough", "panel", None),
        ("smooth splines", "sparse", None),
        ("smooth splines", "stations", None),
    ],
)
def test_splines_and_fractional_orders_match_dense_algebra(
    tiny, panel, stations, form, solver, period
):
    knots = panel.t if solver == "panel" else KNOTS
    field = fs.DEMF(tiny, knots, period=period, **FORMS[form], **SCALES | {"range_time": 9})
    model = plain_model(panel, field, solver=solver)
    params, targets = model.params, stations[:6]
    dense.check_kriging(model, params, targets, dense_kriging(panel, field, targets, params))
    slopes = model.log_likelihood_and_gradient()[1]
    direction = {name: value * (1 + k) for k, (name, value) in enumerate(params.items())}

    def along(step):
        moved = {name: params[name] + step["s"] * direction[name] for name in params}
        return dense_kriging(panel, field, targets, moved).reml

    expected = dense.differences(along, {"s": 0}, 3e-3)["s"]
    assert sum(slopes[name] * direction[name] for name in params) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("form", ["D splines", "smooth splines"])
def test_the_iterative_solver_takes_them_too(tiny, panel, stations, form):
    field = fs.DEMF(tiny, KNOTS, **FORMS[form], **SCALES)
    model = plain_model(panel, field, solver=fs.Iterative(probes=64))
    expected = dense_kriging(panel, field, stations, model.params)
    found = model.log_likelihood()
    assert abs(found - expected.reml) < 5 * found.error < 1
    np.testing.assert_allclose(
        model.condition().predict(stations)["mean"], expected.mean, atol=1e-4
    )


def test_a_posterior_of_splines_gives_values_at_the_knots(tiny, stations):
    field = fs.DEMF(tiny, KNOTS, **FORMS["C splines"], **SCALES)
    term = fs.Term(field, replicate="g", sum_to_zero=True)
    posterior = plain_model(stations, term).condition()
    table = posterior.field("u").reset_index()
    assert len(table) == 4 * len(KNOTS) * tiny.n_nodes
    x, y = tiny.points[table.node].T
    predicted = posterior.predict(table.assign(x=x, y=y, t=table.time), terms="u")
    pd.testing.assert_frame_equal(table[["mean", "sd"]], predicted[["mean", "sd"]], atol=1e-9)
    between = pd.DataFrame(tiny.points, columns=["x", "y"]).assign(t=2.6, g="b")
    means = posterior.predict(between, terms="u")["mean"]
    assert tiny.mass().diagonal() @ means == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("form", ["D splines", "nested"])
def test_they_forecast_on_dates_after_loading(tiny, panel, form, tmp_path, monkeypatch):
    monkeypatch.setattr(_matern, "NESTED_FROM", 100)
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 10)] * 2, margin=0) if form == "nested" else tiny
    options = FORMS.get(form, {"order": (2, 0, 1.7), **SPLINES}) | SCALES
    ahead = panel[:3].assign(t=[-0.5, 5.5, 6.75])
    longer = fs.DEMF(mesh, np.arange(-1, 8), **options)

    def dated(table):
        return table.assign(t=pd.Timestamp("2020-02-27") + pd.to_timedelta(table.t, unit="D"))

    field = fs.DEMF(mesh, pd.date_range("2020-02-27", periods=6), **options)
    model = plain_model(dated(panel), field)
    model.condition().save(tmp_path / "fit")
    expected = dense_kriging(panel, longer, ahead, model.params)
    monkeypatch.delattr(_matern, "coarser_meshes")  # the file must hold them
    predicted = fs.load(tmp_path / "fit").predict(dated(ahead))
    np.testing.assert_allclose(predicted["mean"], expected.mean, atol=1e-7)
    np.testing.assert_allclose(predicted["sd"], expected.sd, atol=1e-7)


@pytest.mark.parametrize("basis", ["linear", "quadratic"])
def test_a_sliver_of_a_step_is_not_continued_into_forecasts(tiny, panel, basis):
    knots = np.r_[-1e-3, 0:6, 5.001]
    field = fs.DEMF(tiny, knots, order="C", time_basis=basis, **SCALES)
    model, ahead = plain_model(panel, field), panel[:2].assign(t=[-1.5, 11])
    longer = field.with_times(np.r_[-2.001, -1.001, knots, 6.001:12])
    expected = dense_kriging(panel, longer, ahead, model.params)
    np.testing.assert_allclose(model.condition().predict(ahead)["sd"], expected.sd, rtol=1e-3)


def test_rounding_over_space_and_time_together_warns(rng):
    line = fs.interval_mesh(np.linspace(-1, 2, 61))
    table = pd.DataFrame({"x": rng.random(16), "t": np.arange(16), "z": rng.normal(size=16)})

    def conditioned(range_time, solver, knots=table.t):
        field = fs.DEMF(line, knots, order=(2, 0, 4), range_space=1, range_time=range_time, sigma=1)
        options = {"fields": field, "family": fs.Gaussian(0.3), "solver": solver}
        return fs.Model("z ~ 1", table, coords="x", time="t", **options).condition()

    with pytest.warns(fs.MeshWarning, match="20 edges .* 1,000 of .* rounding .*'stations'"):
        conditioned(1000, "sparse")
    with warnings.catch_warnings(action="error"):
        conditioned(1000, "stations")
        found, exact = (conditioned(300, s).predict(table)["sd"] for s in ("sparse", "stations"))
        posterior = conditioned(100, "sparse", [0, 5, 10, 15, 15.125])
    np.testing.assert_allclose(found, exact, rtol=0.01)
    with pytest.warns(fs.MeshWarning, match="With knots added .* rounding"):
        posterior.predict(table[:1].assign(t=20))


def test_a_fit_recovers_the_continuous_fields_parameters(rng):
    """The data come from the closed form, at more times than the splines have knots."""
    x, t = np.linspace(0, 5, 26), np.linspace(0, 40, 61)
    in_space = dense.matern_correlation(np.abs(x[:, None] - x), 1, 0.8)
    in_time = dense.matern_correlation(np.abs(t[:, None] - t), 5, 1.5)
    values = (
        np.linalg.cholesky(in_time) @ rng.normal(size=(61, 26)) @ np.linalg.cholesky(in_space).T
    )
    table = pd.DataFrame({"x": np.tile(x, 61), "t": np.repeat(t, 26)})
    table["z"] = 3 + 1.5 * values.ravel() + rng.normal(0, 0.8, len(table))
    line = fs.interval_mesh(np.linspace(-1.6, 6.6, 206))
    field = fs.DEMF(line, np.linspace(0, 40, 51), order=(2, 0, 1.3), **SPLINES)
    posterior = fs.Model("z ~ 1", table, coords="x", time="t", fields={"u": field}).fit()
    truth = {"u.range_space": 1, "u.range_time": 5, "u.sigma": 1.5, "noise.sigma": 0.8}
    dense.check_recovery(posterior, truth, 0.2)

"""DEMF fields with quadratic B-splines in time."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, linalg

import femspde as fs
from femspde.fields import _demf_factors
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:projector.. takes")

UNEVEN = np.array([0, 0.4, 1.1, 1.5, 2.5, 3.0])
LINE = fs.interval_mesh([0, 0.4, 1])
SCALES = {"range_space": 0.9, "range_time": 8, "sigma": 1.5}


def splines(knots, mesh=LINE, **options):
    return fs.DEMF(mesh, knots, time_basis="quadratic", **{"order": "C", **SCALES, **options})


def at_origin(times):
    return np.column_stack([np.zeros(len(times)), times])


def covariance_error(order, basis, knots, period=None):
    """The largest at any two times, as a share of the variance. Each mode of the mesh is compared
    with the Matérn process that it is in continuous time."""
    field = fs.DEMF(LINE, knots, order=order, time_basis=basis, period=period)
    field = field.with_params(range_space=2, range_time=1, sigma=1)
    (in_time, in_space, _), nu = field.order, field.smoothness[1]
    values, vectors = linalg.eigh(LINE.stiffness().toarray(), LINE.mass().toarray())
    modes = 1 + values / (2 * nu)
    shares = vectors[0] ** 2 * modes ** -(nu + 0.5)
    times = np.linspace(0, 4, 131)
    lags = times[:, None] + (0 if period is None else period * np.arange(-3, 4))
    rates = np.sqrt(8 * in_time - 4) * modes ** (in_space / 2)
    x = np.abs(lags)[..., None] * rates
    expected = (np.exp(-x) * (1 + (in_time == 2) * x)).sum(axis=1) @ shares
    found = field.covariance(at_origin(times), at_origin(times))
    variance = fs.Matern(LINE, range=2, sigma=1, nu=nu).variance()[0]
    return np.abs(found / variance - linalg.toeplitz(expected / expected[0])).max()


@pytest.mark.parametrize("order", "CD")
@pytest.mark.parametrize("count", [40, 80, 160])
def test_smooth_models_need_half_the_knots(order, count):
    linear = covariance_error(order, "linear", np.linspace(0, 4, count))
    assert covariance_error(order, "quadratic", np.linspace(0, 4, count // 2)) < linear


@pytest.mark.parametrize(("order", "rate"), [("A", 1), ("B", 1), ("C", 2), ("D", 2)])
@pytest.mark.parametrize("period", [None, 4])
def test_they_converge_on_unequal_knots(order, rate, period):
    def error(steps):
        even = np.linspace(0, 4, steps + (period is None), endpoint=period is None)
        return covariance_error(order, "quadratic", even + 0.2 * np.sin(np.pi * even / 2), period)

    assert np.log2(error(50) / error(100)) == pytest.approx(rate, abs=0.2)


@pytest.mark.parametrize("period", [None, 3.6])
def test_the_basis_is_of_quadratic_splines_on_the_knots(period, rng):
    field = splines(UNEVEN, period=period)
    knots = UNEVEN if period is None else np.r_[UNEVEN - period, UNEVEN, UNEVEN + period]
    times = np.linspace(knots[0], knots[-1], 200)
    curve = field.projector(at_origin(times)) @ rng.normal(size=field.precision().shape[0])
    fitted = interpolate.make_lsq_spline(times, curve, np.pad(knots, 2, "edge"), k=2)
    np.testing.assert_allclose(fitted(times), curve, atol=1e-12)
    np.testing.assert_allclose(field.projector(at_origin(times)).sum(axis=1), 1)


@pytest.mark.parametrize("order", "ABCD")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"period": 3.6},
        {"dirichlet": [False, False, True], "sigma_covariates": {"x": [0, 1, 2]}},
    ],
    ids=["plain", "cyclic", "scaled"],
)
def test_variances_draws_and_modes_are_of_the_values_at_the_knots(order, options, monkeypatch):
    field = splines(UNEVEN, order=order, **options)
    if "dirichlet" in options:
        field = field.with_params(sigma_x=0.5)
    else:
        monkeypatch.setattr(_demf_factors, "DENSE_MODES_UP_TO", 0)
    points = [[x, t] for t in UNEVEN for x in LINE.vertices[:, 0]]
    expected = dense.by_precision(field, points)
    np.testing.assert_allclose(field.covariance(points, points), expected, atol=1e-8)
    np.testing.assert_allclose(field.variance(), np.diag(expected).reshape(6, 3), atol=1e-8)
    dense.check_draws(field.sample(2000, rng=0), expected)
    modes = fs.karhunen_loeve(field, 18)
    shapes = modes.vectors.reshape(18, 18)
    np.testing.assert_allclose(shapes.T * modes.variances @ shapes, expected, atol=1e-7)


def test_other_knots_and_dates_keep_the_basis():
    days = pd.Timestamp("2020-02-27") + pd.to_timedelta(UNEVEN, unit="D")
    moved = splines(range(4)).with_times(days)
    assert list(moved.times) == list(days)
    np.testing.assert_allclose(moved.variance(), splines(UNEVEN).variance())


def test_a_span_of_time_sees_the_mean_of_the_spline(rng):
    starts, ends = np.array([0, 0.5, 0.2, 1.1, 2.9]), np.array([3, 0.9, 1.5, 2.7, 3])
    table = pd.DataFrame({"x": 0.0, "from": starts, "to": ends, "z": rng.normal(size=5)})
    for period, later in ((None, 0), (3.6, np.array([0, 3.6, 2, -2, 0.9]))):
        field = splines(UNEVEN, period=period)
        shifted = table.assign(**{"from": starts + later, "to": ends + later})
        times = np.linspace(shifted["from"], shifted["to"], 2001)
        rows = field.projector(at_origin(times.ravel())).toarray().reshape(2001, 5, -1)
        means = integrate.simpson(rows, dx=1 / 2000, axis=0)
        covariance = means @ np.linalg.solve(field.precision().toarray(), means.T)
        expected = dense.Kriging(covariance, np.ones((5, 1)), table.z.to_numpy(), 0.25)
        model = fs.Model(
            "z ~ 1", shifted, coords="x", span=("from", "to"), fields=field, family=fs.Gaussian(0.5)
        )
        assert model.log_likelihood() == pytest.approx(expected.reml, abs=1e-6)


def test_a_very_short_step_at_an_end_does_no_harm():
    knots = np.arange(8) * 0.7
    np.testing.assert_allclose(
        splines(np.r_[-1e-6, knots]).variance()[1:], splines(knots).variance(), rtol=1e-3
    )


@pytest.mark.parametrize("basis", ["linear", "quadratic"])
def test_knots_that_rounding_cannot_tell_apart_warn(basis):
    with pytest.warns(fs.MeshWarning, match="knots near 2.* too close"):
        fs.DEMF(LINE, [0, 1, 2, 2.00001, 2.00002, 3], order="C", range_time=8, time_basis=basis)


@pytest.mark.parametrize(("order", "step"), [("A", 3), ("C", 8)])
def test_long_steps_warn_with_the_variance_that_is_kept(order, step):
    with pytest.warns(fs.MeshWarning, match="too coarse") as caught:
        field = splines(step * np.arange(21), order=order)
    kept = field.variance()[10, 0] / fs.Matern(LINE, range=0.9, sigma=1.5).variance()[0]
    assert f"about {kept:.0%}" in str(caught[0].message)


@pytest.mark.parametrize("gap", [10, 14])
def test_a_gap_warns_with_the_least_variance_in_it(gap):
    with pytest.warns(fs.MeshWarning, match="Add knots in that gap") as caught:
        field = splines(np.r_[np.arange(-4, 1), gap + np.arange(5)] * 1.0)
    points = at_origin(np.linspace(0, gap, 30))
    least = np.diag(field.covariance(points, points)).min() / field.variance()[0, 0]
    told = float(str(caught[0].message).split("about ")[1].split("%")[0])
    assert told == pytest.approx(100 * least, abs=5)


def test_a_projector_warns_where_values_could_pass_for_coefficients():
    field = splines(UNEVEN)
    assert field.projector([[0, 1]]).shape[1] > field.sample(rng=0).size
    with pytest.warns(fs.InputWarning, match="takes the splines' coefficients"):
        splines(UNEVEN, period=4).projector([[0, 1]])


def test_an_unknown_basis_is_refused():
    with pytest.raises(fs.InputError, match="time_basis.*'linear', 'quadratic'"):
        fs.DEMF(LINE, range(4), time_basis="cubic")

"""The Kalman filter by frequency, against dense algebra on covariances summed from cosines."""

from functools import partial, reduce

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import femspde as fs
from femspde import spectral as sp
from femspde.spectral import _kalman
from femspde.spectral._zones import Zones

TIMES = np.array([0, 0.4, 0.8, 1.9, 2.0])
SPACING = np.array([0.7, 1.0, 1.3])
VELOCITY = np.array([1.3, -0.8, 0.5])
Kalman, fit_kalman = partial(sp.Kalman, border=0), partial(sp.fit_kalman, border=0)


def squared(xi):
    return np.sum(xi**2, axis=-1)


# For each dimension: a model, and by hand the rate and the source's spectrum at frequencies xi.
MODELS = {
    "advection": lambda d: (
        sp.advection_diffusion(VELOCITY[:d], kappa=0.6, diffusion=0.03 + 0.1 * np.eye(d)),
        lambda xi: 0.36 + 0.1 * squared(xi) + 0.03 * xi.sum(-1) ** 2 + 1j * xi @ VELOCITY[:d],
        lambda xi: 1,
    ),
    "evolution": lambda d: (
        sp.evolution(0.5 + 2 * sp.derivative(0) ** 3 / 9, source=sp.whittle(alpha=2, dim=d)),
        lambda xi: 0.5 - 2j * xi[:, 0] ** 3 / 9,
        lambda xi: (1 + squared(xi)) ** -2,
    ),
    "evolving_matern": lambda d: (
        sp.evolving_matern(kappa=0.8, alpha=3.5, a=0.2, dim=d),
        lambda xi: 0.2 * (0.64 + squared(xi)) ** 1.75,
        lambda xi: 1,
    ),
    "langevin": lambda d: (
        sp.langevin(nu=0.1, dim=d),
        lambda xi: (1 + squared(xi) + 0.1 * squared(xi) ** 2) / 2,
        lambda xi: 1,
    ),
    "leading_coefficient": lambda d: (
        sp.SPDE((2 - sp.laplacian) * sp.dt + 1, dim=d),
        lambda xi: 1 / (2 + squared(xi)),
        lambda xi: (2 + squared(xi)) ** -2,
    ),
}


def cosines(rate, source, shape, times, *, periods=1, averaged=False):
    """Σ S(ξ) exp(−Re rate |τ|) cos(ξ·h − Im rate τ) / volume, up to `periods` times Nyquist's."""
    spacing = SPACING[: len(shape)]
    lines = [np.arange(-(periods * n // 2), periods * n // 2 + 1) / n for n in shape]
    ends = [np.where(np.isclose(np.abs(line), periods / 2), 0.5, 1) for line in lines]
    cycles = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shape))
    xi = 2 * np.pi * cycles / spacing
    power = reduce(np.multiply.outer, ends).ravel() * source(xi) / (2 * rate(xi).real)
    power = power * np.prod(np.sinc(cycles), axis=1) ** (2 * averaged) / np.prod(shape * spacing)
    cells = np.indices(shape).reshape(len(shape), -1).T
    angles = (cells * spacing) @ xi.T
    lags = times[:, None] - times
    decay, turn = (np.multiply.outer(part, lags.ravel()) for part in (rate(xi).real, rate(xi).imag))
    size = power[:, None] * np.exp(-np.abs(decay))
    table = np.cos(angles) @ (size * np.cos(turn)) + np.sin(angles) @ (size * np.sin(turn))
    apart = np.ravel_multi_index(tuple((cells[:, None] - cells).T), shape, mode="wrap").T
    blocks = table[apart].reshape(len(cells), len(cells), *lags.shape)
    return blocks.transpose(2, 0, 3, 1).reshape(len(times) * len(cells), -1)


def drawn(covariance, shape, rng):
    values = linalg.cholesky(covariance, lower=True) @ rng.normal(size=len(covariance))
    return values.reshape(-1, *shape)


def log_density(values, covariance):
    root = stats.Covariance.from_cholesky(linalg.cholesky(covariance, lower=True))
    return stats.multivariate_normal(cov=root).logpdf(values.ravel())


def noisy(covariance, sd):
    return covariance + sd**2 * np.eye(len(covariance))


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *(("advection", s) for s in [(1,), (2,), (7,), (8,), (4, 6), (5, 4), (4, 3), (2, 3, 4)]),
        ("evolution", (6,)),
        ("evolving_matern", (3, 5)),
        ("langevin", (3, 3, 3)),
        ("leading_coefficient", (5,)),
    ],
)
def test_the_band_limited_likelihood_is_the_dense_one(name, shape, rng):
    model, rate, source = MODELS[name](len(shape))
    covariance = noisy(cosines(rate, source, shape, TIMES), 0.2)
    fields = drawn(covariance, shape, rng)
    options = {"times": TIMES, "noise": 0.2, "mean": 3, "aliases": False}
    kalman = Kalman(model, fields + 3, SPACING[: len(shape)], **options)
    assert kalman.log_likelihood == pytest.approx(log_density(fields, covariance), abs=1e-10)


@pytest.mark.parametrize("shape", [(8,), (7,), (4, 5), (2, 3, 2)])
def test_with_aliases_it_is_that_of_the_whole_spectrum(shape, rng):
    """The first aliases matter, and the further ones, which share one state, have no power."""
    dim = len(shape)

    def source(xi):
        return np.exp(-squared(xi * SPACING[:dim]) / 1.8)

    smooth = sp.SPDE(
        sp.Symbol(lambda xi: source(np.stack(np.broadcast_arrays(*xi), -1)) ** -0.5), dim=dim
    )
    model = sp.advection_diffusion(VELOCITY[:dim], kappa=0.6, diffusion=0.1, source=smooth)

    def rate(xi):
        return 0.36 + 0.1 * squared(xi) + 1j * xi @ VELOCITY[:dim]

    covariance = noisy(cosines(rate, source, shape, TIMES, periods=3), 0.1)
    fields = drawn(covariance, shape, rng)
    kalman = partial(Kalman, model, fields, SPACING[:dim], times=TIMES, noise=0.1, mean=0)
    expected = log_density(fields, covariance)
    assert kalman().log_likelihood == pytest.approx(expected, abs=1e-8)
    assert abs(kalman(aliases=False).log_likelihood - expected) > 1e-5


@pytest.mark.parametrize(
    ("name", "shape", "periods", "tolerance"),
    [("langevin", (6,), 1001, 1e-6), ("advection", (3, 4), 41, 1e-4)],
)
def test_far_aliases_of_values_and_of_cell_averages(name, shape, periods, tolerance, rng):
    model, rate, source = MODELS[name](len(shape))
    exact = cosines(rate, source, shape, TIMES, periods=periods, averaged=name == "advection")
    fields = drawn(noisy(exact, 0.1), shape, rng)
    kalman = Kalman(model, fields, SPACING[: len(shape)], times=TIMES, noise=0.1, mean=0)
    expected = log_density(fields, noisy(exact, 0.1))
    assert kalman.log_likelihood == pytest.approx(expected, abs=tolerance)


def test_the_filter_is_exact_for_far_aliases_that_are_one_autoregression(monkeypatch, rng):
    """Three zones are followed, and the others keep their variance and their covariance at 0.4."""
    shape, spacing = np.array([3, 5]), SPACING[:2]

    def source(xi):
        return np.exp(-squared(xi) / 150)

    def rate(xi):
        return 0.36 + 0.001 * squared(xi) + 1j * xi @ VELOCITY[:2]

    cells = np.indices(shape).reshape(2, -1).T
    laps = np.indices((27, 27)).reshape(2, -1).T - 13
    xi = 2 * np.pi * ((cells - shape // 2) / shape + laps[:, None]) / spacing
    power, near = source(xi) / (2 * rate(xi).real), np.abs(laps).max(axis=1) <= 1
    own_turn, rest = rate(xi[len(laps) // 2]).imag, power[~near].sum(axis=0)
    lagged = np.sum(power * np.exp(-0.4 * (rate(xi) - 1j * own_turn)), axis=0, where=~near[:, None])
    rates = np.r_[rate(xi[near]), [1j * own_turn - np.log(lagged / rest) / 0.4]]
    powers = np.r_[power[near], [rest]] / np.prod(shape * spacing)
    waves = np.exp(1j * (cells[:, None] - cells) * spacing @ xi[0].T)

    def at(lag):
        return np.real(waves @ np.sum(powers * np.exp(-rates * lag), axis=0))

    lumped = np.block([[at(s - t) if s >= t else at(t - s).T for t in TIMES] for s in TIMES])
    fields = drawn(noisy(lumped, 0.1), shape, rng)
    colour = sp.Symbol(lambda xi: np.exp((xi[0] ** 2 + xi[1] ** 2) / 300))
    model = sp.advection_diffusion(VELOCITY[:2], kappa=0.6, diffusion=0.001, source=sp.SPDE(colour))
    monkeypatch.setattr(_kalman, "zones_needed", lambda _, grid, *__: (Zones(grid, 3, False), 0))
    found = Kalman(model, fields, spacing, times=TIMES, noise=0.1, mean=0).log_likelihood
    assert found == pytest.approx(log_density(fields, noisy(lumped, 0.1)), abs=1e-8)
    assert rest.sum() > 0.2 * power.sum()


def kriged(covariance, seen, values, noise, *, known_mean):
    """The mean and sd everywhere, and the level: simple or ordinary kriging."""
    solve = partial(linalg.solve, noisy(covariance[seen][:, seen], noise), assume_a="pos")
    weights, of_ones = solve(covariance[seen]).T, solve(np.ones(len(values)))
    level_variance = 0 if known_mean else 1 / of_ones.sum()
    level = level_variance * of_ones @ values
    variance = np.diag(covariance) - np.sum(weights * covariance[:, seen], axis=1)
    variance += level_variance * (1 - weights.sum(axis=1)) ** 2
    return level + weights @ (values - level), np.sqrt(variance), level


@pytest.mark.parametrize("mean", [0, None])
@pytest.mark.parametrize("shape", [(6,), (4, 3), (3, 4)])
def test_predictions_before_among_and_after_the_data_are_kriging(shape, mean, rng):
    model, rate, source = MODELS["advection"](len(shape))
    times = np.r_[-0.3, TIMES, 2.7]
    covariance = cosines(rate, source, shape, times)
    fields = drawn(noisy(covariance, 0.2), shape, rng) + 1
    fields[[0, 3, 6]] = np.nan
    seen = np.isfinite(fields.ravel())
    values = fields.ravel()[seen]
    options = {"times": TIMES, "noise": 0.2, "mean": mean, "aliases": False}
    kalman = Kalman(model, fields[1:-1], SPACING[: len(shape)], **options)
    *expected, level = kriged(covariance, seen, values, 0.2, known_mean=mean == 0)
    expected = np.reshape(expected, (2, *fields.shape))
    np.testing.assert_allclose(kalman.predict(times[::-1]), expected[:, ::-1], atol=1e-10)
    np.testing.assert_allclose(
        kalman.predict(kind="observation")[1], np.hypot(expected[1, 1:-1], 0.2)
    )
    assert kalman.mean == pytest.approx(level)
    dense = log_density(values - level, noisy(covariance[seen][:, seen], 0.2))
    assert kalman.log_likelihood == pytest.approx(dense, abs=1e-10)


def test_the_filter_sees_only_the_past_of_its_own_realisation(rng):
    model, rate, source = MODELS["langevin"](1)
    covariance = cosines(rate, source, (4,), TIMES, periods=1001)
    fields = np.array([drawn(noisy(covariance, 0.2), (4,), rng) for _ in range(2)])
    pattern = np.arange(4.0)
    kalman = Kalman(model, fields + pattern, 0.7, times=TIMES, noise=0.2, mean=pattern)
    means, sds = kalman.filter()
    for k in range(len(TIMES)):
        past = np.arange(20) < 4 * (k + 1)
        mean, sd, _ = kriged(covariance, past, fields[1].ravel()[past], 0.2, known_mean=True)
        np.testing.assert_allclose(means[1, k] - pattern, mean.reshape(-1, 4)[k], atol=1e-7)
        np.testing.assert_allclose(sds[1, k], sd.reshape(-1, 4)[k], atol=1e-7)
    separately = sum(log_density(field, noisy(covariance, 0.2)) for field in fields)
    assert kalman.log_likelihood == pytest.approx(separately, abs=1e-6)


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_dates_count_in_days(zone):
    model, days = sp.demf("B", range_space=4, range_time=3, dim=1), np.array([0, 0.25, 2, 3.5])
    fields = model.simulate(8, times=days[:3], padding=0, rng=0)
    dates = pd.Timestamp("2024-02-28", tz=zone) + pd.to_timedelta(days, "D")
    dated = Kalman(model, fields, times=pd.Series(dates[:3]))
    np.testing.assert_allclose(
        dated.predict(dates[3]), Kalman(model, fields, times=days[:3]).predict(days[3:])
    )
    with pytest.raises(fs.InputError, match="dates, like those of the data"):
        dated.predict([4])


def test_data_that_are_not_periodic_are_told_so():
    model = sp.demf("B", range_space=8, range_time=4)
    fields = model.simulate((24, 48), times=range(12), padding=0, rng=0)[0]
    Kalman(model, fields)
    with pytest.warns(fs.InputWarning, match="not periodic along axis 1 of"):
        Kalman(model, fields[..., :24])
    Kalman(model, fields[..., :24], border=(0, 4))
    with pytest.warns(fs.InputWarning, match="about as long as the grid"):
        Kalman(model, fields[..., :6], border=(0, 1), noise=9)


def test_with_a_border_a_prediction_is_that_of_a_wider_grid_or_nan(rng):
    model = family(3, 0.4, 1)
    fields = model.simulate(128, times=range(6), padding=0, rng=rng)[0]
    fields += rng.normal(0, 0.1, fields.shape)
    kalman = partial(Kalman, model, noise=0.1, mean=0)
    expected, expected_sd = (x[:, :48] for x in kalman(fields).predict([2, 6, 8, 21, 99]))
    mean, sd = kalman(fields[:, :48], border=8).predict([2, 6, 8, 21, 99])
    given = np.isfinite(mean)
    assert np.all(np.abs(mean - expected)[given] < 0.5 * sd[given])
    np.testing.assert_allclose(sd[given], expected_sd[given], rtol=1e-3)
    # Patterns flow in at the first edge, until the data are forgotten.
    assert not given[1, :3].any()
    assert not given[2, :8].any()
    assert given[:3, 16:38].all()
    assert given[-1].all()


def test_a_border_removes_the_bias_of_data_that_are_not_periodic():
    truth = {"speed": 3, "kappa": 0.4, "sigma": 1}
    fields = family(**truth).simulate(40, times=range(8), size=40, rng=0)
    fit = partial(fit_kalman, family, fields, start=truth, mean=0)
    with pytest.warns(fs.InputWarning, match="wider border") as caught:
        fit(border=2)
    assert any("estimates move" in str(warning.message) for warning in caught)
    found = fit(border=9)
    assert all(abs(found.params[k] - truth[k]) < 4.5 * found.sd[k] < 0.4 * truth[k] for k in truth)


def family(speed, kappa, sigma):
    source = sp.whittle(kappa=0.5, alpha=1, dim=1)
    return sp.advection_diffusion([speed], kappa=kappa, diffusion=0.5, source=source, sigma=sigma)


def test_a_fit_finds_the_maximum_and_its_curvature(rng):
    truth = {"speed": -1.5, "kappa": 0.4, "sigma": 2, "noise": 0.5}
    times = np.cumsum(rng.uniform(0.5, 1.5, 40))
    fields = family(-1.5, 0.4, 2).simulate(128, times=times, padding=0, rng=rng)[0]
    fields += rng.normal(50, 0.5, fields.shape)
    start = {"speed": 0, "kappa": 1, "sigma": 1, "noise": 1}
    fit = fit_kalman(family, fields, times=times, start=start)
    assert fit.converged
    assert all(abs(fit.params[k] - truth[k]) < 4.5 * fit.sd[k] < 0.4 * abs(truth[k]) for k in truth)

    def drop(speed):
        *_, kappa, sigma, noise = fit.params.values()
        other = Kalman(family(speed, kappa, sigma), fields, times=times, noise=noise)
        return fit.log_likelihood - other.log_likelihood

    # The speed is orthogonal to the others, so one standard error costs half a unit.
    for sign in (-1, 1):
        assert drop(fit.params["speed"] + sign * fit.sd["speed"]) == pytest.approx(0.5, rel=0.25)


@pytest.mark.parametrize(("start", "message"), [(-8, r"about \(20\)"), (84, "half the grid")])
def test_a_fit_says_if_it_has_missed_the_motion(start, message, rng):
    def moving(speed):
        return sp.advection_diffusion([speed], kappa=0.3, diffusion=0.01)

    fields = moving(20).simulate(64, times=range(20), padding=0, rng=rng)
    fit = partial(fit_kalman, moving, fields, noise=0.1, aliases=False)
    assert fit(start={"speed": 19.9}).converged
    with pytest.warns(fs.ConvergenceWarning, match=message):
        assert not fit(start={"speed": start}).converged


def test_a_fit_names_what_the_data_do_not_determine():
    def doubled(a, b, sigma):
        return sp.demf("B", range_space=a * b, range_time=3, sigma=sigma, dim=1)

    fields = doubled(2, 2, 1).simulate(32, times=range(10), padding=0, rng=0)
    with pytest.warns(fs.ConvergenceWarning, match="do not determine a, b\\."):
        fit = fit_kalman(doubled, fields, start={"a": 1, "b": 3, "sigma": 2}, aliases=False)
    assert fit.sd["a"] == np.inf > fit.sd["sigma"]


LINE = sp.demf("B", dim=1)
FIELDS = np.sin(np.arange(12.0)).reshape(3, 4)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Kalman(sp.demf("C", dim=1), FIELDS), "first order"),
        (lambda: Kalman(sp.heat(dim=1), FIELDS), "no stationary solution"),
        (lambda: Kalman(sp.heat(dim=3), np.ones((2, 2, 2, 2))), "does not damp"),
        (lambda: Kalman(sp.demf("B"), FIELDS), "2 axes"),
        (lambda: Kalman(LINE, np.where(FIELDS > 0.95, np.nan, FIELDS)), "partly missing"),
        (lambda: Kalman(LINE, np.ma.masked_greater(FIELDS, 0.95)), "partly missing"),
        (lambda: Kalman(LINE, list(np.ma.masked_greater(FIELDS, 0.95))), "partly missing"),
        (lambda: Kalman(LINE, FIELDS, times=[[0, 1], [2]]), "real numbers or times"),
        (lambda: Kalman(LINE, FIELDS * np.nan), "only missing"),
        (lambda: Kalman(LINE, FIELDS, times=[0, 1]), "2 entries"),
        (lambda: Kalman(LINE, FIELDS, times=[0, 1, 1]), "increase"),
        (lambda: Kalman(LINE, FIELDS, mean=FIELDS), "mean must be"),
        (lambda: sp.Kalman(LINE, FIELDS), "border must be given"),
        (lambda: Kalman(LINE, FIELDS, border=1), "leave 4 points"),
        (lambda: fit_kalman(LINE, FIELDS, start={"sigma": 1}), "family must be"),
        (lambda: fit_kalman(family, FIELDS, start={"speed": 1}), "kappa"),
        (lambda: fit_kalman(family, FIELDS, start={"noise": 1}, noise=1), "not both"),
    ],
)
def test_bad_input(act, message):
    with pytest.raises(fs.InputError, match=message):
        act()

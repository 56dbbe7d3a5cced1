"""Stepping: cell averages, forcing, coefficients that change in time, and a non-linear drift."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import femspde as fs
from femspde import spectral as sp
from tests.spectral.test_simulation import check_mean, pair

X = np.arange(16) * np.pi / 8
on_circle = partial(sp.evolve, shape=16, spacing=np.pi / 8, padding=0, random=False)
HEAT, WAVE = sp.heat(dim=1), sp.wave(dim=1)


def between_cells(half_spectrum, steps=(0, 0)):
    """The covariance of averages over unit squares, by a plain sum over the plane."""
    xi = np.arange(-149.9, 150, 0.2)
    window = np.sinc(xi / (2 * np.pi)) ** 2 * 0.2 / (2 * np.pi)
    first, second = (window * np.exp(1j * xi * step) for step in steps)
    return np.real(first @ half_spectrum(xi[:, None], xi[:, None] ** 2 + xi**2) @ second)


def test_a_field_of_infinite_variance_is_stepped_as_its_cell_averages():
    def half_spectrum(lag, along, squared):
        return np.exp(-lag * (1 + squared + 3j * along)) / (2 + 2 * squared)

    times = [0, 0.05, 0.3]
    draws = sp.advection_diffusion([3, 0]).simulate((20, 20), times=times, size=300, rng=0)
    for k, steps in [(0, (0, 0)), (0, (1, 0)), (1, (0, 0)), (2, (1, 0)), (2, (-1, 0))]:
        products = pair(draws[:, 0], steps)[0] * pair(draws[:, k], steps)[1]
        expected = between_cells(partial(half_spectrum, times[k]), steps)
        assert check_mean(products, expected) < 7e-4
    check_mean(draws[:, 2] ** 2, 0.0836)


@pytest.mark.parametrize(
    ("model", "spectrum"),
    [
        (sp.heat(), lambda _, s: -np.expm1(-2 * s) / (2 * s)),
        (sp.wave(), lambda _, s: (1 - np.sinc(2 * np.sqrt(s) / np.pi)) / (2 * s)),
    ],
    ids=["heat", "wave"],
)
def test_so_is_one_that_starts_at_zero(model, spectrum):
    draws = model.simulate((32, 32), times=[0, 0.3, 1], start="zero", size=150, padding=0, rng=0)
    assert check_mean(draws[:, 2] ** 2, between_cells(spectrum)) < 0.01 * between_cells(spectrum)


def test_values_have_their_variance_on_a_coarse_grid_without_a_stationary_solution():
    options = {"times": [0, 0.1, 0.4], "start": "zero", "size": 200, "rng": 0}
    check_mean(HEAT.simulate(200, **options)[:, 2] ** 2, np.sqrt(0.4 / (2 * np.pi)))
    check_mean(sp.wave(dim=1).simulate(200, **options)[:, 2] ** 2, 0.4**2 / 4)


def test_a_steady_forcing_needs_no_steps():
    options = {"times": [0, 0.7], "forcing": 1 + np.cos(2 * X)}
    heated, shaken = (on_circle(model, **options)[0, 1] for model in (HEAT, sp.wave(dim=1)))
    np.testing.assert_allclose(heated, 0.7 - np.expm1(-2.8) / 4 * np.cos(2 * X))
    np.testing.assert_allclose(shaken, 0.7**2 / 2 + (1 - np.cos(1.4)) / 4 * np.cos(2 * X))


def test_beyond_the_grid_a_number_goes_on_and_an_array_is_zero():
    solve = partial(sp.evolve, HEAT, 41, 0.25, times=[0, 9], random=False)
    np.testing.assert_allclose(solve(forcing=2)[0, 1], 18)
    x = np.linspace(-5, 5, 41)
    spread = np.exp(-(x**2) / 37) / np.sqrt(37)
    np.testing.assert_allclose(solve(start=np.exp(-(x**2)))[0, 1], spread, atol=1e-4)


def order(solve, exact):
    """Of convergence, from two steps."""
    coarse, fine = (np.abs(solve(step=step)[0, -1] - exact).max() for step in (0.04, 0.02))
    assert fine < 0.02
    return np.log2(coarse / fine)


def test_a_changing_forcing_converges_as_the_step_squared():
    solve = partial(on_circle, HEAT, times=[0, 1], forcing=lambda t: np.exp(t) * np.sin(X))
    assert order(solve, np.sinh(1) * np.sin(X)) == pytest.approx(2, abs=0.05)


def test_changing_coefficients_converge_as_the_step_squared():
    def model(t):
        return sp.advection_diffusion([np.cos(t)], kappa=t, diffusion=0.5 / t)

    solve = partial(on_circle, model, times=[1, 2], start=np.sin(X))
    exact = np.exp(-7 / 3) / np.sqrt(2) * np.sin(X - np.sin(2) + np.sin(1))
    assert order(solve, exact) == pytest.approx(2, abs=0.05)


def test_a_drift_converges_as_the_step_to_a_front_of_allen_and_cahn():
    x = np.arange(128) * 0.4
    fronts = np.tanh((x - 12.8) / np.sqrt(2)) * np.tanh((38.4 - x) / np.sqrt(2))
    solve = partial(on_circle, HEAT, times=[0, 1], drift=lambda u: u - u**3)
    np.testing.assert_allclose(
        solve(shape=128, spacing=0.4, start=fronts, step=0.1)[0, 1], fronts, atol=1e-5
    )
    exact = (1 + 24 * np.exp(-2)) ** -0.5
    assert order(partial(solve, start=np.full(16, 0.2)), exact) == pytest.approx(1, abs=0.05)


def test_a_wave_with_a_drift_keeps_its_energy_and_converges_as_the_step_squared():
    def acceleration(_, state):
        u, speed = state.reshape(2, 16)
        return np.r_[speed, np.fft.irfft(-(np.arange(9) ** 2) * np.fft.rfft(u)) - u**3]

    start = np.sin(X) + 0.5
    exact = integrate.solve_ivp(acceleration, (0, 20), np.r_[start, 0 * X], "DOP853", rtol=1e-8)
    solve = partial(on_circle, WAVE, times=[0, 20], start=start, drift=lambda u: -(u**3))
    assert order(solve, exact.y[:16, -1]) == pytest.approx(2, abs=0.05)


def test_a_drift_does_not_resonate_with_waves_of_two_steps():
    step = np.pi / np.sqrt(49.5)
    options = {"times": step * np.array([0, 20]), "step": step, "drift": lambda u: -u / 2}
    rippled = on_circle(WAVE, start=np.cos(7 * X), **options)[0, 1]
    assert np.abs(rippled).max() <= 1


@pytest.mark.parametrize(
    "act",
    [
        partial(HEAT.simulate, 8, start="zero"),
        partial(sp.demf("C", dim=1).simulate, 8, padding=0),
        partial(sp.evolve, HEAT, 8),
    ],
    ids=["stepped", "in one piece", "evolve"],
)
def test_dates_and_durations_count_in_days(act):
    dates = pd.date_range("2024-02-29", periods=3, freq="6h", tz="Europe/Oslo")
    expected = act(times=[0, 0.25, 0.5], rng=0)
    for times in (dates, dates - dates[0], dates.astype(str)):
        np.testing.assert_allclose(act(times=times, rng=0), expected, atol=1e-9)


def test_so_do_lags():
    covariance = partial(sp.demf("B", dim=1).covariance, 0)
    for lag in (pd.Timedelta("6h"), np.array([[6]], "m8[h]")):
        np.testing.assert_allclose(covariance(lag), covariance(0.25))


def test_a_function_gets_dates_as_days_since_1970():
    options = {"times": ["1970-01-02", "1970-01-03"], "step": np.timedelta64(12, "h")}
    found = on_circle(HEAT, forcing=lambda t: t**2, **options)
    np.testing.assert_allclose(found[0, 1], (1.25**2 + 1.75**2) / 2)


def test_noise_whose_strength_changes():
    def model(t):
        return sp.evolution(1 - 0 * sp.laplacian, source=sp.matern(range=2, sigma=1 + t, dim=1))

    draws = sp.evolve(model, 100, times=[0, 1], step=0.1, start="stationary", size=300, rng=0)
    added = integrate.quad(lambda t: (1 + t) ** 2 * np.exp(2 * t - 2), 0, 1)[0]
    check_mean(draws[:, 1] ** 2, np.exp(-2) / 2 + added, slack=3e-3)
    check_mean(draws[:, 0] * draws[:, 1], np.exp(-1) / 2)


def test_noise_and_a_drift_settle_to_the_gibbs_law():
    """With a source far wider than the grid, du = −(u + u³) dt + dW at every point."""
    model = sp.evolution(1 - 0 * sp.laplacian, source=sp.matern(range=0.01, nu=2, dim=1))
    options = {"times": [0, 3], "step": 0.01, "size": 100, "padding": 0, "rng": 0}
    draws = sp.evolve(model, 100, drift=lambda u: -(u**3), **options)
    u = np.linspace(-4, 4, 400)
    expected = np.average(u**2, weights=np.exp(-(u**2) - u**4 / 2))
    assert check_mean(draws[:, 1] ** 2, expected, slack=3e-3) < 0.005


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (HEAT, {"drift": np.square, "step": 0.01}, r"blows up .* time 1\.\d+.*shorter step"),
        (HEAT, {"drift": lambda u: -40 * np.sin(u), "step": 0.5}, "faster than the steps"),
        (HEAT, {"drift": lambda u: np.sqrt(u - 2), "step": 0.1}, "not finite at time 0"),
        (sp.evolution(sp.laplacian, dim=1), {}, "real part of its symbol is negative"),
    ],
)
def test_a_step_that_blows_up(model, options, message):
    with pytest.raises(fs.NumericalError, match=message):
        on_circle(model, times=[0, 5], start=np.ones(16), **options)


def test_warnings_of_coarse_steps_and_of_a_drift_without_values():
    with pytest.warns(fs.ConvergenceWarning, match="inaccurate from time 1 on"):
        on_circle(HEAT, times=[0, 2], start=np.full(16, 289), drift=lambda u: 288 - u, step=1)
    with pytest.warns(fs.ConvergenceWarning, match="inaccurate from time"):  # by a radian at 200
        on_circle(WAVE, times=[0, 200], start=np.ones(16), drift=lambda u: -u, step=0.35)
    with pytest.warns(fs.InputWarning, match="infinite variance"):
        sp.evolve(sp.heat(), (4, 4), times=[0, 0.1], drift=np.sin, step=0.1, padding=0)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sp.demf("C", dim=1), {}, "first-order or wave"),
        (lambda t: sp.wave(dim=1) if t else HEAT, {"step": 1}, "keep its dimension"),
        (HEAT, {"drift": np.sin}, "step must be given"),
        (HEAT, {"drift": np.ravel, "step": 1}, "drift's result"),
        (HEAT, {"drift": np.sin, "step": 1, "padding": None}, "padding must be given"),
        (HEAT, {"forcing": np.ones(3)}, r"shape \(16,\)"),
        (HEAT, {"forcing": lambda t: np.nan, "step": 1}, "forcing at time 0.5"),
        (HEAT, {"start": "stationary"}, "random=False"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(fs.InputError, match=message):
        on_circle(model, times=[0, 1], **options)

"""Operator-scaling fields."""

import numpy as np
import pytest
from scipy import linalg, special

import femspde as fs
from femspde import spectral as sp

EXPONENTS = {
    "line": [[1.3]],
    "diagonal": [[1, 0], [0, 2.5]],
    "shear": [[1, 0.8], [0, 1]],
    "spiral": [[1, -2], [1, 1.4]],
    "volume": [[1, 0.3, 0], [0.2, 1.5, 0.1], [0, -0.3, 2]],
}


@pytest.mark.parametrize("name", EXPONENTS)
@pytest.mark.parametrize("c", [0.013, 7.7])
def test_the_scaling_law(name, c, rng):
    exponent = np.array(EXPONENTS[name])
    model = sp.OperatorScaling(exponent, 0.6)
    points = rng.normal(size=(6, len(exponent)))
    moved = points @ linalg.expm(np.log(c) * exponent).T
    expected = c**1.2 * model.covariance(points, points)
    np.testing.assert_allclose(model.covariance(moved, moved), expected, atol=1e-8 * expected.max())


@pytest.mark.parametrize("hurst", [0.02, 0.5, 0.99])
@pytest.mark.parametrize("turn", [0, 3])
def test_an_even_stretch_is_fractional_brownian(hurst, turn, rng):
    model = sp.OperatorScaling([[1, -turn], [turn, 1]], hurst, sigma=3)
    h = rng.normal(size=(5, 2)) * np.logspace(-8, 8, 5)[:, None]
    expected = 4.5 * np.linalg.norm(h, axis=1) ** (2 * hurst)
    np.testing.assert_allclose(model.variogram(h), expected, rtol=1e-8)


def test_parabolic_scaling_has_a_closed_form(rng):
    """With u = r⁻² and by parts, ∫ (x² + 2y²u) exp(−x²u − y²u²) u^(−H) du is in D_ν."""
    hurst, (x, y) = 0.3, rng.uniform(0.5, 1.5, (2, 8))

    def moment(power):
        z = x**2 / (np.sqrt(2) * y)
        cylinder = np.exp(z**2 / 4) * special.pbdv(-power, z)[0]
        return special.gamma(power) * (2 * y**2) ** (-power / 2) * cylinder

    integral = x**2 * moment(1 - hurst) + 2 * y**2 * moment(2 - hurst)
    found = sp.OperatorScaling(np.diag([1, 2]), hurst).variogram(np.c_[x, y])
    np.testing.assert_allclose(found, integral / (2 * special.gamma(1 - hurst)), rtol=1e-7)


@pytest.mark.parametrize("name", ["line", "spiral"])
def test_draws_have_the_variogram(name, rng):
    model = sp.OperatorScaling(EXPONENTS[name], 0.7, sigma=2)
    shape, spacing = ((30,), [0.3]) if name == "line" else ((4, 3), [0.8, 0.5])
    draws = model.simulate(shape, spacing, size=600, rng=rng).reshape(600, -1)
    points = np.indices(shape).reshape(len(shape), -1).T[1:] * spacing
    assert not draws[:, 0].any()
    root = np.linalg.cholesky(model.covariance(points, points))
    white = np.linalg.solve(root, draws[:, 1:].T)
    np.testing.assert_allclose(white @ white.T / 600, np.eye(len(points)), atol=0.25)
    assert np.mean(white**2) == pytest.approx(1, abs=5 * np.sqrt(2 / white.size))


def test_a_semivariance_that_rounding_decides_is_announced():
    model = sp.OperatorScaling([[3, 2], [2, 3]], 0.9)
    along = model.variogram([[1, -1], [2, -2]])
    assert along[1] / along[0] == pytest.approx(2**1.8)
    with pytest.warns(fs.ConvergenceWarning, match="rounding"):
        model.variogram([1e-6, -1e-6])
    with pytest.warns(fs.ConvergenceWarning, match="rounding"):
        model.simulate((2, 2), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.OperatorScaling([1, 2], 0.5), "square matrix"),
        (lambda: sp.OperatorScaling([[1, 2], [2, 1]], 0.5), "positive real parts"),
        (lambda: sp.OperatorScaling(np.diag([1, 2]), 1), "hurst must be below 1"),
        (lambda: sp.OperatorScaling(np.diag([1, 99]), 0.5), "at most 50 times"),
        (lambda: sp.OperatorScaling(np.eye(2), 0.5).variogram([1, 2, 3]), "vectors"),
        (lambda: sp.OperatorScaling(np.diag([1, 45]), 0.5).simulate((2, 2), 1e-9), "too small"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()

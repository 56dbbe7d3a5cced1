"""Matérn fields of several components."""

import re

import numpy as np
import pytest
from scipy.special import gamma

import femspde as fs
from femspde import spectral as sp

RHO = np.array([[1, 0.5, -0.4], [0.5, 1, 0.1], [-0.4, 0.1, 1]])


def scaled(rho, factor):
    return factor * rho + (1 - factor) * np.eye(len(rho))


def largest_factor(rho, ranges, nu, dim):
    """By a dense search over the spectra as Gneiting, Kleiber and Schlather give them."""
    t = np.geomspace(1e-8, 1e12, 20_000)[:, None, None]
    squares = 8 * nu / ranges**2
    spectra = gamma(nu + dim / 2) / gamma(nu) * squares**nu / (squares + t) ** (nu + dim / 2)
    sds = np.sqrt(np.diagonal(spectra, axis1=1, axis2=2))
    coherences = rho * spectra / (sds[:, None] * sds[..., None])
    return 1 / (1 - np.linalg.eigvalsh(coherences).min())


@pytest.mark.parametrize(("count", "dim"), [(2, 3), (3, 1), (3, 2), (5, 2)])
def test_validity_ends_where_the_spectra_say(count, dim, rng):
    a, b, c = (m + m.T for m in rng.random((3, count, count)))
    cross = 1 - np.eye(count)
    own = rng.uniform(0.3, 2, count)
    rho, ranges, nu = 1 - cross * a, 1 + b, np.add.outer(own, own) / 2 + cross * (0.1 + c / 4)
    factor = largest_factor(rho, ranges, nu, dim)
    options = {"range": ranges, "nu": nu, "dim": dim}
    sp.MultivariateMatern(rho=scaled(rho, factor * (1 - 1e-5)), **options)
    with pytest.raises(fs.InputError, match="not positive semi-definite"):
        sp.MultivariateMatern(rho=scaled(rho, factor * (1 + 1e-5)), **options)


def test_valid_pairs_do_not_make_a_valid_whole_and_the_advice_holds():
    rho = scaled(np.ones((3, 3)), -0.6)
    sp.MultivariateMatern(rho=rho[:2, :2])
    with pytest.raises(fs.InputError, match=r"at most 0\.8333 times") as error:
        sp.MultivariateMatern(rho=rho)
    advised = float(re.findall(r"at most (\S+)", str(error.value))[0])
    sp.MultivariateMatern(rho=scaled(rho, advised))


def test_a_rough_cross_term_needs_no_correlation():
    nu = [[1, 1.4], [1.4, 2]]
    sp.MultivariateMatern(rho=np.eye(2), nu=nu)
    with pytest.raises(fs.InputError, match="cross nu of components 0 and 1"):
        sp.MultivariateMatern(rho=[[1, 1e-6], [1e-6, 1]], nu=nu)


def test_a_singular_model_is_valid_and_drawn(rng):
    model = sp.MultivariateMatern(rho=np.outer([1, -1, 1], [1, -1, 1]), sigma=[1, 2, 3])
    on_grid = model.simulate((8, 8), rng=rng)
    for (draw,) in (on_grid, *(model.simulate_at(rng.random((n, 2))) for n in (5, 400))):
        np.testing.assert_allclose(draw[1:], [-2 * draw[0], 3 * draw[0]], atol=1e-5)


@pytest.mark.parametrize("where", ["grid", "few points", "many points"])
def test_draws_have_the_cross_covariances(where, rng):
    nu = np.array([[0.5, 1.5, 1.5], [1.5, 1.5, 1.5], [1.5, 1.5, 1.5]])
    rho, sigma, h = scaled(RHO, 0.9), np.array([1, 2, 0.5]), 0.75
    model = sp.MultivariateMatern(rho=rho, nu=nu, range=np.sqrt(8 * nu), sigma=sigma, dim=1)
    correlations = rho * np.exp(-h) * np.where(nu == 0.5, 1, 1 + h)
    np.testing.assert_allclose(model.covariance(h), correlations * np.outer(sigma, sigma))
    count = 10_000
    if where == "grid":
        draws = model.simulate(16 * count, h, rng=rng)[0].reshape(3, count, 16).swapaxes(0, 1)
    elif where == "few points":
        draws = model.simulate_at([0, h], size=count, rng=rng)
    else:
        points = np.add.outer(50.0 * np.arange(count), [0, h]).ravel()
        draws = model.simulate_at(points, rng=rng)[0].reshape(3, count, 2).swapaxes(0, 1)
    here, there = draws[..., 0] / sigma, draws[..., 1] / sigma
    np.testing.assert_allclose(here.T @ here / count, rho, atol=0.06)
    np.testing.assert_allclose(here.T @ there / count, correlations, atol=0.06)


def test_correlations_in_single_precision_serve(rng):
    rho = np.corrcoef(rng.normal(size=(6, 50)), dtype=np.float32)
    np.testing.assert_allclose(sp.MultivariateMatern(rho=rho).covariance(0), rho, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 0.5}, "symmetric matrix"),
        ({"rho": np.triu(RHO)}, "symmetric matrix"),
        ({"rho": 2 * RHO}, "ones on its diagonal"),
        ({"nu": [1, 2]}, "nu must be one number, 3"),
        ({"range": 1 + np.triu(RHO)}, "range must be one number, 3"),
        ({"sigma": [1, 0, 1]}, "sigma must be positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(fs.InputError, match=message):
        sp.MultivariateMatern(**{"rho": RHO, **options})

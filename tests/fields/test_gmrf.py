import numpy as np
import pytest
from scipy import linalg, stats

import femspde as fs
from tests import dense


@pytest.fixture
def gaussian(rng):
    root = rng.normal(size=(8, 8))
    return root @ root.T + np.eye(8), rng.normal(size=8)


def test_moments_density_and_draws(backend, gaussian, rng):
    precision, mean = gaussian
    gmrf = fs.GMRF(precision, mean)
    covariance = np.linalg.inv(precision)
    x = rng.normal(size=(3, 8))
    np.testing.assert_allclose(gmrf.variance(), np.diag(covariance))
    np.testing.assert_allclose(
        gmrf.log_density(x), stats.multivariate_normal(mean, covariance).logpdf(x)
    )
    assert isinstance(gmrf.log_density(x[0]), float)
    dense.check_draws(gmrf.sample(20_000, rng=0), covariance, mean)


def test_noisy_and_exact_conditions_in_any_order(backend, gaussian, rng):
    precision, mean = gaussian
    rows, values, sd = rng.normal(size=(5, 8)), rng.normal(size=5), np.array([0, 0, 0.3, 1, 2])
    covariance = np.linalg.inv(precision)
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.diag(sd**2))
    centre, spread = mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance
    prior = fs.GMRF(precision, mean)
    stepwise = prior.constrain(rows[:2], values[:2]).condition(rows[2:], values[2:], sd[2:])
    for gmrf in (prior.condition(rows, values, sd), stepwise):
        np.testing.assert_allclose(gmrf.mean, centre, atol=1e-10)
        np.testing.assert_allclose(gmrf.variance(), np.diag(spread), atol=1e-10)
        draws = gmrf.sample(10_000, rng=1)
        np.testing.assert_allclose(draws @ rows[:2].T - values[:2], 0, atol=1e-10)
        dense.check_draws(draws, spread, centre)
        basis = linalg.null_space(rows[:2])
        within = stats.multivariate_normal(centre @ basis, basis.T @ spread @ basis)
        np.testing.assert_allclose(gmrf.log_density(draws[:3]), within.logpdf(draws[:3] @ basis))
        assert gmrf.log_density(draws[0] + rows[0]) == -np.inf


def test_an_intrinsic_precision_becomes_proper_with_data():
    walk = fs.GMRF([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    np.testing.assert_allclose(walk.condition([[1, 0, 0]], [4], 1).variance(), [1, 2, 3])
    with pytest.raises(fs.NumericalError, match="singular"):
        walk.variance()


def test_bad_input():
    for arguments, message in [
        (([[1, 2], [0, 1]],), "symmetric"),
        (([[1, 0]],), "square"),
        ((np.eye(2), [1, 2, 3]), "mean"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            fs.GMRF(*arguments)
    with pytest.raises(fs.NumericalError, match="repeat"):
        fs.GMRF(np.eye(3)).constrain([[1, 1, 0], [2, 2, 0]])
    with pytest.raises(fs.InputError, match="noise_sd is negative"):
        fs.GMRF(np.eye(2)).condition(np.eye(2), [0, 0], -1)

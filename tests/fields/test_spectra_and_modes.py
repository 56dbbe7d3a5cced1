"""Simulation from any spectrum, and Karhunen–Loève modes."""

import numpy as np
import pytest

import femspde as fs
from tests import dense

XY, TIMES = ["x", "y"], [0, 1, 2.5, 4, 5]
SPACE = {"range": 0.6, "sigma": 0.9}


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_any_spectrum_is_sampled_within_the_tolerance(coarse, tolerance):
    def spectrum(x):
        return (4 + x**0.8) ** -1.7

    root = np.sqrt(coarse.mass().diagonal())
    values, vectors = np.linalg.eigh(coarse.stiffness().toarray() / np.outer(root, root))
    smooth = (lambda x: (20 + x) ** -1.3) if tolerance < 1e-3 else spectrum
    draws = fs.sample_spectrum(coarse, smooth, 3, rng=4, tolerance=tolerance)
    amplitudes = (draws * root @ vectors) / (
        np.random.default_rng(4).standard_normal((3, 72)) @ vectors
    )
    np.testing.assert_allclose(
        amplitudes, np.tile(np.sqrt(smooth(np.maximum(values, 0))), (3, 1)), rtol=tolerance * 1.01
    )
    with pytest.raises(fs.InputError, match="inf at the eigenvalue 0"):
        fs.sample_spectrum(coarse, lambda x: 1 / x)


@pytest.mark.parametrize("count", [6, 72])
def test_karhunen_loeve_modes(coarse, count):
    modes = fs.karhunen_loeve(fs.Matern(coarse, **SPACE), count)
    nodes = dense.matern_nodes(coarse, 0.6, 0.9)
    weights = coarse.mass().diagonal()
    values = np.sort(np.linalg.eigvals(nodes * weights).real)[::-1]
    np.testing.assert_allclose(modes.explained, values[:count] / values.sum())
    np.testing.assert_allclose(
        modes.vectors * weights @ nodes, modes.variances[:, None] * modes.vectors, atol=1e-9
    )
    np.testing.assert_allclose(modes.vectors * weights @ modes.vectors.T, np.eye(count), atol=1e-9)
    dense.check_draws(modes.sample(4000, rng=0), modes.vectors.T * modes.variances @ modes.vectors)

"""Plain dense algebra in covariance form, against which the sparse engine is tested."""

import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.special import gamma, kv


def matern_correlation(distance, range_, nu):
    x = np.maximum(np.sqrt(8 * nu) * np.asarray(distance) / range_, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def matern_nodes(mesh, range_, sigma, nu=1.0):
    """The covariance of the nodes for any ν on flat space, by eigendecomposition."""
    kappa, alpha = np.sqrt(8 * nu) / range_, nu + mesh.dim / 2
    values, vectors = linalg.eigh(mesh.stiffness().toarray(), mesh.mass().toarray())
    variance = gamma(nu) / (gamma(alpha) * (4 * np.pi) ** (mesh.dim / 2) * kappa ** (2 * nu))
    return vectors * (kappa**2 + values) ** -alpha @ vectors.T * sigma**2 / variance


def by_precision(field, points):
    """The covariance at points, by inverting the field's precision."""
    rows = field.projector(points).toarray()
    return rows @ np.linalg.solve(field.precision().toarray(), rows.T)


class Kriging:
    """Universal kriging. The covariance and the design hold the observed rows first."""

    def __init__(self, covariance, design, y, noise_variance):
        n = len(y)
        total = covariance[:n, :n] + np.eye(n) * noise_variance
        inverse, known = np.linalg.inv(total), design[:n]
        information = known.T @ inverse @ known
        self.beta_covariance = np.linalg.inv(information)
        self.beta = self.beta_covariance @ known.T @ inverse @ y
        residual = y - known @ self.beta
        self.ml = -(np.linalg.slogdet(2 * np.pi * total)[1] + residual @ inverse @ residual) / 2
        self.reml = self.ml - np.linalg.slogdet(information / (2 * np.pi))[1] / 2
        weights = covariance[n:, :n] @ inverse
        unexplained = design[n:] - weights @ known
        self.mean = design[n:] @ self.beta + weights @ residual
        self.covariance = (
            covariance[n:, n:]
            - weights @ covariance[:n, n:]
            + unexplained @ self.beta_covariance @ unexplained.T
        )
        self.sd = np.sqrt(np.diag(self.covariance))


def differences(function, params, step=1e-3):
    """A sixth-order finite-difference gradient."""
    gradient = {}
    for name, value in params.items():
        h = step * (abs(value) or 1)
        rises = [
            function({**params, name: value + k * h}) - function({**params, name: value - k * h})
            for k in (1, 2, 3)
        ]
        gradient[name] = (45 * rises[0] - 9 * rises[1] + rises[2]) / (60 * h)
    return gradient


def check_gradient(model, params=None, method="reml", tolerance=1e-7, step=3e-3):
    value, gradient = model.log_likelihood_and_gradient(params, method=method)
    assert value == pytest.approx(model.log_likelihood(params, method=method), abs=1e-8)
    at = {name: {**model.params, **(params or {})}[name] for name in gradient}
    expected = differences(lambda p: model.log_likelihood(p, method=method), at, step)
    assert gradient == pytest.approx(expected, rel=tolerance, abs=tolerance)


def check_kriging(model, params, targets, expected):
    assert model.log_likelihood(params) == pytest.approx(expected.reml, abs=1e-8)
    assert model.log_likelihood(params, method="ml") == pytest.approx(expected.ml, abs=1e-8)
    predicted = model.condition(params).predict(targets)
    np.testing.assert_allclose(predicted["mean"], expected.mean, atol=1e-8, rtol=0)
    np.testing.assert_allclose(predicted["sd"], expected.sd, atol=1e-8, rtol=0)


def check_laplace(model, table, field, density):
    """A model of "z ~ w" and this field, whose rows have the log `density` at η."""
    design = np.column_stack(
        [field.mesh.projector(table[["x", "y"]]).toarray(), np.ones(len(table)), table.w]
    )
    prior = np.pad(field.precision().toarray(), (0, 2))

    def slopes(eta):
        nodes = np.linspace(-1, 1, 13)
        fitted = np.polynomial.polynomial.polyfit(
            nodes, [np.asarray(density(eta + 0.15 * node)) for node in nodes], 10
        )
        return fitted[1] / 0.15, 2 * fitted[2] / 0.15**2

    x = optimize.minimize(
        lambda x: x @ prior @ x / 2 - density(design @ x).sum(),
        np.zeros(len(prior)),
        jac=lambda x: prior @ x - design.T @ slopes(design @ x)[0],
    ).x
    for _ in range(4):
        first, second = slopes(design @ x)
        hessian = prior - design.T * second @ design
        x += np.linalg.solve(hessian, design.T @ first - prior @ x)
    common = (
        density(design @ x).sum() - x @ prior @ x / 2 + np.linalg.slogdet(prior[:-2, :-2])[1] / 2
    )

    assert model.log_likelihood() == pytest.approx(
        common - np.linalg.slogdet(hessian)[1] / 2 + np.log(2 * np.pi), abs=1e-8
    )
    assert model.log_likelihood(method="ml") == pytest.approx(
        common - np.linalg.slogdet(hessian[:-2, :-2])[1] / 2, abs=1e-8
    )
    predicted = model.condition().predict(table)
    np.testing.assert_allclose(predicted["mean"], design @ x, atol=1e-8)
    np.testing.assert_allclose(
        predicted.sd**2, np.diag(design @ np.linalg.solve(hessian, design.T)), atol=1e-8
    )
    for method in ("reml", "ml"):
        check_gradient(model, method=method, tolerance=1e-6)


def check_draws(draws, covariance, mean=0.0):
    """Sample moments, each within five of its standard errors."""
    count, variances = len(draws), np.diag(covariance)
    centred = draws.reshape(count, -1) - mean
    assert np.all(np.abs(centred.mean(axis=0)) <= 5 * np.sqrt(variances / count) + 1e-9)
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert np.all(np.abs(centred.T @ centred / count - covariance) <= 5 * errors + 1e-9)


def check_recovery(posterior, truth, widest=0.5):
    """Each true value is within 3.3 standard errors, which are small enough to mean something."""
    assert posterior.convergence.converged
    table = posterior.parameter_table(level=0.999)
    for name, value in truth.items():
        assert table.lower[name] < value < table.upper[name], (name, table)
        # The sd of a scale is in proportion to its estimate, which may be high by chance.
        size = max(abs(value), abs(table.estimate[name]))
        assert table.sd[name] < widest * size, (name, table)

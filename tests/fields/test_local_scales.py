"""A field is the same wherever its covariates have their zero, and in any order of its times."""

import numpy as np
import pytest

import femspde as fs

PLANE = fs.grid_mesh(*[np.linspace(0, 1, 9)] * 2, margin=0)


@pytest.fixture(scope="module")
def globe():
    return fs.sphere_mesh(max_edge=0.45, radius=1)


def varying(kind, mesh, shift, **options):
    x = mesh.vertices[:, 0] + shift
    scales = {"sigma": np.exp(0.5 * shift), "range_covariates": {"x": x}}
    length = 1.5 * np.exp(-0.8 * shift)
    if kind is fs.Matern:
        field = fs.Matern(mesh, range=length, sigma_covariates={"x": x}, **scales, **options)
    else:
        times = {"times": range(3), "range_time": 4}
        field = fs.DEMF(mesh, range_space=length, sigma_covariates={"x": x}, **times, **scales)
    return field.with_params(range_x=0.8, sigma_x=-0.5)


@pytest.mark.parametrize("shift", [-4, 30])
@pytest.mark.parametrize(
    ("kind", "options"), [(fs.Matern, {}), (fs.Matern, {"nu": 0.5}), (fs.DEMF, {})]
)
def test_the_zero_of_a_covariate_does_not_matter(globe, kind, options, shift):
    for mesh in (PLANE, globe, fs.interval_mesh(np.linspace(0, 3, 30))):
        np.testing.assert_allclose(
            varying(kind, mesh, shift, **options).variance(),
            varying(kind, mesh, 0, **options).variance(),
            rtol=1e-6,
        )


def test_long_varying_ranges_keep_sigma_on_the_sphere(globe):
    field = fs.Matern(globe, range=0.1, sigma=1, range_covariates={"z": 4 + globe.vertices[:, 2]})
    np.testing.assert_allclose(field.with_params(range_z=1).variance(), 1, atol=0.15)


@pytest.mark.parametrize("nu", [0.5, 1])
def test_a_tensor_that_only_scales_is_a_change_of_range(globe, nu):
    for mesh in (PLANE, globe):
        scaled = fs.Matern(mesh, range=0.1, sigma=1, nu=nu, tensor=400 * np.eye(2))
        plain = fs.Matern(mesh, range=2, sigma=1, nu=nu)
        np.testing.assert_allclose(scaled.variance(), plain.variance(), rtol=3e-3)


def test_a_fractional_power_follows_a_varying_range():
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 15)] * 2, margin=0)
    x = mesh.points[:, 0]
    field = fs.Matern(mesh, range=0.15, sigma=1, nu=0.5, range_covariates={"x": x})
    root = np.sqrt(4 * mesh.mass().diagonal()) / (0.15 * np.exp(2 * x))
    values, vectors = np.linalg.eigh(mesh.stiffness().toarray() / np.outer(root, root))
    vectors /= root[:, None]
    exact = 2 * np.pi * (vectors * (1 + values) ** -1.5) @ vectors.T
    found = field.with_params(range_x=2).covariance(mesh.points, mesh.points)
    np.testing.assert_allclose(found, exact, atol=0.015)


def test_a_covariate_that_could_overflow_is_named():
    with pytest.warns(fs.InputWarning, match="'north'.*Subtract about 5e"):
        fs.Matern(PLANE, range_covariates={"north": 5e6 + PLANE.points[:, 1] - 0.5})


def test_an_unsteady_flow_is_sorted_with_its_times(rng):
    mesh = fs.interval_mesh(np.linspace(-3, 3, 15))
    times = np.linspace(0, 4, 6)
    flow = np.sin(times)[:, None, None] * np.ones((1, mesh.n_nodes, 1))
    scales = {"range_space": 2, "range_time": 8, "sigma": 1}
    in_order, shuffled = (
        fs.AdvectionDiffusion(mesh, times[order], velocity=flow[order], **scales).precision()
        for order in (np.arange(6), rng.permutation(6))
    )
    np.testing.assert_allclose(shuffled.toarray(), in_order.toarray())

"""Barriers and Dirichlet boundaries."""

import numpy as np
import pytest
import shapely

import femspde as fs
from femspde.mesh import geometry_of
from tests import dense

XY, TIMES = ["x", "y"], [0, 1, 2.5, 4, 5]
WALL = shapely.box(0.4, -9, 0.6, 0.8)


def test_barrier_precision_is_bakkas(coarse):
    land = shapely.contains_xy(WALL, *coarse.vertices[coarse.cells].mean(axis=1).T)
    operator, noise = coarse.mass().toarray(), 0
    for cells, range_ in ((coarse.cells[~land], 0.6), (coarse.cells[land], 0.06)):
        used, local = np.unique(cells, return_inverse=True)
        part, place = fs.Mesh(coarse.vertices[used], local.reshape(-1, 3)), np.eye(72)[used]
        operator += range_**2 / 8 * place.T @ part.stiffness() @ place
        noise += np.pi / 2 * range_**2 * place.T @ part.mass() @ place
    expected = operator @ np.linalg.solve(noise, operator) / 0.81
    field = fs.Matern(coarse, barrier=WALL, range=0.6, sigma=0.9)
    np.testing.assert_allclose(field.precision().toarray(), expected, atol=1e-8)


@pytest.mark.parametrize("sphere", [False, True])
def test_correlation_goes_round_a_barrier_that_the_mesh_follows(sphere):
    land = shapely.box(-2.5, -41, 2.5, 41)
    if sphere:
        mesh, range_ = fs.sphere_mesh(max_edge=450, coastline=land), 3300
    else:
        mesh = fs.plane_mesh(boundary=shapely.box(-30, -50, 80, 50), max_edge=3, coastline=land)
        range_ = 30
    field = fs.Matern(mesh, range=range_, sigma=1, barrier=land)
    area = 6371.0088**2 * np.radians(5) * 2 * np.sin(np.radians(41)) if sphere else land.area
    assert geometry_of(mesh).measures[field._block.operator.land].sum() == pytest.approx(
        area, rel=2e-3
    )
    covariance = field.covariance(*[[[-5, 0], [5, 0], [50, 0], [60, 0]]] * 2)
    correlation = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    assert correlation[2, 3] > 0.55
    assert correlation[0, 1] < correlation[2, 3] / 5


def test_a_dirichlet_boundary_mirrors_the_covariance():
    field = fs.Matern(fs.interval_mesh(np.linspace(0, 6, 601)), range=1, sigma=1, dirichlet=True)
    x = np.array([0, 0.1, 0.5, 1])
    expected = dense.matern_correlation(np.abs(x - x[:, None]), 1, 1.5) - dense.matern_correlation(
        x + x[:, None], 1, 1.5
    )
    np.testing.assert_allclose(field.covariance(x, x), expected, atol=1e-3)

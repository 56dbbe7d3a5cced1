import numpy as np
import pytest

import femspde as fs
from tests.mesh.shapes import even_cube


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_it_is_the_matern_field_of_a_stretched_mesh(nu):
    cube = even_cube(0, 3, 7)
    sides = [1000, 1000, 2]
    flat = fs.Mesh(cube.vertices * sides, cube.cells)
    points = np.random.default_rng(0).uniform(0, 3, (5, 3))
    layered = fs.LayeredMatern(flat, range=1500, vertical_range=3, sigma=2, nu=nu)
    np.testing.assert_allclose(
        layered.covariance(points * sides, points * sides),
        fs.Matern(cube, range=1.5, sigma=2, nu=nu).covariance(points, points),
        atol=1e-9,
    )


def test_a_section_has_the_exponential_covariance_in_both_directions():
    mesh = fs.grid_mesh(np.linspace(0, 4000, 61), np.linspace(0, 4, 61), margin=0)
    field = fs.LayeredMatern(mesh, range=1000, vertical_range=1, sigma=1, nu=0.5)
    found = field.covariance([[2000, 2]], [[2400, 2], [2000, 2.4], [2600, 2.8]])[0]
    np.testing.assert_allclose(found, np.exp(-2 * np.array([0.4, 0.4, 1])), atol=0.02)


def test_check_mesh_judges_each_direction_by_its_own_range():
    mesh = fs.grid_mesh(np.linspace(0, 4000, 49), np.linspace(0, 4, 49), margin=0)
    errors = [
        fs.check_mesh(
            fs.LayeredMatern(mesh, range=1000, vertical_range=vertical, sigma=1), [[2000, 2]]
        ).error
        for vertical in (1, 0.1)
    ]
    assert errors[0] < 0.06 < 0.15 < errors[1]

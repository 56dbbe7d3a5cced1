"""One seed gives one field on every processor. Moving the nodes by 1e-13 stands in for another
processor's rounding; a regular mesh has repeated eigenvalues and ties for it to split."""

import numpy as np
import pytest

import femspde as fs

SCALES = {"range_space": 0.45, "range_time": 8, "sigma": 1}
SAMPLERS = {
    **{o: lambda m, o=o: fs.DEMF(m, range(5), order=o, **SCALES) for o in "ABCD"},
    "anisotropic B": lambda m: fs.DEMF(m, range(5), anisotropy=True, **SCALES),
    "advection": lambda m: fs.AdvectionDiffusion(m, range(4), velocity=(0.1, 0), **SCALES),
    "matern": lambda m: fs.Matern(m, range=0.4, sigma=1, nu=0.6),
    "oscillating": lambda m: fs.Oscillating(m, range=0.4, sigma=1),
    "intrinsic": lambda m: fs.Intrinsic(m, sigma=1),
    "modes": lambda m: fs.karhunen_loeve(fs.Matern(m, range=0.4, sigma=1), 12),
    "all modes": lambda m: fs.karhunen_loeve(fs.Matern(m, range=0.4, sigma=1), 80),
}


def lattice():
    return fs.grid_mesh(*[np.linspace(0, 1, 11)] * 2, margin=0.1)


def crossed_lattice():
    """With all the symmetries of the square."""
    grid = fs.grid_mesh(*[np.linspace(0, 1, 8)] * 2, margin=0)
    squares = np.c_[grid.cells[::2], grid.cells[1::2, 2]]
    centres = grid.n_nodes + np.arange(len(squares))
    cells = [np.c_[squares[:, k - 1], squares[:, k], centres] for k in range(4)]
    return fs.Mesh(np.r_[grid.vertices, grid.vertices[squares].mean(axis=1)], np.vstack(cells))


@pytest.mark.parametrize("build", [lattice, crossed_lattice])
@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_are_continuous_in_the_model(name, build, rng):
    mesh = build()
    moved = fs.Mesh(mesh.vertices + 1e-13 * rng.normal(size=mesh.vertices.shape), mesh.cells)
    first, second = (SAMPLERS[name](m).sample(rng=0) for m in (mesh, moved))
    np.testing.assert_allclose(first, second, atol=1e-5)

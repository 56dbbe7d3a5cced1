import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import femspde as fs
from femspde.fields import _anisotropy

SPACE = {"range": 0.6, "sigma": 0.9}


@given(st.floats(1.1, 3), st.floats(1.1, 3), st.tuples(*[st.floats(-80, 80)] * 3))
def test_anisotropy_round_trips(first, second, angles):
    for dim, given_ in (
        (2, fs.Anisotropy(first, angles[0])),
        (3, fs.Anisotropy((first, first * second), angles)),
    ):
        entries = _anisotropy.to_entries(given_, dim)
        back = _anisotropy.from_entries(entries, dim)
        np.testing.assert_allclose(
            np.r_[back.ratio, back.angle], np.r_[given_.ratio, given_.angle], atol=1e-8
        )
        assert np.linalg.det(_anisotropy.tensor(entries, dim)) == pytest.approx(1)


@pytest.mark.parametrize("dim", [2, 3])
def test_anisotropy_is_a_change_of_coordinates(dim):
    lattice = (skfem.MeshTri if dim == 2 else skfem.MeshTet).init_tensor(
        *[np.linspace(0, 1, 4)] * dim
    )
    ratios, angles = ([3], [30, 0, 0]) if dim == 2 else ([2, 5], [30, 20, -50])
    turn = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()[:dim, :dim]
    lengths = 1 / np.r_[1, ratios]
    lengths /= lengths.prod() ** (1 / dim)
    field = fs.Matern(
        fs.Mesh(lattice.p.T, lattice.t.T),
        anisotropy=fs.Anisotropy(ratios, angles[: 2 * dim - 3]),
        **SPACE,
    )
    plain = fs.Matern(fs.Mesh(lattice.p.T @ turn / lengths, lattice.t.T), **SPACE)
    np.testing.assert_allclose(field.precision().toarray(), plain.precision().toarray(), atol=1e-8)

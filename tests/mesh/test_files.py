from pathlib import Path

import meshio
import numpy as np
import pytest

import femspde as fs


@pytest.mark.parametrize("suffix", [".vtu", ".msh", ".vtk"])
@pytest.mark.parametrize("kind", ["plane", "sphere", "interval"])
def test_round_trip(tmp_path, coarse, kind, suffix, capsys):
    mesh = {
        "plane": coarse,
        "sphere": fs.sphere_mesh(max_edge=3000),
        "interval": fs.interval_mesh([0, 1, 3]),
    }[kind]
    path = tmp_path / f"mesh{suffix}"
    mesh.write(path, point_data={"u": np.arange(mesh.n_nodes)})
    back = fs.Mesh.read(path)
    assert not capsys.readouterr().out
    np.testing.assert_array_equal(back.vertices, mesh.vertices)
    np.testing.assert_array_equal(back.cells, mesh.cells)
    assert back.radius == mesh.radius
    np.testing.assert_array_equal(
        meshio.read(path).point_data["u"].ravel(), np.arange(mesh.n_nodes)
    )


def test_a_messy_file_is_cleaned(tmp_path):
    points = [
        [9, 9, 4],
        [0, 0, 2],
        [1, 0, 2],
        [1, 1, 2],
        [0, 1, 2],
        [1, 0, 2],
        [2, 0, 2],
        [1, 1, 2],
    ]
    blocks = [
        ("vertex", [[0]]),
        ("line", [[1, 2]]),
        ("quad", [[1, 2, 3, 4]]),
        ("triangle", [[5, 6, 7], [2, 6, 3]]),
    ]
    meshio.write(tmp_path / "messy.vtu", meshio.Mesh(np.array(points, float), blocks))
    mesh = fs.Mesh.read(tmp_path / "messy.vtu")
    assert mesh.vertices.shape == (5, 2)
    assert len(mesh.cells) == 3
    assert mesh.mass().sum() == pytest.approx(1.5)


def test_bad_files_raise_and_lose_nothing(tmp_path, coarse):
    for name in ("broken.msh", "broken.vtu", "broken.what"):
        (tmp_path / name).write_text("precious")
        with pytest.raises(fs.InputError, match="not a readable mesh"):
            fs.Mesh.read(tmp_path / name)
    with pytest.raises(fs.InputError, match="no file"):
        fs.Mesh.read(tmp_path / "absent.msh")
    with pytest.raises(fs.InputError, match="72 nodes"):
        coarse.write(tmp_path / "broken.vtu", point_data={"u": [1, 2]})
    with pytest.raises(fs.InputError, match="cannot write"):
        coarse.write(tmp_path / "broken.what")
    assert {path.read_text() for path in tmp_path.iterdir()} == {"precious"}


@pytest.mark.parametrize("name", ["square.vtu", "lake.vtu", "globe.vtu", "torus.vtu", "cube.vtu"])
def test_ready_made_meshes_are_what_their_script_builds(name):
    from meshes.rebuild import BUILDERS

    stored, built = fs.Mesh.read(Path(__file__).parents[2] / "meshes" / name), BUILDERS[name]()
    assert stored.mass().sum() == pytest.approx(built.mass().sum(), rel=0.01)
    assert stored.n_nodes == pytest.approx(built.n_nodes, rel=0.15)


def read_quad(folder, corners):
    meshio.write_points_cells(folder / "quad.vtu", corners, [("quad", [[0, 1, 2, 3]])])
    return fs.Mesh.read(folder / "quad.vtu")


@pytest.mark.parametrize("first", range(4))
@pytest.mark.parametrize("slope", [0, 0.75])
@pytest.mark.parametrize(("dent", "area"), [(0.8, 1.2), (0, 2), (-1e-9, 2), (-1, 3)])
def test_quadrilaterals_are_cut_along_an_inner_diagonal(tmp_path, dent, area, slope, first):
    corners = np.array([[0, 0, 0], [1, dent, slope], [2, 0, 2 * slope], [1, 2, slope]], float)
    mesh = read_quad(tmp_path, np.roll(corners, first, axis=0))
    assert mesh.mass().sum() == pytest.approx(area * np.hypot(1, slope))
    assert mesh.quality()["min_angle"] > 15


@pytest.mark.parametrize("first", range(4))
def test_a_warped_quadrilateral_is_cut_where_it_folds_least(tmp_path, first):
    corners = np.array([[0, 0, 0], [3, -1, 0.5], [6, 0, 0], [3, 1, 0.5]])
    mesh = read_quad(tmp_path, np.roll(corners, first, axis=0))
    assert mesh.mass().sum() == pytest.approx(2 * np.hypot(3, 0.5))


def test_a_twisted_quadrilateral_is_refused(tmp_path):
    with pytest.raises(fs.InputError, match="cross themselves"):
        read_quad(tmp_path, [[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])

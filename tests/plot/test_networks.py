"""Pictures of networks follow their lines."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import femspde as fs


@pytest.mark.parametrize("lonlat", [False, True])
def test_each_stroke_has_the_value_of_its_place_even_across_the_date_line(rng, lonlat):
    plt.switch_backend("agg")
    x = np.linspace(179.9, 180.1, 90)
    river = np.column_stack([x, 0.02 * np.sin(200 * x)])
    mesh = fs.network_mesh(river, lonlat=lonlat, max_edge=5 if lonlat else 0.05)
    values = rng.normal(size=(2, mesh.n_nodes))
    ax = fs.plot.field(mesh, values[0], vmin=-5).axes[0]
    (strokes,) = ax.collections
    middles = np.mean(strokes.get_segments(), axis=1)
    assert_allclose(strokes.get_array(), mesh.projector(middles) @ values[0], atol=1e-4)
    assert strokes.get_clim()[0] == -5
    assert_allclose(ax.get_xlim(), [179.9, 180.1], atol=0.03)

    lines, dead_ends = fs.plot.mesh(mesh, river[:3]).axes[0].collections
    assert_allclose(np.sort(dead_ends.get_offsets()[:, 0]), [179.9, 180.1])
    drawn = np.concatenate([path.vertices for path in lines.get_paths()])
    steps = np.linalg.norm(np.diff(drawn, axis=0), axis=1)
    assert_allclose(np.nansum(steps), np.linalg.norm(np.diff(river, axis=0), axis=1).sum(), 1e-6)

    assert len(fs.plot.panels(mesh, values).axes) == 3
    assert fs.plot.animation(mesh, values).to_jshtml()
    plt.close("all")

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import femspde as fs


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_the_globe_has_no_smear_at_the_date_line():
    mesh = fs.sphere_mesh(max_edge=0.1, radius=1)
    (image,) = fs.plot.field(mesh, mesh.vertices[:, 1]).axes[0].images
    assert image.get_extent() == pytest.approx((-180, 180, -90, 90))
    lon, lat = np.radians(np.meshgrid(np.arange(-179.7, 180, 0.6), np.arange(-89.7, 90, 0.6)))
    np.testing.assert_allclose(image.get_array(), np.cos(lat) * np.sin(lon), atol=3e-3)
    lines = fs.plot.mesh(mesh).axes[0].collections[0].get_paths()
    edges = np.concatenate([line.vertices for line in lines]).reshape(-1, 3, 2)[:, :2]
    assert np.ptp(edges[np.abs(edges[:, 0, 1]) < 70, :, 0], axis=1).max() < 25


def test_panels_and_animations_share_one_scale(coarse, tmp_path):
    values = np.outer([1, 2, 3, 4], coarse.points[:, 0])
    figure = fs.plot.panels(coarse, values, ["a", "$b", "c$^$", "d"])
    assert len({ax.images[0].get_clim() for ax in figure.axes[:4]}) == 1
    figure.savefig(tmp_path / "panels.png")
    fs.plot.animation(coarse, values).save(tmp_path / "u.gif", writer="pillow", dpi=30)
    assert Image.open(tmp_path / "u.gif").n_frames == 4
    with pytest.raises(fs.InputError, match="values must have shape"):
        fs.plot.field(coarse, values)


def test_maps_variogram_and_checks_show_the_fit(fine, stations):
    posterior = fs.Model("z ~ w", stations, coords=("x", "y"), fields={"u": fs.Matern(fine)}).fit()
    grid = {"spacing": 0.1, "covariates": {"w": 0}}
    drawn = [ax.images[0].get_array() for ax in fs.plot.maps(posterior, **grid).axes]
    np.testing.assert_allclose(drawn, fs.predict_grid(posterior, **grid)[["mean", "sd"]].to_array())
    fitted, found = (
        line.get_ydata() for line in fs.plot.variogram(posterior, bins=4).axes[0].lines
    )
    np.testing.assert_allclose(fitted, found, rtol=0.4)
    bars = [bar.get_height() for bar in fs.plot.checks(posterior).axes[2].patches]
    np.testing.assert_allclose(bars, np.histogram(posterior.loo().pit, 10, (0, 1), density=True)[0])

"""Maps of predictions: coasts, projections, labels, scales and lattices."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm

import femspde as fs
from femspde.inference import Quantity, Raster, latent_posterior_of
from femspde.mesh import _land
from femspde.plot._predictions import Picture
from femspde.plot._views import View


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "bounds",
    [(-180, -90, 180, 90), (-180, 60, 180, 90), (-180, -90, 180, -55), (120, -50, 230, 30)],
    ids=["world", "arctic", "antarctic", "pacific"],
)
def test_a_projected_map_has_each_cell_at_its_place_and_keeps_areas(rng, bounds):
    raster = Raster.over(bounds, 5, None, None, True)
    view = View(raster)
    column, row = rng.integers(len(raster.x), size=50), rng.integers(2, len(raster.y) - 2, 50)
    at = view.place(np.column_stack([raster.x[column], raster.y[row]]))
    shares = (at - view.bounds[:2]) / (view.bounds[2:] - view.bounds[:2])
    across, up = (shares * view.cells.shape[::-1]).astype(int).T
    np.testing.assert_array_equal(view.cells[up, across], row * len(raster.x) + column)
    pixels = np.bincount(view.cells[view.cells >= 0] // len(raster.x))
    areas = np.cos(np.radians(raster.y))
    np.testing.assert_allclose(pixels / pixels.sum(), areas / areas.sum(), atol=0.003)


def test_land_is_where_it_is_in_any_convention():
    lon, lat = np.transpose([(2.3, 48.9), (260, 40), (178, -17.8), (0, -85), (-30, 30), (180, 0)])
    assert _land.on_land(lon, lat).tolist() == [True] * 4 + [False] * 2


def test_a_map_has_its_coast_its_name_and_a_log_scale(rng):
    table = pd.DataFrame(rng.uniform([-11, 51], [-5, 56], (30, 2)), columns=["lon", "lat"])
    table["zinc"] = np.exp(2 * (table.lon + 8))
    field = fs.Matern(
        fs.sphere_mesh(table[["lon", "lat"]], max_edge=80, margin=300), range=900, sigma=3
    )
    model = fs.Model("zinc ~ 1", table, coords=("lon", "lat"), fields=field, transform="log")
    figure = fs.plot.maps(model.condition(), spacing=0.25, kind="response", unit="$/kg")
    mean, sd = figure.axes
    assert isinstance(mean.images[0].norm, LogNorm)
    assert mean.images[0].colorbar.ax.get_ylabel() == r"zinc (\$/kg)"
    assert mean.get_xlabel() == "longitude (°E)"
    coast = np.concatenate([path.vertices for path in sd.collections[0].get_paths()])
    malin_head = [-7.37, 55.38]
    assert np.nanmin(np.linalg.norm(coast - malin_head, axis=1)) < 0.05
    assert len(mean.collections) == len(sd.collections) + 1  # the stations


def test_targets_on_a_lattice_are_drawn_as_a_raster(stations, coarse):
    posterior = fs.Model("z ~ 1", stations, coords=("x", "y"), fields=fs.Matern(coarse)).condition()
    response = latent_posterior_of(posterior).response(None)
    cells = pd.DataFrame(np.indices((6, 5)).reshape(2, -1).T / 10, columns=["x", "y"])[3:][::-1]
    found = posterior.predict(cells)
    picture = Picture.at(cells, found, response, Quantity())
    assert picture.dots is None
    expected = np.r_[[np.nan] * 3, found["mean"][::-1]].reshape(6, 5).T
    np.testing.assert_array_equal(picture.raster.layers["mean"], expected)
    assert Picture.at(stations, posterior.predict(stations), response, Quantity()).dots is not None

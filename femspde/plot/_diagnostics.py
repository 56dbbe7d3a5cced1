"""Pictures of how well a model fits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from femspde import _checks
from femspde._errors import InputError
from femspde._lonlat import EARTH_RADIUS
from femspde._types import Array, Seed
from femspde.inference import (
    LatentPosterior,
    Posterior,
    evenly,
    latent_posterior_of,
    require_columns,
    with_new_fields,
)
from femspde.mesh._mesh import network_of
from femspde.plot import _canvas
from femspde.spectral import semivariances

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS = 60
_MOST_POINTS = 1500
_EXTREME_PIT = 1e-9  # a PIT of 0 or 1 would have an infinite normal quantile


def variogram(
    posterior: Posterior,
    *,
    bins: int = 15,
    max_distance: float | None = None,
    ax: Axes | None = None,
    rng: Seed = 0,
    response: str | None = None,
) -> Figure:
    """The variogram of the residuals from the fixed effects, against that of the fitted model.

    The line and the band are the mean and the central 90% of data simulated at the same stations,
    so they hold for any field. In space-time, it is that of the time with most stations.
    Counts and other such data are first put on the rough scale of the linear predictor.
    On a network, distances are along the lines.

    Args:
        posterior: A fit at points, with a field in space.
        bins: The number of classes of distance.
        max_distance: The longest distance shown; by default as in `spectral.empirical_variogram`.
        ax: Axes to draw on; by default those of a new figure.
        rng: The seed of the simulations, and of the choice among very many stations.
        response: Which response of a joint model.

    Returns:
        The figure.
    """
    points, values, radius = _with_simulations(
        latent_posterior_of(posterior), response, _checks.generator(rng)
    )
    mesh = latent_posterior_of(posterior).response(response).meshes[0]
    distances, (found, *curves) = (
        _along_lines(mesh.distances(points), values, bins, max_distance)
        if network_of(mesh)
        else semivariances(points, values, bins, max_distance, radius)
    )
    ax = _canvas.own_axes(ax, 0.65)
    band = np.quantile(curves, [0.05, 0.95], axis=0)
    ax.fill_between(distances, *band, color="C0", alpha=0.2, linewidth=0)
    ax.plot(distances, np.mean(curves, axis=0), color="C0", label="fitted model, with 90% band")
    ax.plot(distances, found, "ko", label="data")
    in_km = radius is not None and abs(radius / EARTH_RADIUS - 1) < 0.01
    ax.set(
        xlabel="distance" + " (km)" * in_km, ylabel="semivariance", xlim=(0, None), ylim=(0, None)
    )
    ax.legend()
    return _canvas.figure_of(ax)


def _along_lines(
    apart: Array, values: Array, bins: int, max_distance: float | None
) -> tuple[Array, Array]:
    """As `semivariances`, from the distances between all pairs."""
    if max_distance is None:
        max_distance = apart[np.isfinite(apart)].max() / 3
    else:
        max_distance = _checks.positive("max_distance", max_distance)
    i, j = np.nonzero(np.triu(apart < max_distance, 1))
    if not len(i):
        raise InputError(f"A variogram needs two places within {max_distance:g} along the lines.")
    classes = apart[i, j] * _checks.count("bins", bins) // max_distance
    _, which, pairs = np.unique(classes, return_inverse=True, return_counts=True)
    halves = [np.bincount(which, (own[i] - own[j]) ** 2 / 2) for own in values]
    return np.bincount(which, apart[i, j]) / pairs, np.array(halves) / pairs


def _with_simulations(
    posterior: LatentPosterior, name: str | None, rng: np.random.Generator
) -> tuple[Array, Array, float | None]:
    """Some points; the residuals there of the data, and then of simulations; the sphere's
    radius."""
    response = posterior.response(name)
    if not response.meshes or response.support.region is not None:
        raise InputError("A variogram needs a response at points, and a field in space.")
    rows = np.arange(len(response.y))
    if occasion := response.occasion:
        groups = response.data.groupby(occasion, observed=True).ngroup().to_numpy()
        rows = np.flatnonzero(groups == np.bincount(groups).argmax())
    rows = np.sort(rng.permutation(rows)[:_MOST_POINTS])
    points = response.data.iloc[rows][list(response.support.coords)].to_numpy(float)
    points = evenly(posterior, response, points)
    values = np.vstack([response.y[rows], with_new_fields(posterior, name, rows, _DRAWS, rng)])
    columns = {role: own[rows] for role, own in response.columns.items()}
    if posterior.model.is_delta:
        values = np.log(values + response.y.mean())
    else:
        values = np.array([response.likelihood.start_predictor(y, columns) for y in values])
    values -= response.offsets(response.data.iloc[rows])
    # Estimating the fixed effects takes some variance out of the data, so out of all alike.
    covariates = response.formula.covariates_at(response.data.iloc[rows])
    values -= (covariates @ np.linalg.lstsq(covariates, values.T)[0]).T
    return points, values, response.meshes[0].radius


def checks(scores: Posterior | pd.DataFrame) -> Figure:
    """Residuals against predictions, their normal quantiles, and the histogram of the PIT.

    Args:
        scores: A posterior, for its leave-one-out predictions, or a table from `cross_validate`.

    Returns:
        A figure of three panels.
    """
    table = scores.loo(full=True) if isinstance(scores, Posterior) else scores
    require_columns("scores", table, ["mean", "pit"])
    table = table.dropna(subset="pit")
    # Normal quantiles of the PIT are standardised residuals that also suit counts.
    residuals = ndtri(np.clip(table["pit"].to_numpy(), _EXTREME_PIT, 1 - _EXTREME_PIT))
    expected = ndtri((np.arange(len(table)) + 0.5) / len(table))
    dots = {"markersize": 3, "rasterized": True}
    figure, axes = _canvas.new_figure(1, 3, aspect=0.9, width=4.0)
    left, middle, right = axes.flat
    left.plot(table["mean"], residuals, ".", **dots)
    left.axhline(0, color="0.4", linewidth=0.8)
    left.set(xlabel="predicted", ylabel="standardised residual")
    middle.plot(expected, np.sort(residuals), ".", **dots)
    middle.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    middle.set(xlabel="normal quantile", ylabel="standardised residual")
    right.hist(table["pit"], np.linspace(0, 1, 11), density=True, edgecolor="white")
    right.axhline(1, color="0.4", linewidth=0.8)
    right.set(xlabel="PIT", ylabel="density")
    return figure

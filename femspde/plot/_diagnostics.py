"""Pictures of how well a model fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from femspde._errors import InputError
from femspde._types import Seed
from femspde.inference import Posterior, latent_posterior_of, require_columns
from femspde.plot import _canvas
from femspde.spectral import empirical_variogram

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
) -> Figure:
    """The variogram of the residuals from the fixed effects, against that of the fitted model.

    The line and the band are the mean and the central 90% of data simulated at the same stations,
    so they hold for any field. In space-time, it is that of the time with most stations.

    Args:
        posterior: A fit of one real-valued response at points.
        bins: The number of classes of distance.
        max_distance: The longest distance shown; by default as in `spectral.empirical_variogram`.
        ax: Axes to draw on; by default those of a new figure.
        rng: The seed of the simulations, and of the choice among very many stations.

    Returns:
        The figure.
    """
    laplace = latent_posterior_of(posterior).central
    generator = np.random.default_rng(rng)
    predictor = laplace.predictor
    (prefix, response), *others = predictor.responses.items()
    at_points = response.meshes and response.support.region is None
    if others or not at_points or not response.likelihood.on_response_scale:
        raise InputError(
            "A variogram needs one real-valued response at points, and a field in space."
        )
    rows = np.arange(len(response.y))
    if response.support.time in response.data:
        times = response.data[response.support.time]
        rows = np.flatnonzero(times == times.mode().iloc[0])
    rows = np.sort(generator.permutation(rows)[:_MOST_POINTS])
    design = laplace.design[rows]
    fixed = predictor.coefficient_parts[prefix]
    transformed = response.likelihood.transformed
    y = response.y if transformed is None else transformed.scale.forward(response.y)
    level = predictor.offset[rows] + design[:, fixed] @ laplace.mode[fixed]
    residuals = y[rows] - level
    signal = sum(
        design[:, part] @ laplace.density.constrained_factors[name].sample(_DRAWS, generator).T
        for name, part in predictor.parts.items()
    )
    params = response.family_params(prefix, laplace.params) | {
        role: v[rows] for role, v in response.columns.items()
    }
    simulated = response.family.sample(np.asarray(signal).T + level, params, generator)
    if (limits := response.likelihood.limits(response.y, response.columns)) is not None:
        simulated = np.clip(simulated, *limits[:, rows])
    simulated = (simulated if transformed is None else transformed.scale.forward(simulated)) - level
    # Estimating the fixed effects takes some variance out of the data, so out of these too.
    covariates = sparse.csr_array(design[:, fixed]).toarray()
    residuals, *draws = (
        v - covariates @ np.linalg.lstsq(covariates, v)[0] for v in (residuals, *simulated)
    )

    points = response.data.iloc[rows][list(response.support.coords)]
    radius = response.meshes[0].radius
    options: dict[str, Any] = {
        "bins": bins,
        "max_distance": max_distance,
        "lonlat": radius is not None,
        "radius": radius or 1.0,
    }
    found = empirical_variogram(points, residuals, **options)
    curves = np.array(
        [empirical_variogram(points, draw, **options)["semivariance"] for draw in draws]
    )
    ax = _canvas.own_axes(ax, 0.65)
    ax.fill_between(
        found["distance"],
        *np.quantile(curves, [0.05, 0.95], axis=0),
        color="C0",
        alpha=0.2,
        linewidth=0,
    )
    ax.plot(found["distance"], curves.mean(axis=0), color="C0", label="fitted model, with 90% band")
    ax.plot(found["distance"], found["semivariance"], "ko", label="data")
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend()
    return _canvas.figure_of(ax)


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

"""The report's checks: cross-validation, calibration, outliers, the variogram and the mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from femspde import _lonlat, plot
from femspde._errors import InputError
from femspde._report import page
from femspde._report.page import Markup, number, tag
from femspde._report.words import censored_count, length_unit
from femspde._types import Array
from femspde.fields import check_mesh, isotropic, node_edges
from femspde.inference import (
    LatentPosterior,
    ObservationModel,
    Posterior,
    Quantity,
    data_bounds,
    evenly,
    horizontal_of,
    is_layered,
    latent_posterior_of,
    measured_places,
    stations_of,
)
from femspde.mesh._mesh import network_of
from femspde.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROOM = 0.25  # round the stations in the mesh's picture, as a share of their extent
_NEIGHBOURS = 12
_FOLDS = 3  # where leaving one out is not possible
_LEVELS = (0.5, 0.8, 0.95)
_TOLERATED = 0.03  # by which 95% intervals may miss their share, beyond chance
_TOLERATED_AT_HALF = 0.15
_LISTED = 10  # outliers
_RANGES_SHOWN = 1.5
_FLATTENED = "Vertical lengths count here as multiplied by the range over the vertical range."
_MOST_CHECKED = 400_000  # unknowns of a field whose covariance is measured


class HeldOut(NamedTuple):
    """`scores` for those of a response's `rows` that have weight, which were left out in these
    `groups`, as `how` says."""

    scores: pd.DataFrame
    rows: Array
    groups: Array
    how: str
    points: Array | None = None  # of those rows, where distances mean the same in all directions

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.scores["mean"] - self.scores.observed) ** 2)))

    def covered(self, level: float) -> float:
        return float(np.mean(np.abs(self.scores.pit.dropna() - 0.5) < level / 2))


def held_out(posterior: Posterior, latent: LatentPosterior, name: str | None) -> HeldOut:
    response = latent.response(name)
    alone = len(latent.model.observed) == 1
    groups, how = np.arange(len(response.y)), "Each value was predicted from all the others"
    places = response.optional or list(horizontal_of(response))
    at_points = response.meshes and response.support.region is None
    if alone and at_points and (response.occasion or is_layered(response)):
        stations = response.data.groupby(places, observed=True).ngroup().to_numpy()
        if len(groups) >= 2 * (stations.max() + 1) > 2:
            groups, how = stations, "Each station's values were predicted from the other stations'"
    if latent.central.assembly.system.exact_variances:
        scores = posterior.loo(by=groups if groups.max() + 1 < len(groups) else None, full=True)
    else:
        groups = np.random.default_rng(0).permutation(groups.max() + 1)[groups] % _FOLDS
        how = f"Each of {_FOLDS} random parts of the stations was predicted from the others"
        scores = posterior.cross_validate(groups if alone else "random", folds=_FOLDS, refit=False)
    rows = np.flatnonzero(response.given_weights > 0)
    scores = (scores if alone else scores.loc[name]).iloc[rows]
    if not at_points:
        return HeldOut(scores, rows, groups[rows], how)
    points = response.data.iloc[rows][list(response.support.coords)].to_numpy(float)
    return HeldOut(scores, rows, groups[rows], how, evenly(latent, response, points))


def _by_distance(response: ObservationModel, held: HeldOut, values: Array) -> Array | None:
    """Inverse-distance weighting of the nearest values of other groups, at the same time."""
    from scipy.spatial import KDTree

    if (points := held.points) is None:
        return None
    data, groups = response.data.iloc[held.rows], held.groups
    points = _lonlat.to_directions(points) if response.meshes[0].radius else points
    occasions = data.groupby(response.occasion or np.zeros(len(points)), observed=True)
    found = np.full(len(points), np.nan)
    for rows in occasions.indices.values():
        own = np.bincount(groups[rows]).max() - 1 if is_layered(response) else 0  # in one hole
        ranks = range(1, min(3 * _NEIGHBOURS + own, len(rows)) + 1)
        distances, nearest = KDTree(points[rows]).query(points[rows], ranks)
        others = groups[rows][nearest] != groups[rows, None]
        others &= np.cumsum(others, axis=1) <= _NEIGHBOURS
        weights = others / np.maximum(distances / (distances.max() or 1), 1e-9) ** 2
        with np.errstate(invalid="ignore"):
            found[rows] = np.sum(weights * values[rows][nearest], axis=1) / weights.sum(axis=1)
    return found if np.isfinite(found).mean() > 0.5 else None


def _known_of(response: ObservationModel) -> tuple[Array, Array]:
    """What the model is told of each row, and the baselines must be too: a factor, and a shift."""
    ones, offsets = np.ones(len(response.y)), response.offsets(response.data)
    sizes = response.columns.get("exposure", response.columns.get("trials", ones))
    if response.likelihood.has_log_link:
        sizes = sizes * np.exp(offsets - offsets.mean())
    return np.maximum(sizes, 1e-300), offsets * response.likelihood.additive


def accuracy_section(held: HeldOut, response: ObservationModel, quantity: Quantity) -> Markup:
    y, groups = response.y[held.rows], held.groups
    sizes, shifts = (known[held.rows] for known in _known_of(response))
    totals, amounts = (own.sum() - np.bincount(groups, own)[groups] for own in (y - shifts, sizes))
    methods = {"This model": held.scores["mean"].to_numpy()}
    if (weighted := _by_distance(response, held, (y - shifts) / sizes)) is not None:
        methods[f"Inverse-distance weighting of {_NEIGHBOURS} neighbours"] = (
            weighted * sizes + shifts
        )
    methods["The mean of the other values"] = totals / np.maximum(amounts, 1e-300) * sizes + shifts
    errors = np.array(list(methods.values())) - y
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    unit = f" ({quantity.unit})" if quantity.unit else ""
    table = {
        "Method": list(methods),
        f"Root mean square error{unit}": np.sqrt(np.mean(errors**2, axis=1)),
        f"Mean absolute error{unit}": np.abs(errors).mean(axis=1),
    }
    text = (
        f"{held.how}, at the fitted parameters. {errors.shape[1]:,} values are compared; "
        "smaller is better."
    )
    if censored_count(response):
        text += " Censored values count as their limits here, so these errors are only a guide."
    elif (best := np.mean(errors**2, axis=1).argmin()) > 0:
        text += f" By the first measure, this model does worse than {list(methods)[best].lower()}."
    return page.section("Cross-validation", tag("p", text), page.table(pd.DataFrame(table)))


def verdict(held: HeldOut) -> str:
    def quality(level: float, tolerated: float) -> str:
        by_chance = 2 * np.sqrt(level * (1 - level) / (held.groups.max() + 1))
        if abs(excess := held.covered(level) - level) <= max(tolerated, by_chance):
            return "about right"
        return "too wide" if excess > 0 else "too narrow"

    text = f"95% intervals hold {held.covered(0.95):.1%} of held-out values"
    if (inner := quality(0.5, _TOLERATED_AT_HALF)) == "about right":
        return f"{text}, so they are {quality(0.95, _TOLERATED)}."
    return (
        f"{text}, so they are {quality(0.95, _TOLERATED)}. But 50% intervals hold "
        f"{held.covered(0.5):.0%}, so those are {inner}."
    )


def calibration_section(held: HeldOut) -> Markup:
    shares = {
        "Interval": [f"{p:.0%}" for p in _LEVELS],
        "Held-out values inside": [f"{held.covered(p):.1%}" for p in _LEVELS],
    }
    text = (
        "If the stated uncertainty is right, the dots on the left form an even band, those in the "
        "middle follow the line, and the bars are level."
    )
    picture = page.image(plot.checks(held.scores), "Checks of the held-out errors")
    return page.section(
        "Calibration",
        tag("p", verdict(held)),
        page.table(pd.DataFrame(shares)),
        tag("p", text),
        picture,
    )


def outliers_section(held: HeldOut, response: ObservationModel, names: pd.Series | None) -> Markup:
    scores = held.scores.reset_index(drop=True)
    surprise = pd.Series(ndtri(scores.pit.clip(1e-15, 1 - 1e-15)))
    if response.likelihood.normal:  # which goes on where the PIT has rounded to 1
        surprise = (scores.observed - scores["mean"]) / scores.sd
    limit = max(3.0, float(-ndtri(0.25 / len(scores))))
    far = surprise.abs()[surprise.abs() > limit].sort_values(ascending=False).index
    text = (
        f"{len(far):,} of {len(scores):,} values lie more than {limit:.1f} sds from what "
        "the others "
        "predict; by chance there would be at most one."
    )
    if not len(far):
        return page.section("Outlying stations", tag("p", text))
    rows = far[
        ~pd.Series(held.groups[far] if held.groups.max() >= _FOLDS else far).duplicated().to_numpy()
    ][:_LISTED]
    named = [c for e in response.effects.values() if not e.spatial for c in e.groups]
    columns = [
        c
        for c in dict.fromkeys([*named, *response.support.coords, *response.occasion])
        if c in response.data
    ]
    table = response.data.iloc[held.rows[rows]][columns].map(lambda value: number(value, 6))
    if names is not None and names.index.is_unique and names.name not in table:
        table.insert(0, names.name, names.reindex(table.index).to_numpy())
    table.insert(
        0,
        "Line in the file" if response.provenance.label else "Row",
        list(map(str, table.index)),
        allow_duplicates=True,
    )
    found = {
        "Observed": scores.observed,
        "Predicted": scores["mean"],
        "Difference in sds": surprise,
    }
    table = pd.concat(
        [table.reset_index(drop=True), pd.DataFrame(found).loc[rows].reset_index(drop=True)], axis=1
    )
    advice = " They are in the fit. The most surprising are worth checking against their source."
    return page.section("Outlying stations", tag("p", text + advice), page.table(table))


def _longest_range(posterior: Posterior, response: ObservationModel) -> float | None:
    fields = [
        field
        for name, field in posterior.fields.items()
        if name in response.effects and response.effects[name].spatial
    ]
    return max(
        (v for f in fields for k, v in f.params.items() if k in ("range", "range_space") and v),
        default=None,
    )


def variogram_section(posterior: Posterior, response: ObservationModel, name: str | None) -> Markup:
    stations = stations_of(response)
    if len(stations) < 2:
        raise InputError("A variogram needs data at several points.")
    radius = response.meshes[0].radius if response.meshes else None
    if response.meshes:
        stations = evenly(latent_posterior_of(posterior), response, stations)
    extent = np.linalg.norm(
        np.ptp(radius * _lonlat.to_directions(stations) if radius else stations, axis=0)
    )
    reach = np.clip(
        _RANGES_SHOWN * (_longest_range(posterior, response) or np.inf), extent / 10, extent / 3
    )
    figure = plot.variogram(posterior, max_distance=reach, response=name)
    unit = length_unit(response)
    figure.axes[0].set_xlabel(f"distance ({unit})" if unit else "distance")
    text = (
        "How much two values differ, by the distance between them, once the covariates' "
        "effects are "
        "taken off. The model suits the data where the dots stay in or near its band."
    )
    if not response.likelihood.additive:
        text += " The values are on the scale of the sum above."
    if is_layered(response):
        text += " Vertical distances are multiplied by the range over the vertical range."
    if response.occasion:
        text += " It is that of the time with most data."
    return page.section(
        "Variogram", tag("p", text), page.image(figure, "Fitted and empirical variogram")
    )


def mesh_section(
    posterior: Posterior, latent: LatentPosterior, response: ObservationModel
) -> Markup:
    name = next((name for name, effect in response.effects.items() if effect.spatial), None)
    if name is None:
        raise InputError("The model has no field in space.")
    field, stations = posterior.fields[name], stations_of(response)
    edge = float(np.median(node_edges(isotropic(field).mesh)[latent.model.touched[name]]))
    text = (
        f"The field is computed on a mesh of {field.mesh.n_nodes:,} nodes, whose edges at the data "
        f"are about {number(edge)} {length_unit(response)}".strip()
    )
    if range_ := _longest_range(posterior, response):
        text += f": {number(range_ / edge, 2)} of them make one range"
    lines = [f"{text}."]
    try:
        if np.prod(latent.model.effects[name].base.shape) > _MOST_CHECKED:
            raise InputError("It is too large to compare with the exact covariance here.")
        found = check_mesh(field, stations if len(stations) else None)  # type: ignore[arg-type]
        lines.append(
            "Even where it is coarsest or outermost among the data, the field's covariance is off "
            f"by at most {max(found.error, 0.01):.0%} of its variance."
        )
    except InputError as error:
        lines.append(f"Its covariance was not checked: {error}")
    if latent.automatic:
        lines.append(
            "The mesh was sized place by place from the data, and the sds make up for "
            "the variance that it cannot hold."
        )
    else:
        lines += latent.parameters.advice
    if is_layered(response):  # a picture to scale would be a line
        return page.section("The mesh", tag("p", " ".join([*lines, _FLATTENED])))
    parts = [tag("p", " ".join(lines))]
    if (field.mesh.dim == 2 or network_of(field.mesh)) and len(response.support.coords) == 2:
        figure = plot.mesh(field.mesh, measured_places(response))
        if len(stations) > 1:
            _close_in(figure.axes[0], stations, lonlat=bool(field.mesh.radius))
        (dots,) = figure.axes[0].lines
        dots.set_markersize(float(np.clip(60 / np.sqrt(len(stations) + 1), 0.6, 3)))
        if not field.mesh.radius:
            figure.axes[0].set(
                xlabel=_canvas.literal(response.support.coords[0]),
                ylabel=_canvas.literal(response.support.coords[1]),
            )
        parts.append(page.image(figure, "The mesh and the stations"))
    return page.section("The mesh", *parts)


def _close_in(ax: Axes, stations: Array, *, lonlat: bool) -> None:
    """A mesh may reach round the globe from a small region."""
    low, high = data_bounds(stations, lonlat).reshape(2, 2)
    room = _ROOM * (high - low).max()
    whole = np.transpose([ax.get_xlim(), ax.get_ylim()])
    if lonlat:
        turns = 360 * np.floor((low[0] - whole[0, 0]) / 360)
        low[0], high[0] = low[0] - turns, high[0] - turns
    if high[0] <= whole[1, 0]:
        low, high = np.maximum(low - room, whole[0]), np.minimum(high + room, whole[1])
        stretch = _canvas.stretch(np.array([low[1], high[1]]) if lonlat else None)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=stretch)
        ax.locator_params(nbins=5)
        _canvas.figure_of(ax).set_size_inches(
            8, np.clip(7 * stretch * np.divide(*(high - low)[::-1]), 3, 6.5)
        )


def effects_section(posterior: Posterior, response: ObservationModel, name: str | None) -> Markup:
    terms = [
        c
        for c in response.formula.covariates
        if {c} in (reads for reads, _ in response.formula.terms.values())
    ]
    terms += [n for n, effect in response.effects.items() if not (effect.spatial or effect.placed)]
    if not terms:
        return Markup()
    figure = plot.effects(posterior, list(dict.fromkeys(terms)), response=name)
    text = "What each term adds to the sum above, with 95% intervals."
    return page.section("Effects", tag("p", text), page.image(figure, "The effects of the terms"))

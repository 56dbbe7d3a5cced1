"""A picture of each term of a fitted model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Column
from femspde.inference import ObservationModel, Posterior, is_layered, latent_posterior_of, rows_for
from femspde.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 200  # along a curve
_ACROSS = 3  # panels
_MOST_LABELS = 25
_MOST_CURVES = 10
_MOST_DOTS = 20_000


class _Panel(NamedTuple):
    """The sum of some `terms` along a `column`, or else as a map; for each level of `split`."""

    title: str
    terms: list[str]
    column: Column | None
    split: Column | None = None
    multiplier: Column | None = None
    levels: bool = False


def effects(
    posterior: Posterior,
    terms: str | Iterable[str] | None = None,
    *,
    response: str | None = None,
    level: float = 0.95,
) -> Figure:
    """Each term's part of the linear predictor: a curve with its band, the levels of a group with
    their intervals, or a field's mean at the data. Covariates count from their average effect.

    Args:
        posterior: A fit.
        terms: The fields, and the columns of the formula, to show; by default all. Interactions are
            left out: `predict(terms=)` gives those.
        response: As for `Posterior.predict`. With `Delta`, it is by default the positive part.
        level: The probability of the intervals.

    Returns:
        A figure with a panel for each.
    """
    latent = latent_posterior_of(posterior)
    response = response or ("positive" if latent.model.is_delta else None)
    own = latent.response(response)
    panels = list(_panels(own))
    if terms is not None:
        titles = [panel.title for panel in panels]
        names = [terms] if isinstance(terms, str) else list(terms)
        names = [_checks.one_of("A name in terms", name, titles) for name in names]
        panels = [panel for name in names for panel in panels if panel.title == name]
    if not panels:
        raise InputError("The model has no effect of a column, and no field, to show.")
    level = _checks.probability("level", level)
    across = min(len(panels), _ACROSS)
    figure, axes = _canvas.new_figure(-(-len(panels) // across), across, aspect=0.8, width=4.2)
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    for ax, panel in zip(axes.flat, panels, strict=False):
        table = _rows(panel, own)
        options = {"terms": panel.terms, "centred": True, "held_out": True}
        rows = rows_for(latent, table, response, kind="latent", **options)
        found = rows.table(level, np.random.default_rng(0))
        if panel.column is None:
            _map(ax, table, found, own)
        else:
            _along(ax, table, found, panel, own)
        per_unit = "" if panel.multiplier is None else f", per unit of {panel.multiplier}"
        ax.set_title(_canvas.literal(panel.title + per_unit))
    return figure


def _panels(response: ObservationModel) -> Iterator[_Panel]:
    formula = response.formula
    for column in formula.covariates:
        if names := [name for name, (reads, _) in formula.terms.items() if reads == {column}]:
            levels = response.data[column].dtype.kind not in "iufM" or names[0].startswith("C(")
            yield _Panel(column, names, column, levels=levels)
    for full, effect in response.effects.items():
        name = full.removeprefix("presence.")
        split = effect.by if effect.by in effect.groups else None
        multiplier = effect.by if split is None else None
        places = effect.coords or (
            response.support.coords if effect.spatial or effect.placed else ()
        )
        if len(places) == 1:
            yield _Panel(name, [name], places[0], split or effect.replicate, multiplier)
        elif places:
            yield _Panel(name, [name], None, None, multiplier)
        else:
            yield _Panel(name, [name], effect.replicate, split, multiplier, levels=not effect.times)


def _rows(panel: _Panel, response: ObservationModel) -> pd.DataFrame:
    data = response.data
    if panel.column is None:
        table = data.iloc[:: 1 + len(data) // _MOST_DOTS].reset_index(drop=True)
    else:
        values = data[panel.column].drop_duplicates().sort_values()
        stepped = any(e.replicate == panel.column for e in response.effects.values())
        if not (panel.levels or stepped):
            spread = pd.date_range if values.dtype.kind == "M" else np.linspace
            values = spread(values.iloc[0], values.iloc[-1], _POINTS)
        table = pd.DataFrame({panel.column: values})
        if panel.split is not None:
            levels = data[panel.split].drop_duplicates().sort_values()[:_MOST_CURVES]
            table = table.merge(levels, how="cross")
        table = table.reset_index(drop=True)
        others = data.drop(columns=table.columns).iloc[np.zeros(len(table), int)]
        table = table.join(others.reset_index(drop=True))
    if panel.multiplier not in (None, panel.column):
        table[panel.multiplier] = 1.0
    return table


def _along(
    ax: Axes, table: pd.DataFrame, found: pd.DataFrame, panel: _Panel, response: ObservationModel
) -> None:
    groups = (
        [(None, table)] if panel.split is None else list(table.groupby(panel.split, observed=True))
    )
    for k, (label, rows) in enumerate(groups):
        own = found.loc[rows.index]
        style = {"color": f"C{k}", "label": None if label is None else _canvas.literal(label)}
        if not panel.levels:
            ax.fill_between(
                rows[panel.column], own.lower, own.upper, color=f"C{k}", alpha=0.2, lw=0
            )
            ax.plot(rows[panel.column], own["mean"], **style)  # type: ignore[arg-type]
            continue
        many = len(rows) > _MOST_LABELS
        own = own.sort_values("mean") if many else own
        x = np.arange(len(rows)) + 0.5 * (k + 0.5) / len(groups) - 0.25
        ax.vlines(x, own.lower, own.upper, color=f"C{k}", alpha=0.5)
        ax.plot(x, own["mean"], "o", markersize=2 if many else 5, **style)  # type: ignore[arg-type]
        names = [] if many else list(map(_canvas.literal, rows[panel.column]))
        ax.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 30))
    if not panel.levels:
        seen = response.data[panel.column].drop_duplicates()[:_MOST_DOTS]
        rug = {"color": "0.3", "alpha": 0.3, "transform": ax.get_xaxis_transform()}
        ax.plot(seen, np.zeros(len(seen)), "|", **rug)  # type: ignore[arg-type]
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ordered = panel.levels and len(groups[0][1]) > _MOST_LABELS
    ax.set(xlabel=_canvas.literal(panel.column) + ", by effect" * ordered, ylabel="effect")
    if panel.split is not None:
        ax.legend(title=_canvas.literal(panel.split), frameon=False)


def _map(ax: Axes, table: pd.DataFrame, found: pd.DataFrame, response: ObservationModel) -> None:
    x, y, *_ = response.support.coords or (None, None)
    if x not in table:
        raise InputError("A field's effect is drawn at points. Use plot.maps, and name the others.")
    means = found["mean"].to_numpy()
    if is_layered(response):  # from above, a borehole's samples would hide each other
        y = response.support.coords[-1]
    extreme = np.abs(means).max() or 1.0
    area = float(np.clip(12_000 / len(table), 2, 30))
    dots = ax.scatter(
        table[x], table[y], area, means, cmap="RdBu_r", vmin=-extreme, vmax=extreme, lw=0
    )
    lonlat = any(mesh.radius for mesh in response.meshes)
    if not is_layered(response):
        ax.set_aspect(_canvas.stretch(table[y].dropna().to_numpy() if lonlat else None))
    ax.set(xlabel=_canvas.literal(x), ylabel=_canvas.literal(y), facecolor="0.92")
    _canvas.colour_bar(ax, dots)

"""The report's maps, and the values that its script shows under the pointer."""

import base64
import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from femspde._report import page
from femspde._report.page import Markup, tag
from femspde._types import Array, Column
from femspde.inference import (
    Mapper,
    Posterior,
    Quantity,
    Raster,
    latent_posterior_of,
    quantity_of,
    rows_for,
    some_of,
)
from femspde.io._grids import grid_options
from femspde.plot._predictions import Painter, Picture, frames_of

_MOST_VALUES = 130_000  # of one layer, over all frames
_FLAT = 0.6  # the aspect up to which maps go one above the other
_LAYERS = ("mean", "sd", "lower", "upper")


def at_targets(
    posterior: Posterior, response: str | None, targets: Any, unit: str | None
) -> Picture:
    rows = rows_for(
        latent_posterior_of(posterior), targets, response, kind="response", outside="nan"
    )
    results = rows.table(0.95, np.random.default_rng(0))[rows.usable]
    return Picture.at(
        rows.data, results, rows.response, quantity_of(rows.response, "response", unit, response)
    )


def on_grid(
    posterior: Posterior,
    response: str | None,
    unit: str | None,
    *,
    clipping: bool = False,
    **given: Any,
) -> tuple[Picture, list[Column]]:
    """The response or, where the grid lacks some columns, the fields alone; and those columns."""
    latent = latent_posterior_of(posterior)
    own = latent.response(response)
    options = grid_options(posterior, response, **given)
    mapper = Mapper(
        posterior, response=response, clipping=clipping, complete=False, pictured=True, **options
    )
    raster = mapper.raster
    lacking = mapper.lacking
    if latent.model.is_delta:
        presence = Mapper(
            posterior, response="presence", complete=False, **options | {"bounds": [0, 0, 1, 1]}
        )
        lacking += [column for column in presence.lacking if column not in lacking]
    # A field for each year has its years as frames.
    repeats = [name for name in own.occasion if name in lacking][: int(raster.times is None)]
    lacking = [name for name in lacking if name not in repeats]
    asked: dict[str, Any] = {"kind": "response", "response": response}
    raster.quantity = quantity_of(own, "response", unit, response)
    if lacking:
        fields = [
            n for n, e in own.effects.items() if e.spatial and set(e.columns).isdisjoint(lacking)
        ]
        if not fields:
            return at_targets(posterior, response, None, unit), []
        asked = {"terms": fields, "response": "positive" if latent.model.is_delta else response}
        whole = quantity_of(own, "latent", unit, response)
        raster.quantity = Quantity(f"spatial part of {whole.name}", whole.unit)

    def predict(cells: pd.DataFrame, **fixed: object) -> pd.DataFrame:
        return posterior.predict(cells.assign(**fixed), outside="nan", **asked)

    if not repeats:
        return Picture.of(mapper.fill(predict), own), lacking
    levels = pd.Index(own.data[repeats[0]].drop_duplicates().sort_values())
    levels = levels[some_of(len(levels))]
    frames = []
    for level in levels:
        raster.layers = {}
        frames.append(mapper.fill(partial(predict, **{str(repeats[0]): level})).layers)
    layers = {name: np.array([frame[name] for frame in frames]) for name in frames[0]}
    return Picture.of(replace(raster, times=levels, layers=layers), own), lacking


def _thinned(picture: Picture) -> Picture:
    """A few frames, with few enough values for one file."""
    raster = picture.raster
    frames = np.array(frames_of(raster))
    layers = {
        n: own[None] if raster.times is None else own[frames]
        for n, own in raster.layers.items()
        if n in _LAYERS
    }
    excess = layers["mean"].size / _MOST_VALUES
    times = None if raster.times is None else raster.times[frames]
    dots = picture.dots
    if dots is None:
        step = int(np.ceil(np.sqrt(excess)))
        across, up = (slice(None, None, min(step, len(a) - 1)) for a in (raster.x, raster.y))
        raster = replace(raster, x=raster.x[across], y=raster.y[up])
        layers = {name: own[:, up, across] for name, own in layers.items()}
    else:
        step = int(np.ceil(2 * excess))
        dots, layers = dots[::step], {name: own[:, ::step] for name, own in layers.items()}
    layers = {name: own[0] if times is None else own for name, own in layers.items()}
    return replace(picture, raster=replace(raster, times=times, layers=layers), dots=dots)


def _packed(values: Array | None, kind: str) -> str | None:
    with np.errstate(over="ignore"):
        return None if values is None else base64.b64encode(values.astype(kind).tobytes()).decode()


def _values(painter: Painter) -> Markup:
    picture, view = painter.picture, painter.view
    raster: Raster = picture.raster
    x, y = (raster.x, raster.y) if picture.dots is None else picture.dots.T
    rows, columns = raster.shape[-2:] if view.cells is None else view.cells.shape
    dots = None
    if picture.dots is not None:
        dots = (view.place(picture.dots) - view.bounds[:2]) / (view.bounds[2:] - view.bounds[:2])
    content = {
        "names": ["lon", "lat"] if raster.lonlat else list(map(str, picture.names)),
        "unit": f" {raster.quantity.unit}" if raster.quantity.unit else "",
        "x": [float(f"{value:.8g}") for value in x],
        "y": [float(f"{value:.8g}") for value in y],
        "rows": rows,
        "columns": columns,
        "size": len(x) * (len(y) if dots is None else 1),
        "cells": _packed(view.cells if dots is None else None, "<i4"),
        "dots": _packed(dots, "<f4"),
        "layers": {name: _packed(layer, "<f4") for name, layer in raster.layers.items()},
    }
    text = json.dumps(content).replace("<", "\\u003c")
    return tag("script", Markup(text), type="application/json", id="values")


def _panel(painter: Painter, name: str, time: int | None) -> Markup:
    figure, axes = painter.new_figure(1, 1, 6.2 if painter.view.aspect > _FLAT else 11)
    ax = axes.item()
    painter.draw(ax, name, time, with_stations=name == "mean")
    ax.apply_aspect()  # the script must know where the map lies
    place = " ".join(f"{share:.5f}" for share in ax.get_position().bounds)
    return page.image(figure, f"Map: {ax.get_title()}", data_axes=place, data_frame=time or 0)


def maps_section(picture: Picture, lacking: list[Column], log: bool | None) -> Markup:
    painter = Painter(_thinned(picture), log=log)
    raster = painter.picture.raster
    lines = [
        "The mean is the best estimate, and the small dots on it are the places with data. The "
        "standard deviation (sd) says how far off it may be. Point at a map for its values there, "
        "with the lower and upper ends of a 95% interval."
    ]
    if lacking:
        lines.append(
            f"The grid has no values of {', '.join(map(str, lacking))}, so the maps show only what "
            "location adds to the other terms' effects."
        )
    parts = [tag("p", line) for line in lines]
    if raster.times is not None and len(raster.times) > 1:
        choices = (tag("option", label) for label in raster.times.astype(str))
        parts.append(tag("label", "Show ", tag("select", *choices, id="frame")))
    wide = {"style": "flex-direction: column"} if painter.view.aspect <= _FLAT else {}
    for time in frames_of(raster):
        panels = (_panel(painter, name, time) for name in ("mean", "sd"))
        parts.append(tag("div", *panels, class_="maps", **wide, **({"hidden": ""} if time else {})))
    return page.section("Maps", *parts, _values(painter))

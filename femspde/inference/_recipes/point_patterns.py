"""Log-Gaussian Cox processes, as a Poisson likelihood on the events and on quadrature points."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Column, Points, Table, Times
from femspde.fields import TimeAxis, as_dates
from femspde.inference._families import WEIGHT, PointProcess
from femspde.inference._latent import (
    ColumnNames,
    Roles,
    Schema,
    Terms,
    as_table,
    as_terms,
    column_names,
    effect_of,
    require_columns,
    spatial_meshes,
    western_limit,
    wrapped,
)
from femspde.inference._model import Model, assemblies_of
from femspde.inference._priors import Priors
from femspde.mesh import (
    Mesh,
    _averages,
    _crs,
    _placing,
    _projection,
    _regions,
    geometry_of,
    require_mesh,
)

if TYPE_CHECKING:
    from shapely import Geometry

Covariates: TypeAlias = Table | Callable[[pd.DataFrame], Table]
_EVENT = "is_event"
_FARTHEST_COVARIATES = 0.25  # of the window's diagonal
_ON_THE_EDGE = 1e-9  # of the window's size: an event this far outside is on its edge


def _covariates_at(
    rows: pd.DataFrame, covariates: Covariates, coords: list[Column], mesh: Mesh, crs: str | None
) -> pd.DataFrame:
    from scipy.spatial import KDTree

    if callable(covariates):
        return as_table("What covariates returns", covariates(rows.copy())).set_axis(rows.index)
    table = as_table("covariates", covariates)
    if _crs.is_geo(table):
        table = _crs.with_coordinates(table, coords, crs, "covariates")
    require_columns("covariates", table, coords)
    cartesian = geometry_of(mesh).cartesian
    places = cartesian(rows[coords])
    distances, nearest = KDTree(cartesian(table[coords])).query(places)
    if np.median(distances) > _FARTHEST_COVARIATES * np.linalg.norm(np.ptp(places, axis=0)):
        raise InputError("covariates lie far from the window. Are both in the same unit?")
    return table.drop(columns=coords).iloc[nearest].set_axis(rows.index)


def cox_process(
    formula: str,
    events: Table,
    *,
    window: "Geometry | Points",
    coords: ColumnNames,
    fields: Terms,
    covariates: Covariates | None = None,
    time: str | None = None,
    span: Times | None = None,
    mesh: Mesh | None = None,
    priors: Priors | None = None,
) -> Model:
    """A model of events with the intensity exp(η), per unit of area (and of time).

    Its likelihood is Σ η(event) − ∫ exp(η), and `predict(..., kind="response")` is the intensity.

    Args:
        formula: The covariates alone, as "~ elevation" or "~ 1".
        events: One row for each event.
        window: The polygons in which events were looked for; (lon, lat) on a sphere.
        coords: The columns of the events' coordinates.
        fields: As for `Model`.
        covariates: A table with `coords`, such as a raster, whose nearest row counts; or a function
            from a table of coordinates (and times) to a table of covariates.
        time: For space-time fields, the column of the events' times.
        span: The (start, end) of their observation; by default the first and last knot.
        mesh: The mesh that carries the integral; by default the first field's. Give a finer
            one if covariates vary within its triangles.
        priors: As for `Model`.

    Returns:
        A `Model`, to fit.
    """
    import shapely

    terms = as_terms(fields)
    names = list(column_names("coords", coords))
    table = as_table("events", events)
    if not isinstance(formula, str) or formula.split("~")[0].strip() or "~" not in formula:
        raise InputError(
            f"formula must have no response, as '~ 1' or '~ elevation', not {formula!r}."
        )
    spatial = spatial_meshes(terms)
    if mesh is None and not spatial:
        raise InputError("A point pattern needs a field in space, or a mesh to integrate on.")
    mesh = spatial[0] if mesh is None else require_mesh(mesh)
    table, found, crs = _placing.adopt(table, tuple(names), [mesh])
    names = list(found)
    clock = [] if time is None else [time]
    require_columns("events", table, [*names, *clock])
    if not len(table):
        raise InputError("events is empty, so the intensity has no finite estimate.")
    schema = Schema(table[[*names, *clock]], Roles(numbers=names, times=clock, clock=clock))
    table = schema.data
    window = _projection.polygons_in("window", window, crs, lonlat=mesh.radius is not None)
    tolerant = window.buffer(_ON_THE_EDGE * np.sqrt(shapely.area(window)))
    if (outside := ~_regions.covers(tolerant, geometry_of(mesh).cartesian(table[names]))).any():
        raise InputError(
            f"events has {_checks.describe_rows(outside, table.index)} outside the window."
        )

    points, weights = _averages.quadrature(mesh, window)
    if mesh.radius is not None:
        points[:, 0] = wrapped(points[:, 0], western_limit(table[names[0]].to_numpy(dtype=float)))
    nodes = pd.DataFrame(points, columns=names).assign(**{WEIGHT: weights})
    if time is not None:
        axes = [e.base.axis for e in map(effect_of, terms.values()) if e.spatial and e.base.axis]
        nodes = _through_time(nodes, table[time], axes, span, schema)
    at_events = table[nodes.columns.drop(WEIGHT)].assign(**{WEIGHT: 0.0})
    rows = pd.concat([at_events, nodes], ignore_index=True)
    if covariates is not None:
        extra = _covariates_at(rows.drop(columns=WEIGHT), covariates, names, mesh, crs)
        rows = rows.join(extra.drop(columns=rows.columns, errors="ignore"))
    rows[_EVENT] = 1.0 * (rows.index < len(table))
    model = Model(
        _EVENT + formula,
        rows,
        coords=names,
        time=time,
        fields=terms,
        family=PointProcess(),
        priors=priors,
    )
    assemblies_of(model).model.responses[""].provenance.crs = crs
    return model


def _through_time(
    nodes: pd.DataFrame,
    times: pd.Series,
    axes: Sequence[TimeAxis],
    span: Times | None,
    schema: Schema,
) -> pd.DataFrame:
    if not axes:
        raise InputError("time needs a space-time field.")
    axis = axes[0]
    if span is not None and np.ndim(span) == 1:
        span = schema.times("span", pd.Index(span))
    start, end = axis.closed[[0, -1]] if span is None else axis.days(span, "span")
    days = axis.days(times)
    if (outside := (days < start) | (days > end)).any():
        raise InputError(
            f"events has {_checks.describe_rows(outside, times.index)} outside the span."
        )
    # Simpson's rule between the knots.
    ends = np.unique(np.r_[start, axis.knots.clip(start, end), end])
    steps = np.diff(ends)
    instants = np.r_[ends, ends[:-1] + steps / 2]
    lengths = np.r_[np.convolve(steps, [1, 1]), 4 * steps] / 6
    labels = schema.instants(as_dates(instants)) if axis.dated else instants
    layers = [
        nodes.assign(**{str(times.name): label, WEIGHT: nodes[WEIGHT] * length})
        for label, length in zip(labels, lengths, strict=True)
    ]
    return pd.concat(layers)

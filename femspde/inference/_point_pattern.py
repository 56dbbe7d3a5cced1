"""Log-Gaussian Cox processes, as a Poisson likelihood on the events and on quadrature points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.fields._times import as_dates
from femspde.inference._counts import Poisson
from femspde.inference._formula import require_columns
from femspde.inference._model import Model
from femspde.inference._response import as_table
from femspde.inference._support import column_names
from femspde.inference._terms import as_terms
from femspde.mesh import Mesh, _averages, _crs, _regions, geometry_of, require_mesh

_EVENT, _WEIGHT = "is_event", "integration_weight"


class PointProcess(Poisson):
    """Σ η at the events − ∫ exp(η). Events have y = 1 and no exposure; nodes have y = 0."""

    _pseudo = True

    def __init__(self) -> None:
        super().__init__(exposure=_WEIGHT)
        self._arguments = {}

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        return self._kernel(y, eta, params)

    def _column_faults(self, columns: Params) -> dict[str, Array]:
        return {}

    def _linked(self, y: Array, columns: Params) -> Array:
        return np.full(len(y), np.log(y.sum() / columns["exposure"].sum()))


def _covariates_at(
    rows: pd.DataFrame, covariates: Any, coords: list[Any], mesh: Mesh
) -> pd.DataFrame:
    from scipy.spatial import KDTree

    if callable(covariates):
        return as_table("What covariates returns", covariates(rows.copy())).set_axis(rows.index)
    table = as_table("covariates", covariates)
    require_columns("covariates", table, coords)
    distances, nearest = KDTree(geometry_of(mesh).cartesian(table[coords])).query(
        geometry_of(mesh).cartesian(rows[coords])
    )
    if (
        np.median(distances)
        > np.linalg.norm(np.ptp(geometry_of(mesh).cartesian(rows[coords]), axis=0)) / 4
    ):
        raise InputError("covariates lie far from the window. Are both in the same unit?")
    return table.drop(columns=coords).iloc[nearest].set_axis(rows.index)


def cox_process(
    formula: str,
    events: Any,
    *,
    window: Any,
    coords: Any,
    fields: Any,
    covariates: Any = None,
    time: str | None = None,
    span: Any = None,
    mesh: Mesh | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Model:
    """A model of events with the intensity exp(η), per unit of area (and of time).

    Its likelihood is Σ η(event) − ∫ exp(η), and `predict(..., kind="response")` is the intensity.

    Args:
        formula: The covariates alone, as "~ elevation" or "~ 1".
        events: One row for each event.
        window: The polygons in which events were looked for; (lon, lat) on a sphere.
        covariates: A table with `coords`, such as a raster, whose nearest row counts; or a function
            from a table of coordinates (and times) to a table of covariates.
        time: For space-time fields, the column of the events' times.
        span: The (start, end) of their observation; by default the first and last knot.
        mesh: The mesh that carries the integral; by default the first field's. Give a finer
            one if covariates vary within its triangles.
    """
    import shapely

    terms = as_terms(fields)
    names = list(column_names("coords", coords))
    table = as_table("events", events)
    if not isinstance(formula, str) or formula.split("~")[0].strip() or "~" not in formula:
        raise InputError(
            f"formula must have no response, as '~ 1' or '~ elevation', not {formula!r}."
        )
    spatial = [term._field for term in terms.values() if term._spatial]
    if mesh is None and not spatial:
        raise InputError("A point pattern needs a field in space, or a mesh to integrate on.")
    mesh = spatial[0].mesh if mesh is None else require_mesh(mesh)
    table, _, crs = _crs.adopt(table, tuple(names), [mesh])
    require_columns("events", table, [*names, *([] if time is None else [time])])
    if not len(table):
        raise InputError("events is empty, so the intensity has no finite estimate.")
    window = _regions.as_polygons("window", _crs.transformed(window, crs))
    tolerant = window.buffer(1e-9 * np.sqrt(shapely.area(window)))
    if (outside := ~_regions.covers(tolerant, geometry_of(mesh).cartesian(table[names]))).any():
        raise InputError(
            f"events has {_checks.describe_rows(outside, table.index)} outside the window."
        )

    points, weights = _averages.quadrature(mesh, window)
    nodes = pd.DataFrame(points, columns=names).assign(**{_WEIGHT: weights})
    if time is not None:
        nodes = _through_time(
            nodes, table[time], [field._axis for field in spatial if field._axis], span
        )
    rows = pd.concat(
        [table[nodes.columns.drop(_WEIGHT)].assign(**{_WEIGHT: 0.0}), nodes], ignore_index=True
    )
    if covariates is not None:
        extra = _covariates_at(rows.drop(columns=_WEIGHT), covariates, names, mesh)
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
    model._structure.responses[""].crs = crs
    return model


def _through_time(
    nodes: pd.DataFrame, times: pd.Series, axes: list[Any], span: Any
) -> pd.DataFrame:
    if not axes:
        raise InputError("time needs a space-time field.")
    axis = axes[0]
    start, end = axis._closed[[0, -1]] if span is None else axis.days(list(span), "span")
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
    labels = as_dates(instants) if axis.dated else instants
    layers = [
        nodes.assign(**{str(times.name): label, _WEIGHT: nodes[_WEIGHT] * length})
        for label, length in zip(labels, lengths, strict=True)
    ]
    return pd.concat(layers)

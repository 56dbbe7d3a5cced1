"""Sums of the response over many rows, and other functions of joint draws."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array
from femspde.fields import as_dates, as_days
from femspde.inference._families import WEIGHT, PointProcess
from femspde.inference._latent import ObservationModel, require_columns, unbroken
from femspde.inference._prediction.delta import rows_for
from femspde.inference._prediction.joint import Rows
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.inference._prediction.layered import in_degrees
from femspde.inference._prediction.mixture import Facts
from femspde.inference._prediction.rows import NewRows, table_of
from femspde.inference._prediction.sums import Sums
from femspde.mesh import Mesh, _averages, _placing, _regions, geometry_of

_HALF_TURN = 180
_MOST_EXACT = 500  # groups; for more, the solves of exact sums cost more than draws


class Summing(NamedTuple):
    """The options of `Posterior.total`."""

    weights: str | float
    by: str | Iterable[str] | None
    average: bool
    centre: str | None
    region: str | None


def total(
    posterior: LatentPosterior,
    new: NewRows,
    response: str | None,
    kind: str,
    request: Summing,
    level: float,
    size: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    own = posterior.response(response)
    table = table_of(new, own)
    if not len(table):
        raise InputError("new has no rows to add up.")
    groups, labels = _groups(table, request)
    weights = _numbers(table, "weights", request.weights)
    if kind == "observation" and (request.region is not None or _is_pattern(own)):
        raise InputError("An area has no observations of its own: use kind='response'.")
    if request.region is not None:
        meshes = [mesh for part in posterior.model.responses.values() for mesh in part.meshes]
        table, owners, areas = _quadrature(table, request.region, own, own.meshes or meshes)
        groups, weights = groups[owners], weights[owners] * areas
    if request.average:
        if not (sizes := np.bincount(groups, weights)).all():
            raise InputError(f"The weights add up to zero in the group {labels[sizes == 0][0]!r}.")
        weights = weights / sizes[groups]
    rows = rows_for(posterior.corrected(), table, response, kind=kind)

    places, dated = (None, False) if request.centre is None else _places(rows, request.centre)
    if places is None and len(labels) <= _MOST_EXACT:
        exact = rows.summed(sparse.csc_array((weights, (groups, np.arange(len(groups))))))
        if exact is not None:
            return posterior.with_error(pd.DataFrame(exact.table(level), labels))
    sums = Sums(rows, groups, weights, places)
    if (runaways := sums.runaways()).any():
        warn(_describe_runaways(rows, runaways), InputWarning)
    found = pd.DataFrame(_summary(sums.draws(size, rng), level), labels)
    if places is None:
        found["mean"] = sums.means(rng)
    for name in ("mean", "lower", "upper") if dated else ():
        found[name] = as_dates(found[name].to_numpy(), "s")
    return found


def _is_pattern(response: ObservationModel) -> bool:
    return isinstance(response.family, PointProcess)


def _places(rows: Rows, column: str) -> tuple[Array, bool]:
    """A column as numbers that can be averaged, and whether they are days for dates."""
    require_columns("new", rows.data, [column])
    if rows.data[column].dtype.kind == "M":
        days, _ = as_days("centre", rows.data[column])
        return _checks.all_finite(column, days, rows.data.index), True
    places = _numbers(rows.data, "centre", column)
    is_longitude = in_degrees(rows.response) and column == rows.response.support.coords[0]
    if is_longitude and np.ptp(places := unbroken(places)) > _HALF_TURN:
        raise InputError("centre needs longitudes within half a turn. Use derive for others.")
    return places, False


def _describe_runaways(rows: Rows, runaways: Array) -> str:
    response, data = rows.response, rows.data
    smooth = [name for effect in response.effects.values() for name in effect.coords]
    spans = [
        f"{name} from {data[name][runaways].min():g} to {data[name][runaways].max():g}"
        for name in dict.fromkeys([*smooth, *response.formula.covariates])
        if name in data and data[name].dtype.kind in "iuf"
        and np.ptp(data[name].to_numpy(float)) > 0
    ]  # fmt: skip
    where = f" They have {', '.join(spans)}." if spans else ""
    return (
        f"The data say so little about {_checks.describe_rows(runaways, data.index)} that their "
        f"far upper tails inflate the mean and the sd; the interval is less affected.{where} Leave "
        "out such rows, or clip their covariates to where the response was seen."
    )


def _numbers(table: pd.DataFrame, name: str, column: str | float) -> Array:
    if not isinstance(column, str):
        if np.ndim(column):
            raise InputError(f"{name} must name a column of new, not hold values.")
        return np.full(len(table), _checks.finite(name, column))
    require_columns("new", table, [column])
    return _checks.all_finite(column, _checks.floats(column, table[column]), table.index)


def _groups(table: pd.DataFrame, request: Summing) -> tuple[Array, pd.Index]:
    if request.by is None:
        if request.region is not None:
            return np.arange(len(table)), table.index
        name = "centre" if request.centre else "average" if request.average else "total"
        return np.zeros(len(table), int), pd.Index([name])
    names: list[Any] = list(request.by) if isinstance(request.by, list | tuple) else [request.by]
    if not names or not all(map(np.isscalar, names)):
        raise InputError("by must name columns of new, not hold values.")
    require_columns("new", table, names)
    if (lacking := table[names].isna().any(axis=1).to_numpy()).any():
        raise InputError(f"by has no label in {_checks.describe_rows(lacking, table.index)}.")
    grouped = table[names].reset_index(drop=True).groupby(names, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def _quadrature(
    table: pd.DataFrame, region: str, response: ObservationModel, meshes: Sequence[Mesh]
) -> tuple[pd.DataFrame, Array, Array]:
    """Rows at points within the polygons, with the positions of their own rows, and their areas."""
    require_columns("new", table, [region])
    if not meshes:
        raise InputError("region needs a field in space. Give the polygons' areas as weights.")
    mesh = meshes[0]
    table = _placing.placed(table, (), region, response.provenance.crs)
    found: dict[int, tuple[Array, Array]] = {}
    for label, shape in table[region].items():
        if id(shape) not in found:  # space-time tables repeat their polygons
            name = f"region in row {label}"
            if shape is None or shape is np.nan:
                raise InputError(f"{name} is missing.")
            polygon = _regions.as_polygons(name, shape, lonlat=mesh.radius is not None)
            found[id(shape)] = _averages.inner_quadrature(mesh, polygon, name)
    points, areas = zip(*(found[id(shape)] for shape in table[region]), strict=True)
    owners = np.repeat(np.arange(len(table)), list(map(len, areas)))
    rows = table.drop(columns=[region, response.support.region], errors="ignore").iloc[owners]
    rows[list(response.support.coords)] = np.concatenate(points)
    if _is_pattern(response):
        rows = _with_own_covariates(rows, response, mesh)
    return rows, owners, np.concatenate(areas)


def _with_own_covariates(
    rows: pd.DataFrame, response: ObservationModel, mesh: Mesh
) -> pd.DataFrame:
    """A point pattern knows its covariates at the points that carry its integral."""
    from scipy.spatial import KDTree

    coords, time = list(response.support.coords), response.support.time
    if not (lacking := [name for name in response.formula.covariates if name not in rows]):
        return rows
    known = response.data[response.data[WEIGHT] > 0]
    if time is not None and (known.groupby(coords)[lacking].nunique() > 1).any(axis=None):
        raise InputError(
            f"The covariates {lacking} change in time. Give them in rows at points, with the "
            "areas as weights."
        )
    cartesian = geometry_of(mesh).cartesian
    _, nearest = KDTree(cartesian(known[coords])).query(cartesian(rows[coords]))
    return rows.assign(**{name: known[name].array[nearest] for name in lacking})


def _summary(draws: Array, level: float) -> Facts:
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }


def derive(
    rows: Rows,
    function: Callable[[pd.Series], object],
    level: float,
    size: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    if not callable(function):
        raise InputError("function must take one draw, as in lambda draw: (draw > 10).mean().")
    if not len(rows.data):
        raise InputError("new has no rows to draw.")
    results = []
    labels = None
    for _, draws in rows.batches(size, rng):
        for draw in draws:
            result = function(pd.Series(draw, rows.index))
            result = pd.Series(result) if isinstance(result, Mapping) else result
            result = result.stack() if isinstance(result, pd.DataFrame) else result
            values = _checks.floats("What function gives", result).ravel()
            own = result.index if isinstance(result, pd.Series) else pd.RangeIndex(len(values))
            labels = own if labels is None else labels
            if not own.equals(labels) or not np.isfinite(values).all():
                raise InputError(
                    "function must give finite values, labelled alike, for every draw."
                )
            results.append(values)
    return pd.DataFrame(_summary(np.array(results), level), labels)

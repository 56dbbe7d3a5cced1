"""Sums of the response over many rows, and other functions of joint draws.

A sum's mean is that of each row's own mean, about the skew-corrected η. Its spread comes from
draws. For a large group those are made at a systematic sample of its rows, chosen in proportion to
their expected shares, and the sample grows until its two halves agree.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.inference._latent import ObservationModel, require_columns
from femspde.inference._prediction.delta import rows_for
from femspde.inference._prediction.joint import Rows
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.inference._prediction.mixture import Facts
from femspde.inference._prediction.rows import NewRows, table_of
from femspde.mesh import Mesh, _averages, _placing, _regions

_FIRST_SAMPLE = 2000  # rows of a group
_GROWTH = 4
_SAMPLING_NOISE = 0.02  # the share of a sum's variance that sampling the rows may add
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
    if request.region is not None:
        if kind == "observation":
            raise InputError("A region has no observations of its own: use kind='response'.")
        meshes = [mesh for part in posterior.model.responses.values() for mesh in part.meshes]
        table, owners, areas = _quadrature(table, request.region, own, own.meshes or meshes)
        groups, weights = groups[owners], weights[owners] * areas
    if request.average:
        if not (sizes := np.bincount(groups, weights)).all():
            raise InputError(f"The weights add up to zero in the group {labels[sizes == 0][0]!r}.")
        weights = weights / sizes[groups]
    rows = rows_for(posterior.corrected(), table, response, kind=kind)

    places = None if request.centre is None else _numbers(rows.data, "centre", request.centre)
    if places is None and len(labels) <= _MOST_EXACT:
        exact = rows.summed(sparse.csc_array((weights, (groups, np.arange(len(groups))))))
        if exact is not None:
            return pd.DataFrame(exact.table(level), labels)
    expected = rows.predictive().mean(rows.kind)
    sums = _Sums(groups, weights, expected, places)
    facts = _summary(sums.draws(rows, size, rng), level)
    return pd.DataFrame(facts | ({"mean": sums.means[0]} if places is None else {}), labels)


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
            polygon = _regions.as_polygons(name, shape, lonlat=mesh.radius is not None)
            found[id(shape)] = _averages.inner_quadrature(mesh, polygon, name)
    points, areas = zip(*(found[id(shape)] for shape in table[region]), strict=True)
    owners = np.repeat(np.arange(len(table)), list(map(len, areas)))
    rows = table.drop(columns=[region, response.support.region], errors="ignore").iloc[owners]
    rows[list(response.support.coords)] = np.concatenate(points)
    return rows, owners, np.concatenate(areas)


class _Sums:
    """Σ weights · response in each group. With `places`, also Σ weights · places · response, and
    the result is their ratio. `means` is (1 or 2, groups)."""

    def __init__(
        self, groups: Array, weights: Array, expected: Array, places: Array | None
    ) -> None:
        self._groups = groups
        self._expected = expected
        self._factors = np.array([weights] if places is None else [weights, weights * places])
        self.means = np.array([np.bincount(groups, own * expected) for own in self._factors])
        self._counts = np.bincount(groups)
        # Half of the sample follows the weights alone, since a row's mean may be near zero.
        self._shares = self._normalised(np.abs(weights * expected)) / 2
        self._shares += self._normalised(np.abs(weights)) / 2

    def _normalised(self, sizes: Array) -> Array:
        sums = np.bincount(self._groups, sizes)[self._groups]
        return np.where(
            sums > 0, sizes / np.where(sums > 0, sums, 1), 1 / self._counts[self._groups]
        )

    def _halves(self, groups: Array, count: int, rng: np.random.Generator) -> list[Sparse]:
        """For two samples, the matrices (groups, n_rows) of how many rows each one stands for."""
        order = np.argsort(self._groups, kind="stable")
        whole = np.flatnonzero(np.isin(self._groups, groups[self._counts[groups] <= count]))
        large = groups[self._counts[groups] > count]
        marks = large[:, None] + (np.arange(count) + rng.random((len(large), 1))) / count
        # Each group's shares add up to 1, so their running sum passes through its number.
        found = np.searchsorted(np.cumsum(self._shares[order]), marks)
        ends = np.cumsum(self._counts)[large, None]
        picked = order[np.clip(found, ends - self._counts[large, None], ends - 1)]
        halves = []
        for rows in (picked[:, ::2].ravel(), picked[:, 1::2].ravel()):
            stands_for = np.r_[
                np.ones(len(whole)), 2 / count / np.maximum(self._shares[rows], 1e-300)
            ]
            rows = np.r_[whole, rows]
            shape = (len(self._counts), len(self._groups))
            halves.append(sparse.csr_array((stands_for, (self._groups[rows], rows)), shape)[groups])
        return halves

    def draws(self, rows: Rows, size: int, rng: np.random.Generator) -> Array:
        """(size, groups)."""
        found = np.empty((size, len(self._counts)))
        open_groups = np.arange(len(self._counts))
        count = _FIRST_SAMPLE
        while len(open_groups):
            halves = self._halves(open_groups, count, rng)
            used = np.union1d(*(half.indices for half in halves))
            maps = [h[:, used] * own[used] for h in halves for own in self._factors]
            summing = sparse.vstack(maps, format="csr")
            sums = np.empty((size, summing.shape[0]))
            for positions, draws in rows.at(used).batches(size, rng):
                sums[positions] = (summing @ draws.T).T
            sums -= summing @ self._expected[used]
            sums = sums.reshape(size, 2, len(self._factors), -1) + self.means[:, open_groups]
            first, second, both = map(_result, (sums[:, 0], sums[:, 1], sums.mean(axis=1)))
            found[:, open_groups] = both
            noisy = np.var(first - second, axis=0) / 4 > _SAMPLING_NOISE * np.var(both, axis=0)
            open_groups = open_groups[noisy & (self._counts[open_groups] > count)]
            count *= _GROWTH
        return found


def _result(sums: Array) -> Array:
    if sums.shape[1] == 1:
        return sums[:, 0]
    if np.any(sums[:, 0] <= 0):
        raise InputError("centre needs a response and weights whose total is surely positive.")
    return sums[:, 1] / sums[:, 0]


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
            values = _checks.floats("What function gives", result).ravel()
            own = result.index if isinstance(result, pd.Series) else pd.RangeIndex(len(values))
            labels = own if labels is None else labels
            if not own.equals(labels) or not np.isfinite(values).all():
                raise InputError(
                    "function must give finite values, labelled alike, for every draw."
                )
            results.append(values)
    return pd.DataFrame(_summary(np.array(results), level), labels)

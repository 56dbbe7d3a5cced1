"""The folds of a cross-validation: at random, in spatial blocks, by label, or in the future."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Column, Times
from femspde.fields import as_days
from femspde.inference._latent import LatentModel, ObservationModel
from femspde.mesh import geometry_of

_BLOCKS_PER_FOLD = 6
_THINNEST = 1 / 20  # of the longest side: a strip of stations counts as at least this wide
_FEWEST_TIMES = 2  # to train on


class Fold(NamedTuple):
    """Masks over the rows of all responses. A forecast has each row's steps ahead in `horizons`."""

    label: Hashable
    train: Array
    test: Array
    horizons: Array | None = None


def make_folds(
    model: LatentModel,
    scheme: str | ArrayLike,
    count: int,
    block_size: float | None,
    horizon: int,
    rng: np.random.Generator,
) -> list[Fold]:
    used = _used(model)
    if not isinstance(scheme, str):
        labels = _given_labels("scheme", np.asarray(scheme), used)
    elif _checks.one_of("scheme", scheme, ("random", "blocks", "future")) == "future":
        return _future(model, _checks.count("folds", count), _checks.count("horizon", horizon))
    else:
        _checks.count("folds", count, least=2)
        groups = np.arange(used.sum()) if scheme == "random" else _blocks(model, count, block_size)
        labels = (rng.permutation(groups.max() + 1) % count)[groups]
    if len(distinct := np.unique(labels)) < 2:
        raise InputError("scheme puts every row in one fold. Use smaller blocks, or more labels.")
    return [Fold(label, labels != label, labels == label) for label in distinct.tolist()]


def _used(model: LatentModel) -> Array:
    return np.concatenate([response.provenance.used for response in model.responses.values()])


def group_labels(model: LatentModel, by: str | ArrayLike) -> Array:
    """One for each row that the model has, from a column, the stations, or the user's labels."""
    responses = model.responses.values()
    if not isinstance(by, str):
        labels = _given_labels("by", np.asarray(by), _used(model))
    elif all(by in response.data for response in responses):
        labels = _columns(model, lambda _: [by], f"{by!r} has missing values.")[0].to_numpy()
    elif by == "station":
        places = _columns(
            model, lambda r: r.optional or r.support.coords, "Stations need coords in every row."
        )
        labels = places.groupby(list(places), observed=True).ngroup().to_numpy()
    else:
        raise InputError(
            f"by must be 'station', a column that the model reads, or one label for each row, as "
            f"data[{by!r}]."
        )
    if len(pd.unique(labels)) < 2:
        raise InputError("by puts every row in one group, which leaves none to predict it from.")
    return labels


def _given_labels(name: str, labels: Array, used: Array) -> Array:
    if labels.shape not in ((len(used),), (used.sum(),)):
        raise InputError(f"{name} must have one label for each of the data's {len(used):,} rows.")
    labels = labels[used] if len(labels) == len(used) else labels
    if pd.isna(labels).any():
        raise InputError(f"{name} has no label in {_checks.describe_rows(pd.isna(labels))}.")
    return labels


def _columns(
    model: LatentModel, names_of: Callable[[ObservationModel], Sequence[Column]], lacking: str
) -> pd.DataFrame:
    """Some columns of every response, one below the other."""
    tables = []
    for response in model.responses.values():
        names = list(names_of(response))
        table = response.data.reindex(columns=names)
        if not names or table.isna().any(axis=None):
            raise InputError(lacking)
        tables.append(table.set_axis(range(len(names)), axis=1))
    return pd.concat(tables, ignore_index=True)


def _blocks(model: LatentModel, folds: int, block_size: float | None) -> Array:
    """The number of the square (on a sphere, the cube) that each row is in."""
    points = _columns(model, lambda r: r.support.coords, "Spatial blocks need coords in every row.")
    mesh = next(mesh for response in model.responses.values() for mesh in response.meshes)
    positions = geometry_of(mesh).cartesian(points)
    if block_size is None:
        extents = np.sort(np.ptp(positions, axis=0))[-mesh.dim :]
        measure = np.prod(np.maximum(extents, _THINNEST * extents.max()))
        block_size = (measure / (_BLOCKS_PER_FOLD * folds)) ** (1 / mesh.dim)
    cells = (positions - positions.min(axis=0)) // _checks.positive("block_size", block_size)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def _time_column(response: ObservationModel) -> list[Column]:
    if response.support.time is not None:
        return [response.support.time]
    return [e.replicate for e in response.effects.values() if e.replicate in e.times][:1]


def _ranked_times(model: LatentModel) -> tuple[pd.Series, Array, Array]:
    """Each row's time, a row at each distinct one, and each row's rank among those."""
    times = _columns(model, _time_column, "Leaving the future out needs a time in every row.")[0]
    _, first_row, rank = np.unique(
        as_days("time", times)[0], return_index=True, return_inverse=True
    )
    return times, first_row, rank


def forecast_folds(
    model: LatentModel, horizon: int, origins: int | Times, window: int | None
) -> list[Fold]:
    times, first_row, rank = _ranked_times(model)
    horizon = _checks.count("horizon", horizon)
    window = len(first_row) if window is None else _checks.count("window", window)
    last = len(first_row) - horizon  # each is the number of times up to an origin
    if isinstance(origins, int | np.integer):
        if last < _FEWEST_TIMES:
            raise InputError(
                f"data has {len(first_row)} times, too few for a horizon of {horizon}."
            )
        first = min(max(min(window, len(first_row) // 2), _FEWEST_TIMES), last)
        known = np.linspace(last, first, _checks.count("origins", origins)).round().astype(int)
    else:
        schema = next(iter(model.responses.values())).schema
        days, dated = as_days("origins", schema.times("origins", pd.Index(np.atleast_1d(origins))))
        distinct, has_dates = as_days("time", times[first_row])
        known = np.searchsorted(distinct, days, "right")
        if dated != has_dates or not len(known) or known.min() < 1 or known.max() == len(distinct):
            raise InputError(
                f"origins must be a number of them, or a list of times from {times[first_row[0]]} "
                f"to before {times[first_row[-1]]}."
            )
    folds = []
    for count in np.unique(known):
        ahead = rank - count + 1
        train = (-window < ahead) & (ahead <= 0)
        folds.append(
            Fold(times[first_row[count - 1]], train, (ahead > 0) & (ahead <= horizon), ahead)
        )
    return folds


def _future(model: LatentModel, folds: int, horizon: int) -> list[Fold]:
    times, first_row, rank = _ranked_times(model)
    last_origin = len(first_row) - horizon  # an origin is the number of times to train on
    origins = range(last_origin - folds + 1, last_origin + 1)
    if origins[0] < _FEWEST_TIMES:
        raise InputError(
            f"data has {len(first_row)} times, too few for {folds} folds and a horizon of "
            f"{horizon}."
        )
    return [Fold(times[first_row[k - 1]], rank < k, rank == k + horizon - 1) for k in origins]

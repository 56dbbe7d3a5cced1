"""The folds of a cross-validation: at random, in spatial blocks, by label, or in the future."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Array, Column, Times
from femspde.fields import as_days
from femspde.inference._latent import LatentModel, ObservationModel, nearest, occasions
from femspde.inference._prediction import horizontal_of, is_layered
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
        labels = _given_labels("scheme", scheme, model)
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
    return np.concatenate([response.provenance.used for response in model.observed.values()])


def group_labels(model: LatentModel, by: str | ArrayLike) -> Array:
    """One for each row that the model has, from a column, the stations, or the user's labels."""
    responses = model.observed.values()
    if not isinstance(by, str):
        labels = _given_labels("by", by, model)
    elif all(by in response.data for response in responses):
        labels = _columns(model, lambda _: [by], f"{by!r} has missing values.")[0].to_numpy()
    elif by == "station":
        places = _columns(
            model, lambda r: r.optional or horizontal_of(r), "Stations need coords in every row."
        )
        labels = places.groupby(list(places), observed=True).ngroup().to_numpy()
        repeated = any(_time_column(r) or is_layered(r) for r in responses)
        if repeated and np.median(np.bincount(labels)[labels]) < 2:
            advice = (
                "Along holes that lean, that flatters the scores: leave out blocks, or in Python "
                "give loo the holes' names."
                if any(map(is_layered, responses))
                else "If the stations' coordinates vary, give their names."
            )
            warn(
                f"Most rows have a place of their own, so each is left out alone. {advice}",
                InputWarning,
            )
    else:
        raise InputError(
            f"by must be 'station', a column that the model reads, or one label for each row, as "
            f"data[{by!r}]."
        )
    if len(pd.unique(labels)) < 2:
        raise InputError("by puts every row in one group, which leaves none to predict it from.")
    return labels


def _given_labels(name: str, given: ArrayLike, model: LatentModel) -> Array:
    """A Series goes by its index, unless that merely counts its rows."""
    used = _used(model)
    labels = np.asarray(given)
    index, *others = (response.data.index for response in model.observed.values())
    if isinstance(given, pd.Series) and not others and given.index.is_unique and index.is_unique:
        aligned = given.reindex(index).to_numpy() if index.isin(given.index).all() else None
        if aligned is not None and not isinstance(given.index, pd.RangeIndex):
            labels = aligned
        elif (
            aligned is not None
            and len(labels) == len(used)
            and not pd.Index(labels[used]).equals(pd.Index(aligned))
        ):
            warn(
                f"{name} is taken in its own order, though its index would match it to other rows. "
                "Give it the data's index, or give an array.",
                InputWarning,
            )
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
    for response in model.observed.values():
        names = list(names_of(response))
        table = response.data.reindex(columns=names)
        if not names or table.isna().any(axis=None):
            raise InputError(lacking)
        tables.append(table.set_axis(range(len(names)), axis=1))
    return pd.concat(tables, ignore_index=True)


def _blocks(model: LatentModel, folds: int, block_size: float | None) -> Array:
    """The number of the square (on a sphere, the cube) that each row is in. With a vertical range,
    a block reaches through all depths."""
    points = _columns(model, lambda r: r.support.coords, "Spatial blocks need coords in every row.")
    mesh = next(mesh for response in model.observed.values() for mesh in response.meshes)
    positions = geometry_of(mesh).cartesian(points)
    dim = mesh.dim
    if any(map(is_layered, model.observed.values())):
        positions, dim = positions[:, :-1], dim - 1
    if block_size is None:
        extents = np.sort(np.ptp(positions, axis=0))[-dim:]
        measure = np.prod(np.maximum(extents, _THINNEST * extents.max()))
        block_size = (measure / (_BLOCKS_PER_FOLD * folds)) ** (1 / dim)
    cells = (positions - positions.min(axis=0)) // _checks.positive("block_size", block_size)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def _time_column(response: ObservationModel) -> list[Column]:
    if response.support.time is not None:
        return [response.support.time]
    return [e.replicate for e in response.effects.values() if e.replicate in e.times][:1]


class _Times(NamedTuple):
    """The distinct times: their `labels`, their `days`, and the `gap` within which times count as
    the same. `rank` is each row's among them."""

    labels: pd.Index
    days: Array
    dated: bool
    gap: float
    rank: Array


def _times(model: LatentModel) -> _Times:
    times = _columns(model, _time_column, "Leaving the future out needs a time in every row.")[0]
    days, dated = as_days("time", times)
    places = pd.concat(
        [
            r.data.reindex(columns=r.optional or list(r.support.coords))
            for r in model.observed.values()
        ]
    )
    site_of = np.zeros(len(days), int)
    if len(places.columns):
        site_of = places.groupby(list(places), dropna=False, observed=True).ngroup().to_numpy()
    distinct, _, gap = occasions(days, site_of, dated=dated)
    rank = nearest(distinct, days)
    return _Times(
        pd.Index(times[np.unique(rank, return_index=True)[1]]), distinct, dated, gap, rank
    )


def forecast_folds(
    model: LatentModel, horizon: int, origins: int | Times, window: int | None
) -> list[Fold]:
    """Horizons and the window are in usual steps, so that a time without data counts too."""
    times = _times(model)
    horizon = _checks.count("horizon", horizon)
    lengths = np.diff(times.days)
    steps = (
        np.r_[0, np.cumsum(np.maximum(np.rint(lengths / np.median(lengths)), 1))].astype(int)
        if len(lengths)
        else np.zeros(1, int)
    )
    window = steps[-1] + 1 if window is None else _checks.count("window", window)
    if isinstance(origins, int | np.integer):
        usable = np.flatnonzero((np.diff(steps) <= horizon) & (steps[:-1] + horizon <= steps[-1]))
        usable = usable[usable >= _FEWEST_TIMES - 1]
        if not len(usable):
            raise InputError(f"data has {len(steps)} times, too few for a horizon of {horizon}.")
        usable = usable[usable >= min(window, len(steps) // 2, usable[-1] + 1) - 1]
        shares = np.linspace(1, 0, _checks.count("origins", origins))
        chosen = usable[np.rint(shares * (len(usable) - 1)).astype(int)]
    else:
        schema = next(iter(model.observed.values())).schema
        days, dated = as_days("origins", schema.times("origins", pd.Index(np.atleast_1d(origins))))
        chosen = np.searchsorted(times.days - times.gap, days, "right") - 1
        ahead = np.append(np.diff(steps), horizon + 1)[chosen]
        if dated != times.dated or not len(chosen) or chosen.min() < 0 or ahead.max() > horizon:
            raise InputError(
                f"origins must be a number of them, or a list of times from {times.labels[0]} to "
                f"before {times.labels[-1]}, each with data within the horizon."
            )
    folds = []
    for origin in np.unique(chosen):
        ahead = steps[times.rank] - steps[origin]
        train = (-window < ahead) & (ahead <= 0)
        folds.append(Fold(times.labels[origin], train, (ahead > 0) & (ahead <= horizon), ahead))
    return folds


def _future(model: LatentModel, folds: int, horizon: int) -> list[Fold]:
    labels, *_, rank = _times(model)
    last_origin = len(labels) - horizon  # an origin is the number of times to train on
    origins = range(last_origin - folds + 1, last_origin + 1)
    if origins[0] < _FEWEST_TIMES:
        raise InputError(
            f"data has {len(labels)} times, too few for {folds} folds and a horizon of {horizon}."
        )
    return [Fold(labels[k - 1], rank < k, rank == k + horizon - 1) for k in origins]

"""Cross-validation: random folds, spatial blocks, or the future left out."""

from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array
from femspde.fields._times import as_days
from femspde.inference._checking import require_observations, stacked
from femspde.inference._estimates import Estimates, infer
from femspde.inference._fit import FitOptions
from femspde.inference._progress import iterate_tasks, progress_bar
from femspde.inference._scores import score_table
from femspde.inference._structure import Structure
from femspde.inference._targets import Components, Targets
from femspde.mesh import geometry_of

Split = tuple[Any, Array, Array]  # a label, the rows to train on, the rows to score


def _column(structure: Structure, names_of: Any, purpose: str) -> pd.DataFrame:
    tables = []
    for response in structure.responses.values():
        names = list(names_of(response))
        if (
            not names
            or not set(names) <= set(response.data.columns)
            or response.data[names].isna().any(axis=None)
        ):
            raise InputError(purpose)
        tables.append(response.data[names].set_axis(range(len(names)), axis=1))
    return pd.concat(tables, ignore_index=True)


def _blocks(structure: Structure, folds: int, block_size: float | None) -> Array:
    """The number of the square (on a sphere, the cube) that each row is in."""
    points = _column(
        structure, lambda r: r.support.coords, "Spatial blocks need coords in every row."
    )
    mesh = next(term._field.mesh for term in structure.terms.values() if term._spatial)
    positions = geometry_of(mesh).cartesian(points)
    extents = np.sort(np.ptp(positions, axis=0))[-mesh.dim :]
    default = (np.prod(np.maximum(extents, extents.max() / 20)) / (6 * folds)) ** (1 / mesh.dim)
    size = default if block_size is None else _checks.positive("block_size", block_size)
    return np.unique((positions - positions.min(axis=0)) // size, axis=0, return_inverse=True)[
        1
    ].ravel()


def _future(structure: Structure, folds: int, horizon: int) -> list[Split]:
    def time_column(response: Any) -> list[Any]:
        steps = [term._levels for term in response.terms.values() if hasattr(term, "_rho")]
        return steps[:1] if response.support.time is None else [response.support.time]

    column = _column(structure, time_column, "Leaving the future out needs a time in every row.")[0]
    _, first, rank = np.unique(as_days("time", column)[0], return_index=True, return_inverse=True)
    origins = np.arange(len(first) - horizon - folds + 1, len(first) - horizon + 1)
    if origins[0] < 2:
        raise InputError(
            f"data has {len(first)} times, too few for {folds} folds and a horizon of {horizon}."
        )
    return [(column[first[k - 1]], rank < k, rank == k + horizon - 1) for k in origins]


def make_splits(
    structure: Structure,
    scheme: Any,
    folds: int,
    block_size: Any,
    horizon: int,
    rng: np.random.Generator,
) -> list[Split]:
    used = np.concatenate([response.used for response in structure.responses.values()])
    if not isinstance(scheme, str):
        labels = np.asarray(scheme)
        if labels.shape not in ((len(used),), (used.sum(),)):
            raise InputError(
                f"scheme must have one label for each of the data's {len(used):,} rows."
            )
        labels = labels[used] if len(labels) == len(used) else labels
        if pd.isna(labels).any():
            raise InputError(f"scheme has no label in {_checks.describe_rows(pd.isna(labels))}.")
    elif _checks.one_of("scheme", scheme, ("random", "blocks", "future")) == "future":
        return _future(structure, _checks.count("folds", folds), _checks.count("horizon", horizon))
    else:
        _checks.count("folds", folds, least=2)
        groups = (
            np.arange(used.sum()) if scheme == "random" else _blocks(structure, folds, block_size)
        )
        labels = (rng.permutation(groups.max() + 1) % folds)[groups]
    if len(distinct := np.unique(labels)) < 2:
        raise InputError("scheme puts every row in one fold. Use smaller blocks, or more labels.")
    return [(label, labels != label, labels == label) for label in distinct.tolist()]


def _score_fold(shared: Any, task: tuple[Split, int]) -> dict[str, pd.DataFrame]:
    (structure, start, options, correct_mean, level), ((label, train, test), seed) = shared, task
    ends = np.cumsum([len(response.y) for response in structure.responses.values()])[:-1]
    trains, tests = (
        dict(zip(structure.responses, np.split(rows, ends), strict=True)) for rows in (train, test)
    )
    if not all(rows.any() for rows in trains.values()):
        raise InputError(f"Fold {label!r} holds every row of a response, which leaves none to fit.")
    smaller = structure.changed(
        responses={p: r.subset(trains[p]) for p, r in structure.responses.items()}
    )
    estimates, state = infer(smaller, start, options, progress=False)
    estimates.warn_of_doubts()
    components, tables = Components(estimates, state, correct_mean), {}
    for prefix, response in structure.responses.items():
        rows = np.flatnonzero(tests[prefix])
        targets = Targets(
            components, response.data.iloc[rows], prefix[:-1] or None, kind="observation"
        )
        facts = targets.predictive().observation(
            level, np.random.default_rng(seed), response.y[rows]
        )
        tables[prefix] = score_table(response.y[rows], facts, level, pd.Index(rows)).assign(
            fold=label
        )
    return tables


def cross_validate(
    components: Components,
    splits: list[Split],
    refit: bool,
    level: float,
    rng: np.random.Generator,
    executor: Any,
) -> pd.DataFrame:
    require_observations(components)
    estimates: Estimates = components.estimates
    options = estimates.options if refit else FitOptions((), estimates.options.method)
    shared = (
        components.structure,
        estimates.objective.params,
        options,
        components.correct_mean,
        level,
    )
    tasks = list(zip(splits, rng.integers(2**63, size=len(splits)).tolist(), strict=True))
    with progress_bar("Cross-validating", "folds", True, len(tasks)) as bar:
        results = list(iterate_tasks(_score_fold, shared, tasks, executor, bar))
    tables = {}
    for prefix, response in components.structure.responses.items():
        table = pd.concat([result[prefix] for result in results]).sort_index(kind="stable")
        tables[prefix] = table.set_axis(response.data.index[table.index])
    return stacked(tables)

"""Scores of held-out rows, fold by fold."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde.inference._assessment.determined import (
    Determined,
    FlatDesign,
    starved,
    warn_of_unscored,
)
from femspde.inference._assessment.folds import Fold
from femspde.inference._assessment.observed import require_observations, stacked
from femspde.inference._assessment.scores import score, score_table, weighed
from femspde.inference._fitting import FitOptions, infer
from femspde.inference._laplace import Assemblies
from femspde.inference._latent import LatentModel
from femspde.inference._prediction import LatentPosterior, rows_for
from femspde.inference._tasks import Executor, iterate_tasks, progress_bar


class _Job(NamedTuple):
    """What all folds share."""

    model: LatentModel
    start: dict[str, float]
    options: FitOptions
    correct_mean: bool
    level: float


def score_folds(
    posterior: LatentPosterior,
    folds: list[Fold],
    refit: bool,
    level: float,
    rng: np.random.Generator,
    executor: Executor | None,
) -> dict[str, pd.DataFrame]:
    """Each response's scores, by the rows' positions."""
    parameters = posterior.parameters
    options = parameters.options if refit else FitOptions((), parameters.options.method)
    job = _Job(posterior.model, parameters.objective.params, options, posterior.correct_mean, level)
    tasks = list(zip(folds, rng.integers(2**63, size=len(folds)).tolist(), strict=True))
    with progress_bar("Cross-validating", "folds", True, len(tasks)) as bar:
        results = list(iterate_tasks(_score_fold, job, tasks, executor, bar))
    return {
        prefix: pd.concat([result[prefix] for result in results]).sort_index(kind="stable")
        for prefix in posterior.model.observed
    }


def cross_validate(
    posterior: LatentPosterior,
    folds: list[Fold],
    refit: bool,
    level: float,
    rng: np.random.Generator,
    executor: Executor | None,
) -> pd.DataFrame:
    require_observations(posterior)
    tables = {
        prefix: table.set_axis(posterior.model.responses[prefix].data.index[table.index])
        for prefix, table in score_folds(posterior, folds, refit, level, rng, executor).items()
    }
    scores = stacked(tables)
    if scores["mean"].isna().all():
        raise InputError(
            "No held-out row can be predicted: without its fold, a coefficient that it needs has "
            "no finite estimate. Are the folds the levels of a factor in the formula? Use other "
            "folds, an IID term or Normal priors."
        )
    warn_of_unscored(scores)
    return scores


def _score_fold(job: _Job, task: tuple[Fold, int]) -> dict[str, pd.DataFrame]:
    """Each response's scores, by the rows' positions."""
    fold, seed = task
    train = job.model.by_response(fold.train)
    if not all(rows.any() for rows in train.values()):
        raise InputError(
            f"Fold {fold.label!r} holds every row of a response, which leaves none to fit."
        )
    test = job.model.by_response(fold.test)
    responses = job.model.responses
    # Rows that a term cannot do without stay among the data, and so are not scored.
    stay = {prefix: starved(job.model, prefix, train[prefix]) for prefix in responses}
    known = {p: FlatDesign(r).given(train[p] | stay[p]) for p, r in responses.items()}
    scored = {p: test[p] & found.predictable & ~stay[p] for p, found in known.items()}
    if job.model.is_delta:
        scored = {"": np.all(list(scored.values()), axis=0)}
    posterior = _refit(job, known) if any(rows.any() for rows in scored.values()) else None
    tables = {}
    for prefix, response in job.model.observed.items():
        rows = scored[prefix]
        y = response.y[rows]
        if posterior is None or not rows.any():
            table = score([0.0], 0.0, 1.0).iloc[:0]
        else:
            name = prefix.removesuffix(".") or None
            data = job.model.table(prefix)[rows]
            new = rows_for(posterior, data, name, kind="observation", held_out=True)
            _, facts = new.scored(job.level, np.random.default_rng(seed))
            table = score_table(y, facts, job.level, pd.Index(np.flatnonzero(rows)))
        table = weighed(table.reindex(np.flatnonzero(test[prefix])), response, test[prefix])
        tables[prefix] = table.assign(observed=response.y[test[prefix]], fold=fold.label)
        if fold.horizons is not None:
            tables[prefix]["horizon"] = job.model.by_response(fold.horizons)[prefix][test[prefix]]
    return tables


def _refit(job: _Job, known: dict[str, Determined]) -> LatentPosterior | None:
    """None if separation leaves a response with no rows."""
    if not all((known[p].train & r.informative).any() for p, r in job.model.responses.items()):
        return None
    train = {prefix: found.train for prefix, found in known.items()}
    pinned = {prefix: found.pinned for prefix, found in known.items()}
    smaller = Assemblies(job.model.subset(train, pinned))
    parameters, laplace = infer(smaller, job.start, job.options, progress=False)
    parameters.warn_of_doubts(predictions_only=True)
    return LatentPosterior(parameters, laplace, job.correct_mean)

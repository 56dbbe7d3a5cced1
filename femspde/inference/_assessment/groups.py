"""Each group of observations predicted from all the others, with the fit's own factor.

Dividing a group's Gaussian factors out of its η's posterior N(η̂, C) leaves the covariance
C′ = (I + C ℓ″)⁻¹C and the mean η̂ − C′ℓ′ (Liu and Rue 2022, "Leave-group-out cross-validation for
latent Gaussian models"). C costs one solve for each row.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from femspde._types import Array
from femspde.inference._assessment.cross_validation import score_folds
from femspde.inference._assessment.determined import FlatDesign, warn_of_unscored
from femspde.inference._assessment.folds import Fold
from femspde.inference._assessment.loo import require_exact_variances
from femspde.inference._assessment.observed import by_response, require_observations, stacked
from femspde.inference._assessment.scores import score_table, weighed
from femspde.inference._laplace import Laplace
from femspde.inference._prediction import LatentPosterior
from femspde.inference._tasks import progress_bar
from femspde.linalg import batches

_LARGEST = 2000  # rows; for more, a dense matrix costs more than a factorisation without them
_ROWS_AT_ONCE = 256


class _LeftOut(NamedTuple):
    """For each row: its mean and variance without its group, and log p(the group | the rest)."""

    means: Array
    variances: Array
    log_densities: Array


def _needs_own_factor(posterior: LatentPosterior, codes: Array) -> Array:
    """Whether each group is very large, or one that a flat direction may not do without."""
    central = posterior.central
    first, _, _ = central.density.derivatives(central.eta)
    needs = np.bincount(codes) > _LARGEST
    for prefix, rows in central.predictor.rows.items():
        design = FlatDesign(posterior.model.responses[prefix])
        needs |= design.influential(codes[rows], first[rows], len(needs))
    return needs


def _covariances(laplace: Laplace, groups: Sequence[Array]) -> Iterator[Array]:
    """C of each group. Small groups share their solves."""
    ends = np.cumsum([0, *map(len, groups)])
    for run in np.split(
        np.arange(len(groups)), 1 + np.flatnonzero(np.diff(ends[1:] // _ROWS_AT_ONCE))
    ):
        rows = laplace.design[np.concatenate([groups[k] for k in run])]
        parts = batches(rows.shape[0], rows.shape[1])
        whole = np.hstack([rows @ laplace.factor.solve(rows[part].toarray().T) for part in parts])
        for k in run:
            own = slice(ends[k] - ends[run[0]], ends[k + 1] - ends[run[0]])
            yield whole[own, own]


def _left_out(laplace: Laplace, groups: Sequence[Array], correct_mean: bool) -> _LeftOut:
    first, second, _ = laplace.density.derivatives(laplace.eta)
    responses = laplace.density.responses.values()
    at_mode = np.concatenate(
        [r.likelihood.log_density(r.y, laplace.eta[r.rows], r.params) for r in responses]
    )
    found = _LeftOut(laplace.eta.copy(), np.ones(len(first)), np.zeros(len(first)))
    skew = laplace.design @ laplace.skew if correct_mean else None
    with progress_bar("Leaving out", "groups", True, len(groups)) as bar:
        for rows, covariance in zip(
            groups, _covariances(laplace, groups) if groups else (), strict=True
        ):
            others_share = np.eye(len(rows)) + covariance * second[rows]
            without = np.linalg.solve(others_share, covariance)
            found.variances[rows] = without.diagonal()
            found.means[rows] -= without @ first[rows]
            if skew is not None:
                of_others = skew[rows] - covariance @ laplace.tilt[rows]
                found.means[rows] += np.linalg.solve(others_share, of_others)
            penalty = first[rows] @ without @ first[rows] - np.linalg.slogdet(others_share)[1]
            found.log_densities[rows] = at_mode[rows].sum() - penalty / 2
            bar.update()
    return found


def leave_groups_out(
    posterior: LatentPosterior, labels: Array, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """`labels` has one for each row of all observed responses."""
    require_observations(posterior)
    require_exact_variances(posterior.central)
    of_rows, distinct = pd.factorize(labels)
    codes = np.concatenate(list(posterior.model.by_response(of_rows).values()))
    apart = _needs_own_factor(posterior, codes)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    groups = [rows for rows, own in zip(members, apart, strict=True) if not own]
    components = posterior.components(latent=False)
    found = [_left_out(laplace, groups, posterior.correct_mean) for laplace in components]
    folds = [Fold(distinct[k], of_rows != k, of_rows == k) for k in np.flatnonzero(apart)]
    refactorised = score_folds(posterior, folds, False, level, rng, None) if folds else {}

    tables = {}
    for prefix, response, predictive in by_response(posterior, [own[:2] for own in found]):
        rows = posterior.central.predictor.rows[prefix]
        if len(found) > 1:  # leaving a group out also changes the parameters' posterior
            predictive.reweigh(-np.array([own.log_densities[rows] for own in found]))
        facts = predictive.observation(level, rng, response.y)
        table = score_table(response.y, facts, level, pd.RangeIndex(len(response.y)))
        if prefix in refactorised:
            table.loc[refactorised[prefix].index] = refactorised[prefix][table.columns]
        tables[prefix] = weighed(table, response).set_axis(response.data.index)
    scores = stacked(tables)
    warn_of_unscored(scores)
    return scores

"""Which held-out rows the other rows can predict at all.

With a flat prior, a combination of coefficients has no estimate if no training row involves it, as
when a level is held out whole, or if it separates the training rows. The separated rows are then
fitted perfectly and say nothing of the rest, so they go too. Any row that involves such a
combination has no predictive distribution, and every other row has the usual one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputWarning, warn
from femspde._types import Array
from femspde.fields import Areal, Repeated
from femspde.inference._latent import LatentModel, ObservationModel, separated_rows
from femspde.inference._priors import Normal

_NULL = 1e-7  # a singular value of some rows of an orthonormal basis that is zero
_INVOLVED = 1e-6  # of a row's length
_PINNED = 1e-9  # the sd of what a pinned coefficient adds to η, as a share of its spread
_ALONE = 1 - 1e-12  # the leverage of a row that alone determines a coefficient
_MOST = 1 - 1e-6  # that of a group, summed over its rows
_INFLUENTIAL = 0.4  # a row whose loss separates the others has a leverage of at least a half


class Determined(NamedTuple):
    """The rows to `train` on and those that are then `predictable`, both (n_rows,), and priors
    that hold at zero as many coefficients as have no estimate."""

    train: Array
    predictable: Array
    pinned: dict[str, Normal]


class FlatDesign:
    """A response's covariates with a flat prior, as an orthonormal basis (n_rows, p)."""

    def __init__(self, response: ObservationModel) -> None:
        coefficients = response.coefficients
        covariates = response.formula.covariates_at(response.data)[:, coefficients.flat]
        self._names = np.array(coefficients.names)[coefficients.flat]
        self._informative = response.informative
        self._triangle = np.asarray(np.linalg.qr(covariates[self._informative], "r"))
        self._basis = np.linalg.solve(self._triangle.T, covariates.T).T
        self._leverages = np.sum(self._basis**2, axis=1) * self._informative
        self._unbounded = response.likelihood.unbounded(response.fitted_y, response.columns)
        self._spread = response.spread or 1.0

    def given(self, train: Array) -> Determined:
        from scipy.linalg import qr

        count = len(self._names)
        idle = train & ~self._informative
        train = train & self._informative
        while True:
            triangle = np.linalg.qr(np.vstack([self._basis[train], np.zeros((count, count))]), "r")
            _, values, directions = np.linalg.svd(triangle)
            seen = values > _NULL
            covariates = self._basis[train] @ directions[seen].T
            separated = separated_rows(covariates, self._unbounded[train])
            if not separated.any():
                break
            train[train] = ~separated
        unseen = directions[~seen].T
        involved = np.linalg.norm(self._basis @ unseen, axis=1)
        predictable = involved <= _INVOLVED * np.linalg.norm(self._basis, axis=1)
        if seen.all():
            return Determined(train | idle, predictable, {})
        sizes = np.linalg.norm(self._triangle, axis=0) / np.sqrt(len(train))
        effects = np.linalg.solve(self._triangle, unseen) * sizes[:, None]
        *_, order = qr(effects.T, pivoting=True)
        sds = _PINNED * self._spread / sizes
        pinned = {str(self._names[k]): Normal(0, sds[k]) for k in order[: unseen.shape[1]]}
        return Determined(train | idle, predictable, pinned)

    def predictable_alone(self, slopes: Array) -> Array:
        """Whether each row is, when it alone is left out. `slopes` are the rows' ℓ′ at the mode.

        There Xᵀℓ′ = 0, so a row without which the others are separated pulls as hard as all of
        them. That leaves at most 2p rows to try.
        """
        predictable = self._leverages < _ALONE
        if self._unbounded.any() and len(self._names):
            weighted, _ = np.linalg.qr(self._basis * slopes[:, None])
            influential = np.sum(weighted**2, axis=1) > _INFLUENTIAL
            for row in np.flatnonzero(influential & predictable):
                predictable[row] = self.given(np.arange(len(slopes)) != row).predictable[row]
        return predictable

    def influential(self, groups: Array, slopes: Array, count: int) -> Array:
        """Whether a coefficient may hang on each of `count` groups, by the same reasoning."""
        bases = [self._basis * self._informative[:, None]]
        if self._unbounded.any() and len(self._names):
            bases.append(np.linalg.qr(self._basis * slopes[:, None])[0])
        leverages = [np.bincount(groups, np.sum(basis**2, axis=1), count) for basis in bases]
        return np.any(
            [own > least for own, least in zip(leverages, (_MOST, _INFLUENTIAL), strict=False)],
            axis=0,
        )


def starved(model: LatentModel, prefix: str, train: Array, *, less: int = 0) -> Array:
    """Whether each row is at a level of a repeated intrinsic term, such as a random walk by a
    factor, whose rows to `train` on, with so many `less`, are too few for its flat directions."""
    response = model.responses[prefix]
    found = np.zeros(len(train), bool)
    for name, effect in response.effects.items():
        block = model.blocks[name]
        if isinstance(block, Repeated) and block.null_rows is not None and effect.groups:
            if isinstance(block.base, Areal):  # whose sums are constraints, and not flat
                continue
            needed = block.null_rows.shape[0] / len(block.levels)
            levels = response.data.groupby(effect.groups, observed=True).ngroup().to_numpy()
            found |= np.bincount(levels, train & response.informative)[levels] - less < needed
    return found


def blanked(table: pd.DataFrame, predictable: Array) -> pd.DataFrame:
    """A table of scores, with NaN for the rows that have no prediction."""
    table.loc[~predictable, table.columns.drop("observed")] = np.nan
    return table


def warn_of_unscored(table: pd.DataFrame) -> None:
    if (unscored := table["mean"].isna().to_numpy()).any():
        warn(
            f"The scores are NaN in {_checks.describe_rows(unscored, table.index)}, which the "
            "other rows cannot predict: without them a coefficient has no finite estimate, as when "
            "they hold all of a level, or all its counts above zero. Merge rare levels, or use an "
            "IID term or Normal priors.",
            InputWarning,
        )

"""Kriging as a scikit-learn regressor. This module needs scikit-learn, the extra `sklearn`."""

from typing import Any, Self

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array
from femspde.inference import Normal, fit_automatically

__all__ = ["KrigingRegressor"]

_base = require("sklearn.base", "sklearn")
_validation = require("sklearn.utils.validation", "sklearn")


class KrigingRegressor(_base.RegressorMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A Matérn field on the first two columns of X (or its only one), linear in any others.

    The covariates get a very wide normal prior, so they may be collinear.

    Args:
        lonlat: Whether the first two columns are (lon, lat) in degrees.
        nu: The smoothness.
        max_edge: The mesh's resolution; by default it follows the range that is found.
        margin: The mesh's reach beyond the points, likewise. Predictions must lie within it.
        kind: Whether `return_std` gives the sd of an "observation" or of the "latent" value.

    Attributes:
        posterior_: The fitted `Posterior`, whose columns are called x0, x1 and so on.
    """

    def __init__(
        self,
        *,
        lonlat: bool = False,
        nu: float | None = None,
        max_edge: float | None = None,
        margin: float | None = None,
        kind: str = "observation",
    ) -> None:
        self.lonlat = lonlat
        self.nu = nu
        self.max_edge = max_edge
        self.margin = margin
        self.kind = kind

    def _table(self, X: Array) -> pd.DataFrame:
        return pd.DataFrame(X - self._centre, columns=[f"x{k}" for k in range(X.shape[1])])

    def fit(self, X: Any, y: Any) -> Self:
        _checks.one_of("kind", self.kind, ("observation", "latent"))
        X, y = _validation.validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_min_samples=5
        )
        self._centre = np.where(np.arange(X.shape[1]) < 2, 0, X.mean(axis=0))
        table = self._table(X)
        coords, covariates = tuple(table.columns[:2]), list(table.columns[2:])
        if np.ptp(y.astype(float)) == 0:
            raise InputError("y is constant: there is nothing to fit.")
        priors = {
            name: Normal(0, 100 * np.std(y) / (table[name].std() or 1)) for name in covariates
        }
        self.posterior_ = fit_automatically(
            " + ".join(["y ~ 1", *covariates]),
            table.assign(y=y.astype(float)),
            coords,
            lonlat=self.lonlat,
            nu=self.nu,
            max_edge=self.max_edge,
            margin=self.margin,
            priors=priors,
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        _validation.check_is_fitted(self)
        table = self._table(_validation.validate_data(self, X, dtype=float, reset=False))
        found = self.posterior_.predict(table, kind=self.kind)
        mean, sd = (found[name].to_numpy(copy=True) for name in ("mean", "sd"))
        return (mean, sd) if return_std else mean

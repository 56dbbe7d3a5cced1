"""Kriging as a scikit-learn regressor. This module needs scikit-learn, the extra `sklearn`."""

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError
from femspde._frames import latitude_first
from femspde._optional import require
from femspde._types import Array, Points
from femspde.inference import Normal, fit_automatically

__all__ = ["KrigingRegressor"]

_base = require("sklearn.base", "sklearn")
_validation = require("sklearn.utils.validation", "sklearn")

_COORDINATES = 2  # leading columns of X
_PRIOR_WIDTH = 100  # a coefficient's prior sd, in sds of y per sd of its covariate


class KrigingRegressor(_base.RegressorMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A Matérn field on the first two columns of X (or its only one), linear in any others.

    The covariates get a very wide normal prior, so they may be collinear.

    Args:
        lonlat: Whether the first two columns are (lon, lat) in degrees, or are named as
            (lat, lon).
        nu: The smoothness, or "auto", as for `krige`.
        max_edge: The longest edge among the points; by default it follows the data, place by place.
        margin: The mesh's least reach beyond the points. Predictions must lie on the mesh.
        kind: Whether `return_std` gives the sd of an "observation" or of the "latent" value.
        anisotropy: As for `krige`.
        exact: Likewise.
        vertical: Whether the third column (of two, the second) is a depth or a height, with a range
            of its own, and no covariate.

    Attributes:
        posterior_: The fitted `Posterior`, whose columns are called x0, x1 and so on.

    Examples:
        >>> import numpy as np
        >>> from femspde.estimator import KrigingRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = rng.random((80, 2))
        >>> y = np.sin(6 * X[:, 0]) * np.cos(6 * X[:, 1]) + rng.normal(0, 0.2, 80)
        >>> regressor = KrigingRegressor(max_edge=0.08, margin=0.8).fit(X, y)
        >>> mean, sd = regressor.predict([[0.25, 0.5], [0.75, 0.5]], return_std=True)
        >>> bool(mean[0] < 0 < mean[1]), sd.shape
        (True, (2,))
    """

    def __init__(
        self,
        *,
        lonlat: bool = False,
        nu: float | str | None = None,
        max_edge: float | None = None,
        margin: float | None = None,
        kind: str = "observation",
        anisotropy: bool = False,
        exact: bool = False,
        vertical: bool = False,
    ) -> None:
        self.lonlat = lonlat
        self.nu = nu
        self.max_edge = max_edge
        self.margin = margin
        self.kind = kind
        self.anisotropy = anisotropy
        self.exact = exact
        self.vertical = vertical

    def _table(self, X: Array) -> pd.DataFrame:
        return pd.DataFrame(X - self._centre, columns=[f"x{k}" for k in range(X.shape[1])])

    def fit(self, X: Points, y: ArrayLike) -> Self:
        """Build a mesh and estimate the parameters.

        Args:
            X: Coordinates and then covariates, as (n_samples, n_features), with 5 rows or more.
            y: The values, as (n_samples,).

        Returns:
            This regressor, fitted.
        """
        _checks.one_of("kind", self.kind, ("observation", "latent"))
        features, values = _validation.validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_min_samples=5
        )
        count = _COORDINATES + bool(self.vertical)
        is_coordinate = np.arange(features.shape[1]) < count
        self._centre = np.where(is_coordinate, 0, features.mean(axis=0))
        table = self._table(features)
        coords = tuple(table.columns[:count])
        covariates = list(table.columns[count:])
        if np.ptp(values.astype(float)) == 0:
            raise InputError("y is constant: there is nothing to fit.")
        width = _PRIOR_WIDTH * np.std(values)
        priors = {name: Normal(0, width / (table[name].std() or 1)) for name in covariates}
        if self.lonlat and latitude_first(getattr(self, "feature_names_in_", ())[:2]):
            coords = (coords[1], coords[0], *coords[2:])
        self.posterior_ = fit_automatically(
            " + ".join(["y ~ 1", *covariates]),
            table.assign(y=values.astype(float)),
            coords,
            lonlat=self.lonlat,
            nu=self.nu,
            anisotropy=self.anisotropy,
            exact=self.exact,
            vertical=self.vertical,
            max_edge=self.max_edge,
            margin=self.margin,
            priors=priors,
        )
        return self

    def predict(self, X: Points, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Krige at new rows.

        Args:
            X: The same columns as in `fit`, at points on the mesh.
            return_std: Whether to give the sd too.

        Returns:
            The mean as (n_samples,), or the pair (mean, sd).
        """
        _validation.check_is_fitted(self)
        table = self._table(_validation.validate_data(self, X, dtype=float, reset=False))
        found = self.posterior_.predict(table, kind=self.kind)
        mean, sd = (found[name].to_numpy(copy=True) for name in ("mean", "sd"))
        return (mean, sd) if return_std else mean

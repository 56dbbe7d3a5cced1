"""The protocol of observation families, and the two families of real-valued data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import loggamma

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.fields._parameter import Parameter, checked


class Family:
    """The distribution of an observation y, given its linear predictor η.

    To write one, define `log_density` and `derivatives`; for predictions of the response and of
    observations also `inverse_link`, `variance` and `sample`. In each, `params` holds the
    parameters' values and the rows' `columns`, and η may have more axes in front of the rows'.
    Use NumPy functions that accept complex parameters: they are differentiated that way.

    Args:
        parameters: Estimated with the rest of the model, as "noise.<name>".
        columns: {name in `params`: a column of the data, or one number for all rows}.
    """

    _arguments: dict[str, Any]  # what rebuilds a built-in family, for saving
    _quadratic = False  # the log density is quadratic in η, so one Newton step is exact
    _identity = False  # η is on the scale of y

    def __init__(
        self,
        parameters: Mapping[str, Parameter] | None = None,
        columns: Mapping[str, str | float] | None = None,
    ) -> None:
        self._parameters = checked(parameters or {})
        self._columns = dict(columns or {})
        for role, column in self._columns.items():
            if not isinstance(column, str) and np.ndim(column):
                raise InputError(f"{role} must be the name of a column of the data, or one number.")

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        """log p(y | η), with all constants."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_density().")

    def derivatives(self, y: Array, eta: Array, params: Params) -> tuple[Any, Any, Any]:
        """The first three derivatives of `log_density` in η."""
        raise NotImplementedError(f"{type(self).__name__} does not define derivatives().")

    def inverse_link(self, eta: Array) -> Array:
        """An increasing function: the mean of y, per unit of exposure or per trial."""
        raise NotImplementedError(f"{type(self).__name__} does not define inverse_link().")

    def mean(self, eta: Array, params: Params) -> Array:
        return self.inverse_link(eta)

    def variance(self, eta: Array, params: Params) -> Array:
        raise NotImplementedError(f"{type(self).__name__} does not define variance().")

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        """One draw of y for each η."""
        raise NotImplementedError(f"{type(self).__name__} does not define sample().")

    def __repr__(self) -> str:
        given = {name: p.value for name, p in self._parameters.items()} | self._columns
        shown = (f"{name}={value!r}" for name, value in given.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _kernel(self, y: Array, eta: Array, params: Params) -> Array:
        """`log_density`, perhaps without costly terms that are free of η."""
        return self.log_density(y, eta, params)

    def _column_faults(self, columns: Params) -> dict[str, Array]:
        """{what is wrong: the rows where it is}."""
        return {}

    def _faults(self, y: Array, columns: Params) -> dict[str, Array]:
        return {}

    def _linked(self, y: Array, columns: Params) -> Array:
        """A rough η for each row, from which the search starts."""
        return y if self._identity else np.zeros(len(y))

    def _unbounded(self, y: Array, columns: Params) -> Array:
        """+1 or −1 where the likelihood of a row keeps rising as η goes that way, else 0."""
        return np.zeros(len(y))

    def _start(self, y: Array, columns: Params, noise: float) -> dict[str, float]:
        return {
            name: noise if p.unit == "response" else float(p._from_free(0.0))
            for name, p in self._parameters.items()
        }


class Gaussian(Family):
    """y = η + noise with the sd `sigma`.

    `sd` names a column of known sds, one for each row. They are all of the noise, unless `sigma` is
    given too: the noise variance is then sigma² + sd².
    """

    _quadratic = _identity = True

    def __init__(self, sigma: float | None = None, *, sd: str | float | None = None) -> None:
        estimated = sd is None or sigma is not None
        super().__init__(
            {"sigma": Parameter(sigma, unit="response")} if estimated else {},
            {} if sd is None else {"sd": sd},
        )
        self._arguments = {"sigma": sigma, "sd": sd}

    def variance(self, eta: Array, params: Params) -> Array:
        return params.get("sigma", 0.0) ** 2 + params.get("sd", 0.0) ** 2

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        variance = self.variance(eta, params)
        return -((y - eta) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def derivatives(self, y: Array, eta: Array, params: Params) -> tuple[Any, Any, Any]:
        precision = 1 / self.variance(eta, params)
        return (y - eta) * precision, -precision, 0.0

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.sqrt(self.variance(eta, params)))

    def _column_faults(self, columns: Params) -> dict[str, Array]:
        if "sd" not in columns:
            return {}
        if self._parameters:
            return {"sd is negative": columns["sd"] < 0}
        return {"sd is not positive": columns["sd"] <= 0}


class StudentT(Family):
    """y = η + sigma · t, with `df` > 2 degrees of freedom: noise that tolerates outliers."""

    _identity = True

    def __init__(self, sigma: float | None = None, *, df: float | None = None) -> None:
        super().__init__(
            {"sigma": Parameter(sigma, unit="response"), "df": Parameter(df, lower=2.0)}
        )
        self._arguments = {"sigma": sigma, "df": df}

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        df, width = params["df"], params["df"] * params["sigma"] ** 2
        constant = loggamma((df + 1) / 2) - loggamma(df / 2) - np.log(math.pi * width) / 2
        return constant - (df + 1) / 2 * np.log(1 + (y - eta) ** 2 / width)

    def derivatives(self, y: Array, eta: Array, params: Params) -> tuple[Any, Any, Any]:
        residual, width = y - eta, params["df"] * params["sigma"] ** 2
        total = width + residual**2
        weight = (params["df"] + 1) / total
        return (
            weight * residual,
            weight * (residual**2 - width) / total,
            2 * weight * residual * (residual**2 - 3 * width) / total**2,
        )

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def variance(self, eta: Array, params: Params) -> Array:
        return params["sigma"] ** 2 * params["df"] / (params["df"] - 2)

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return eta + params["sigma"] * rng.standard_t(params["df"], eta.shape)

    def _start(self, y: Array, columns: Params, noise: float) -> dict[str, float]:
        return {"sigma": noise, "df": 7.0}


def require_family(family: Any) -> Family:
    if isinstance(family, type) and issubclass(family, Family):
        raise InputError(f"family must be an instance: write {family.__name__}().")
    if not isinstance(family, Family):
        raise InputError(
            f"family must be a family such as Gaussian() or Poisson(), not {family!r}."
        )
    return family


def report_faults(faults: Mapping[str, Array], labels: Any) -> None:
    for problem, rows in faults.items():
        if rows.any():
            raise InputError(f"{problem} in {_checks.describe_rows(rows, labels)}.")

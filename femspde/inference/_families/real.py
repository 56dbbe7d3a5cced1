"""Families of real-valued data, with η on the scale of y."""

import math

import numpy as np
from scipy.special import loggamma

from femspde._types import Array, Params
from femspde.fields import Parameter
from femspde.inference._families.base import Columns, Derivatives, Family, Faults

_START_DF = 7.0


class Gaussian(Family):
    """y = η + normal noise.

    Args:
        sigma: The noise's sd, which a fit estimates.
        sd: A column of known sds, or one number. They are all of the noise, unless `sigma` is given
            too: the noise's variance is then sigma² + sd².
    """

    identity_link = True
    quadratic = True

    def __init__(self, sigma: float | None = None, *, sd: str | float | None = None) -> None:
        estimated = sd is None or sigma is not None
        parameters = {"sigma": Parameter(sigma, unit="response")} if estimated else {}
        super().__init__(parameters, {} if sd is None else {"sd": sd})

    def variance(self, eta: Array, params: Params) -> Array:
        return params.get("sigma", 0.0) ** 2 + params.get("sd", 0.0) ** 2

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        variance = self.variance(eta, params)
        return -((y - eta) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        precision = 1 / self.variance(eta, params)
        return (y - eta) * precision, -precision, 0.0

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.sqrt(self.variance(eta, params)))

    def check_columns(self, columns: Columns) -> Faults:
        if "sd" not in columns:
            return {}
        if self.parameters:
            return {"sd is negative": columns["sd"] < 0}
        return {"sd is not positive": columns["sd"] <= 0}


class StudentT(Family):
    """y = η + sigma · t: noise that tolerates outliers.

    Args:
        sigma: The noise's scale.
        df: The degrees of freedom of t, above 2.
    """

    identity_link = True

    def __init__(self, sigma: float | None = None, *, df: float | None = None) -> None:
        parameters = {"sigma": Parameter(sigma, unit="response"), "df": Parameter(df, lower=2.0)}
        super().__init__(parameters)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        df = params["df"]
        width = df * params["sigma"] ** 2
        constant = loggamma((df + 1) / 2) - loggamma(df / 2) - np.log(math.pi * width) / 2
        return constant - (df + 1) / 2 * np.log(1 + (y - eta) ** 2 / width)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        residual = y - eta
        width = params["df"] * params["sigma"] ** 2
        total = width + residual**2
        weight = (params["df"] + 1) / total
        first = weight * residual
        second = weight * (residual**2 - width) / total
        third = 2 * weight * residual * (residual**2 - 3 * width) / total**2
        return first, second, third

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def variance(self, eta: Array, params: Params) -> Array:
        return params["sigma"] ** 2 * params["df"] / (params["df"] - 2)

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return eta + params["sigma"] * rng.standard_t(params["df"], eta.shape)

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        return {"sigma": noise, "df": _START_DF}

"""Families of positive amounts, with the mean exp(η)."""

import numpy as np
from scipy.special import gammaln, loggamma

from femspde._errors import NumericalError
from femspde._types import Array, Params, Scalar
from femspde.fields import Parameter
from femspde.inference._families.base import Columns, Derivatives, Family, Faults
from femspde.inference._families.counts import LARGEST_RATE

_SERIES_TERMS = 90
_TERMS_BEFORE_PEAK = 40
_HIGHEST_PEAK = 1e12  # beyond it, rounding swamps the terms


class _Amount(Family):
    """Amounts with the mean exp(η)."""

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return np.log((y + (y.mean() or 1.0)) / 2)


class Gamma(_Amount):
    """Positive amounts with the mean μ = exp(η) and the variance μ² / shape.

    Args:
        shape: The larger it is, the less the amounts vary.
    """

    def __init__(self, shape: float | None = None) -> None:
        super().__init__({"shape": Parameter(shape)})

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        shape = params["shape"]
        ratio = np.log(y) - eta
        return shape * (np.log(shape) + ratio - np.exp(ratio)) - np.log(y) - loggamma(shape)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        scaled = params["shape"] * y * np.exp(-eta)
        return scaled - params["shape"], -scaled, scaled

    def variance(self, eta: Array, params: Params) -> Array:
        return np.exp(2 * eta) / params["shape"]

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return rng.gamma(params["shape"], np.exp(eta) / params["shape"])

    def check(self, y: Array, columns: Columns) -> Faults:
        return {"The response is not positive (Tweedie allows zeros)": y <= 0}

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        return {"shape": 3 / float(np.var(np.log(y)) or 1.0)}


class Tweedie(_Amount):
    """Amounts with exact zeros: the mean μ = exp(η), and the variance dispersion · μ^power.

    It is a Poisson sum of Gamma variables, for 1 < power < 2.

    Args:
        dispersion: The variance at μ = 1.
        power: Between 1 and 2.
        exposure: A column, or one number, that multiplies μ.
    """

    def __init__(
        self,
        dispersion: float | None = None,
        *,
        power: float | None = None,
        exposure: str | float | None = None,
    ) -> None:
        parameters = {"dispersion": Parameter(dispersion), "power": Parameter(power, 1.0, 2.0)}
        super().__init__(parameters, {} if exposure is None else {"exposure": exposure})

    def _terms(self, y: Array, eta: Array, params: Params) -> tuple[Array, Array]:
        power = params["power"]
        dispersion = params["dispersion"]
        eta = _exposed(eta, params)
        return y * np.exp((1 - power) * eta) / dispersion, np.exp((2 - power) * eta) / dispersion

    def log_kernel(self, y: Array, eta: Array, params: Params) -> Array:
        falling, rising = self._terms(y, eta, params)
        return falling / (1 - params["power"]) - rising / (2 - params["power"])

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        series = _log_series(y[y > 0], params["dispersion"], params["power"])
        constant = np.zeros(len(y), series.dtype)
        constant[y > 0] = series
        return constant + self.log_kernel(y, eta, params)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        falling, rising = self._terms(y, eta, params)
        power = params["power"]
        first, second, third = (
            falling * (1 - power) ** k - rising * (2 - power) ** k for k in range(3)
        )
        return first, second, third

    def mean(self, eta: Array, params: Params) -> Array:
        return params.get("exposure", 1.0) * self.inverse_link(eta)

    def variance(self, eta: Array, params: Params) -> Array:
        return params["dispersion"] * np.exp(params["power"] * _exposed(eta, params))

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        power = params["power"]
        dispersion = params["dispersion"]
        eta = _exposed(eta, params)
        rate = np.exp((2 - power) * eta) / (dispersion * (2 - power))
        count = rng.poisson(np.minimum(rate, LARGEST_RATE))
        scale = dispersion * (power - 1) * np.exp((power - 1) * eta)
        return rng.gamma(count * (2 - power) / (power - 1), scale)

    def check(self, y: Array, columns: Columns) -> Faults:
        return {"The response is negative": y < 0}

    def check_columns(self, columns: Columns) -> Faults:
        return (
            {"exposure is not positive": columns["exposure"] <= 0} if "exposure" in columns else {}
        )

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return super().start_predictor(y / columns.get("exposure", 1.0), columns)

    def unbounded(self, y: Array, columns: Columns) -> Array:
        return -1.0 * (y == 0)

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        # From P(y = 0) = exp(−2√μ / dispersion) at the power 1.5.
        zeros = (np.sum(y == 0) + 0.5) / (len(y) + 1)
        return {"dispersion": float(np.sqrt(y.mean() or 1.0) / -np.log(zeros)), "power": 1.5}


def _exposed(eta: Array, params: Params) -> Array:
    return eta + np.log(params.get("exposure", 1.0))


def _log_series(y: Array, dispersion: Scalar, power: Scalar) -> Array:
    """The density's factor that is free of μ: a sum over the number j of Gamma variables.

    Its terms peak at j = y^(2−p) / (φ(2−p)) and fall like a Gaussian of variance j(p−1). Where that
    is wide, every few terms stand for the rest, as in a trapezoid rule. See Dunn and Smyth 2005,
    "Series evaluation of Tweedie exponential dispersion model densities".
    """
    shape = (2 - power) / (power - 1)
    slope = shape * np.log(y / (power - 1)) - (1 + shape) * np.log(dispersion) - np.log(2 - power)
    peak = np.real(y ** (2 - power) / (dispersion * (2 - power)))
    if np.any(peak > _HIGHEST_PEAK):
        raise NumericalError("The Tweedie dispersion is far too small for these data.")
    stride = np.maximum(np.floor(np.sqrt(peak * np.real(power - 1)) / 2), 1)
    first = np.maximum(np.rint(peak) - _TERMS_BEFORE_PEAK * stride, 1)
    j = first + stride * np.arange(_SERIES_TERMS)[:, None]
    terms = j * slope - gammaln(j + 1) - loggamma(j * shape)
    largest = terms.real.max(axis=0, initial=-np.inf)
    return np.log(np.exp(terms - largest).sum(axis=0) * stride / y) + largest

"""Amounts whose logarithm, square root or Box–Cox transform is Gaussian."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.inference._families.base import Columns, Derivatives, Family, Faults
from femspde.inference._families.real import Gaussian

_NAMES = ("log", "sqrt", "boxcox")
_POWERS = {"log": 0.0, "sqrt": 0.5}
_NODES, _NODE_WEIGHTS = hermegauss(20)
_NODE_WEIGHTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()


class Transform:
    """z = log y, √y, or for a number λ (y^λ − 1) / λ. A z below that of zero comes back as zero."""

    def __init__(self, name: str | float) -> None:
        if isinstance(name, str):
            self.power = _POWERS[_checks.one_of("transform", name, _NAMES)]
        elif isinstance(name, bool) or _checks.finite("transform", name) < 0:
            raise InputError(
                f"transform must be 'log', 'sqrt', 'boxcox' or a power from 0 up, not {name!r}. "
                "With a negative power the predicted mean would be infinite."
            )
        else:
            self.power = float(name)
        self._plain = name == "sqrt"

    def forward(self, y: Array) -> Array:
        """−∞ for a value that the transform cannot give."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(y, 0))
        if not self.power:
            return logs
        z = np.exp(logs / 2) if self._plain else np.expm1(self.power * logs) / self.power
        return np.where(y < 0, -np.inf, z)

    def back(self, z: Array) -> Array:
        if not self.power:
            return np.exp(z)
        return np.maximum(z if self._plain else 1 + self.power * z, 0) ** (1 / self.power)

    def log_slope(self, y: Array) -> Array:
        """log dz/dy. At zero it has no finite value, and counts as 0."""
        logs = np.log(np.where(y > 0, y, 1))
        return np.where(y > 0, (self.power - 1) * logs - self._plain * np.log(2), 0)

    def mean(self, centre: Array, variance: Array) -> Array:
        """Of y, for a normal z."""
        if not self.power:
            return np.exp(centre + variance / 2)
        return self._moment(centre, variance, 0.0, 1)

    def variance(self, centre: Array, variance: Array) -> Array:
        if not self.power:
            return np.exp(2 * centre + variance) * np.expm1(variance)
        return self._moment(centre, variance, self.mean(centre, variance), 2)

    def _moment(self, centre: Array, variance: Array, about: Array | float, order: int) -> Array:
        sd = np.sqrt(variance)
        pairs = zip(_NODES, _NODE_WEIGHTS, strict=True)
        return np.asarray(sum(w * (self.back(centre + sd * x) - about) ** order for x, w in pairs))


class Transformed(Family):
    """The `transform` of y has the Gaussian `family`. Densities are those of y itself."""

    quadratic = True

    def __init__(self, family: Gaussian, transform: str | float) -> None:
        super().__init__(family.parameters, family.columns)
        self.family = family
        self.transform = transform
        self.scale = Transform(transform)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        return self.family.log_density(self.scale.forward(y), eta, params) + self.scale.log_slope(y)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        return self.family.derivatives(self.scale.forward(y), eta, params)

    def inverse_link(self, eta: Array) -> Array:
        return self.scale.back(eta)

    def mean(self, eta: Array, params: Params) -> Array:
        return self.scale.mean(eta, self.family.variance(eta, params))

    def variance(self, eta: Array, params: Params) -> Array:
        return self.scale.variance(eta, self.family.variance(eta, params))

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return self.scale.back(self.family.sample(eta, params, rng))

    def check(self, y: Array, columns: Columns) -> Faults:
        if self.scale.power:
            return {"The response is negative, which the transform does not allow,": y < 0}
        return {"The response has no logarithm, as it is not positive,": y <= 0}

    def check_columns(self, columns: Columns) -> Faults:
        return self.family.check_columns(columns)

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return self.scale.forward(y)


class LogGaussian(Transformed):
    """Positive amounts with log y = η + normal noise. Their median is exp(η), and the expected
    response is exp(η + sigma² / 2).

    Args:
        sigma: The noise's sd, on the log scale.
    """

    def __init__(self, sigma: float | None = None) -> None:
        super().__init__(Gaussian(sigma), "log")

"""Priors for parameters and coefficients."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from femspde import _checks


class Hyperprior:
    def _log_density(self, value: Any, dim: int) -> Any:
        """At a value that may be complex. `dim` is that of the space a range is measured in."""
        raise NotImplementedError


@dataclass(frozen=True)
class PCRange(Hyperprior):
    """The penalised-complexity prior with P(range < `limit`) = `probability`.

    range^(−d/2) is exponential, where d is the mesh's dimension, or 1 for a range in time.
    """

    limit: float
    probability: float

    def __post_init__(self) -> None:
        _checks.positive("limit", self.limit)
        _checks.probability("probability", self.probability)

    def _log_density(self, value: Any, dim: int) -> Any:
        scaled = -math.log(self.probability) * (self.limit / value) ** (dim / 2)
        return np.log(scaled * dim / 2 / value) - scaled


@dataclass(frozen=True)
class PCSigma(Hyperprior):
    """The penalised-complexity prior with P(sigma > `limit`) = `probability`: an exponential."""

    limit: float
    probability: float

    def __post_init__(self) -> None:
        _checks.positive("limit", self.limit)
        _checks.probability("probability", self.probability)

    def _log_density(self, value: Any, dim: int) -> Any:
        rate = -math.log(self.probability) / self.limit
        return math.log(rate) - rate * value


@dataclass(frozen=True)
class Normal(Hyperprior):
    """A normal prior, for a coefficient or a parameter."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _checks.finite("mean", self.mean)
        _checks.positive("sd", self.sd)

    def _log_density(self, value: Any, dim: int) -> Any:
        return -(((value - self.mean) / self.sd) ** 2 + math.log(2 * math.pi * self.sd**2)) / 2


@dataclass(frozen=True)
class LogNormal(Hyperprior):
    """The prior under which a parameter's logarithm is normal, with this mean and sd."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        Normal(self.mean, self.sd)

    def _log_density(self, value: Any, dim: int) -> Any:
        return Normal(self.mean, self.sd)._log_density(np.log(value), dim) - np.log(value)

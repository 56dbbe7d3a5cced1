"""Mixtures of Gaussians, one for each row."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from femspde._types import Array

Facts: TypeAlias = dict[str, Array]  # a prediction's columns, each (n_rows,)
_TINY = 1e-300  # stands in for an sd of zero
_BISECTIONS = 30
_FAR = 40  # sds, beyond which a normal density is zero


def inside_unit(pit: Array) -> Array:
    """Rounding must not make a quantile residual infinite."""
    return np.clip(pit, _TINY, np.nextafter(1, 0))


def _mean_distance(centre: Array, sd: Array) -> Array:
    """E|X| = μ(2Φ(z) − 1) + 2σφ(z), for X ~ N(μ, σ²) and z = μ/σ."""
    z = centre / np.maximum(sd, _TINY)
    density = np.exp(-(np.minimum(np.abs(z), _FAR) ** 2) / 2) / np.sqrt(2 * np.pi)
    return centre * (2 * ndtr(z) - 1) + 2 * sd * density


@dataclass
class Mixture:
    """`means` and `sds` are (components, n_rows). So are the `weights`, or they have one column."""

    weights: Array
    means: Array
    sds: Array

    def _average(self, values: Array) -> Array:
        return np.sum(self.weights * values, axis=0)

    @property
    def mean(self) -> Array:
        return self._average(self.means)

    @property
    def sd(self) -> Array:
        return np.sqrt(self._average(self.sds**2 + (self.means - self.mean) ** 2))

    def _standardised(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return (x - self.means) / np.maximum(self.sds, _TINY)

    def cdf(self, x: Array) -> Array:
        return self._average(ndtr(self._standardised(x)))

    def density(self, x: Array) -> Array:
        return self._average(np.exp(-(self._standardised(x) ** 2) / 2) / self.sds) / np.sqrt(
            2 * np.pi
        )

    def survival(self, x: Array) -> Array:
        return self._average(ndtr(-self._standardised(x)))

    def quantile(self, probability: float) -> Array:
        """By bisection between the components' own quantiles."""
        own = self.means + self.sds * ndtri(probability)
        low = own.min(axis=0)
        high = own.max(axis=0)
        for _ in range(_BISECTIONS if len(own) > 1 else 0):
            middle = (low + high) / 2
            above = self.cdf(middle) > probability
            low = np.where(above, low, middle)
            high = np.where(above, middle, high)
        return (low + high) / 2

    def interval(self, level: float) -> tuple[Array, Array]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def table(self, level: float) -> Facts:
        lower, upper = self.interval(level)
        return {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}

    def against(self, y: Array, level: float) -> Facts:
        """The table, and what the scores need: "distance" is E|X − y|, and "spread" E|X − X′|."""
        log_densities = -(self._standardised(y) ** 2 + np.log(2 * np.pi * self.sds**2)) / 2
        spread = np.zeros(len(y))
        for weight, mean, sd in zip(self.weights, self.means, self.sds, strict=True):
            spread += weight * self._average(
                _mean_distance(self.means - mean, np.hypot(self.sds, sd))
            )
        return self.table(level) | {
            "log_density": logsumexp(log_densities, b=self.weights, axis=0),
            "pit": inside_unit(self.cdf(y)),
            "distance": self._average(_mean_distance(self.means - y, self.sds)),
            "spread": spread,
        }

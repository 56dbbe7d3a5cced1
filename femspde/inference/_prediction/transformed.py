"""Predictions of a response whose transform is Gaussian, on the response's own scale."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from femspde._types import Array
from femspde.inference._families import Transform
from femspde.inference._prediction.mixture import Facts, Mixture, inside_unit
from femspde.inference._prediction.predictive import STRATA, Predictive


class TransformedPredictive(Predictive):
    """Quantiles and probabilities are those of the transform, so they need no draws."""

    @property
    def _scale(self) -> Transform:
        assert self.likelihood.transformed is not None
        return self.likelihood.transformed.scale

    def _back(self, z: Mixture, level: float) -> Facts:
        scale = self._scale
        means = scale.mean(z.means, z.sds**2)
        mean = np.sum(z.weights * means, axis=0)
        squares = scale.variance(z.means, z.sds**2) + (means - mean) ** 2
        lower, upper = map(scale.back, z.interval(level))
        sd = np.sqrt(np.sum(z.weights * squares, axis=0))
        median = scale.back(z.quantile(0.5))
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "median": median}

    def signal(self, level: float) -> Facts:
        """η itself, transformed back."""
        return self._back(self.latent, level)

    def response(self, level: float) -> Facts:
        median = self._first_response(self._aligned().quantile(0.5))
        return super().response(level) | {"median": median}

    def _known_facts(self, level: float) -> Facts:
        return self._back(self._noisy(), level)

    def survival(self, limits: Array, kind: str, rng: np.random.Generator) -> Array:
        if kind == "observation":
            return self._noisy().survival(self._scale.forward(limits))
        return super().survival(limits, kind, rng)

    def _limits(self, y: Array) -> Array | None:
        """Under a power, a zero stands for all that lies below its transform."""
        limits = super()._limits(y)
        if not self._scale.power:
            return limits
        lower, upper = np.outer([0, np.inf], np.ones(len(y))) if limits is None else limits
        return np.array([np.maximum(lower, 0), upper])

    def log_densities(self, y: Array) -> Array:
        noisy = self._noisy()
        z = (self._scale.forward(y) - noisy.means) / noisy.sds
        seen = self._scale.log_slope(y) - (z**2 + np.log(2 * np.pi * noisy.sds**2)) / 2
        if (limits := self._limits(y)) is None:
            return seen
        return np.select([y <= limits[0], y >= limits[1]], [log_ndtr(z), log_ndtr(-z)], seen)

    def pit(self, draws: Array, y: Array, rng: np.random.Generator) -> Array:
        return inside_unit(self._noisy().cdf(self._scale.forward(y)))

    def draws(self, rng: np.random.Generator) -> tuple[Array, Array]:
        if len(self.params) > 1:
            return super().draws(rng)
        noisy = self._noisy()
        draws = self._scale.back(noisy.means + noisy.sds * ndtri(STRATA)[:, None])
        return draws, np.zeros(draws.shape, int)

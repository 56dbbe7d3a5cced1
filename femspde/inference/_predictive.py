"""Predictive distributions: mixtures of Gaussians in η, seen through a family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from femspde._types import Array
from femspde.inference._family import Family
from femspde.linalg import batches

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_NODE_WEIGHTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
DRAWS = 4000  # per row, where a non-Gaussian observation needs quantiles


def _mean_distance(centre: Array, sd: Array) -> Array:
    """E|X| for X ~ N(centre, sd²)."""
    z = centre / np.maximum(sd, 1e-300)
    return centre * (2 * ndtr(z) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(
        -(np.minimum(np.abs(z), 40) ** 2) / 2
    )


@dataclass
class Mixture:
    """For each row, Gaussians in the (components, rows) arrays. Weights may have one column."""

    weights: Array
    means: Array
    sds: Array

    @property
    def mean(self) -> Array:
        return np.sum(self.weights * self.means, axis=0)

    @property
    def sd(self) -> Array:
        return np.sqrt(np.sum(self.weights * (self.sds**2 + (self.means - self.mean) ** 2), axis=0))

    def _standardised(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return (x - self.means) / np.maximum(self.sds, 1e-300)

    def cdf(self, x: Array) -> Array:
        return np.sum(self.weights * ndtr(self._standardised(x)), axis=0)

    def survival(self, x: Array) -> Array:
        return np.sum(self.weights * ndtr(-self._standardised(x)), axis=0)

    def quantile(self, probability: float) -> Array:
        own = self.means + self.sds * ndtri(probability)
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(30 if len(own) > 1 else 0):
            middle = (low + high) / 2
            above = self.cdf(middle) > probability
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return (low + high) / 2

    def interval(self, level: float) -> tuple[Array, Array]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def table(self, level: float) -> dict[str, Array]:
        lower, upper = self.interval(level)
        return {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}

    def against(self, y: Array, level: float) -> dict[str, Array]:
        """All that the scores need."""
        densities = -(self._standardised(y) ** 2 + np.log(2 * np.pi * self.sds**2)) / 2
        spread = sum(
            w * np.sum(self.weights * _mean_distance(self.means - m, np.hypot(self.sds, s)), axis=0)
            for w, m, s in zip(self.weights, self.means, self.sds, strict=True)
        )
        return self.table(level) | {
            "log_density": logsumexp(densities, b=self.weights, axis=0),
            "pit": self.cdf(y),
            "distance": np.sum(self.weights * _mean_distance(self.means - y, self.sds), axis=0),
            "spread": spread,
        }


@dataclass
class Predictive:
    """`params[k]` holds the family's parameters in component k, and `columns` its rows' data."""

    latent: Mixture
    family: Family
    params: Sequence[dict[str, float]]
    columns: dict[str, Array]

    def _components(self) -> Iterator[tuple[Array, Array, Array, dict[str, Any]]]:
        latent, params = self.latent, (params | self.columns for params in self.params)
        return zip(latent.weights, latent.means, latent.sds, params, strict=True)

    def expect(self, function: Callable[[Array, dict[str, Any]], Array]) -> Array:
        """E function(η, params), by Gauss–Hermite quadrature."""
        total = np.zeros(self.latent.means.shape[1])
        for weight, mean, sd, params in self._components():
            for node, node_weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
                total += weight * node_weight * function(mean + sd * node, params)
        return total

    def response(self, level: float) -> dict[str, Array]:
        if self.family._identity:
            return self.latent.table(level)
        link = self.family.inverse_link
        mean = self.expect(lambda eta, _: link(eta))
        sd = np.sqrt(self.expect(lambda eta, _: (link(eta) - mean) ** 2))
        lower, upper = map(link, self.latent.interval(level))
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}

    def _with_noise(self) -> Mixture:
        sds = [
            np.sqrt(sd**2 + self.family.variance(m, params))
            for _, m, sd, params in self._components()
        ]
        return Mixture(self.latent.weights, self.latent.means, np.array(sds))

    def log_densities(self, y: Array) -> Array:
        """log ∫ p(y | η) N(η) dη in each component, by quadrature about the integrand's mode."""
        found = []
        for _, mean, sd, params in self._components():
            variance = np.maximum(sd, 1e-12 * np.abs(mean) + 1e-150) ** 2
            centre = mean.copy()
            for _ in range(60):
                first, second, _ = self.family.derivatives(y, centre, params)
                precision = np.maximum(-second, 0) + 1 / variance
                step = (first - (centre - mean) / variance) / precision
                if not self.family._quadratic:
                    step = np.clip(step, *np.outer([-1, 1], sd if self.family._identity else 2.0))
                centre += step
                if np.all(step**2 * precision < 1e-8):
                    break
            if self.family._identity and not self.family._quadratic:
                precision = precision / 4  # heavy tails need wider nodes
            eta = centre + _NODES[:, None] / np.sqrt(precision)
            with np.errstate(over="ignore"):
                terms = (
                    self.family.log_density(y, eta, params)
                    + (_NODES[:, None] ** 2 - (eta - mean) ** 2 / variance) / 2
                )
            found.append(
                logsumexp(terms, b=_NODE_WEIGHTS[:, None], axis=0)
                - np.log(precision * variance) / 2
            )
        return np.array(found)

    def _draws(self, rows: slice, rng: np.random.Generator) -> Array:
        """Sorted observations (DRAWS, rows), stratified over the components and over η."""
        latent, strata = self.latent, (np.arange(DRAWS) + 0.5) / DRAWS
        means, sds = latent.means[:, rows], latent.sds[:, rows]
        ends = np.cumsum(np.broadcast_to(latent.weights, latent.means.shape)[:, rows], axis=0)
        which = sum(
            (strata[:, None] > end for end in ends[:-1]), np.zeros((DRAWS, means.shape[1]), int)
        )
        normals = rng.permutation(ndtri(strata))[:, None]
        eta = np.take_along_axis(means, which, 0) + np.take_along_axis(sds, which, 0) * normals
        draws = np.empty(eta.shape)
        for k, params in enumerate(self.params):
            chosen = which == k
            columns = {
                role: np.broadcast_to(v[rows], eta.shape)[chosen]
                for role, v in self.columns.items()
            }
            draws[chosen] = self.family.sample(eta[chosen], params | columns, rng)
        return np.sort(draws, axis=0)

    def observation(
        self, level: float, rng: np.random.Generator, y: Array | None = None
    ) -> dict[str, Array]:
        """The table for new observations and, given their values, all that the scores need."""
        if self.family._quadratic:
            return (
                self._with_noise().table(level)
                if y is None
                else self._with_noise().against(y, level)
            )
        family = self.family
        mean = self.expect(family.mean)
        variance = self.expect(
            lambda eta, p: family.variance(eta, p) + (family.mean(eta, p) - mean) ** 2
        )
        table = {"mean": mean, "sd": np.sqrt(variance)}
        names = ["lower", "upper", *([] if y is None else ["pit", "distance", "spread"])]
        table |= {name: np.empty(len(mean)) for name in names}
        tail = int(DRAWS * (1 - level) / 2)
        for rows in batches(len(mean), 4 * DRAWS):
            draws = self._draws(rows, rng)
            table["lower"][rows], table["upper"][rows] = draws[tail], draws[-1 - tail]
            if y is not None:
                # Spreading ties at random makes the PIT of a discrete y uniform too.
                ties = np.mean(draws == y[rows], axis=0)
                table["pit"][rows] = np.mean(draws < y[rows], axis=0) + ties * rng.random(len(ties))
                table["distance"][rows] = np.abs(draws - y[rows]).mean(axis=0)
                table["spread"][rows] = (
                    (2 * np.arange(DRAWS) - DRAWS + 1) @ draws * 2 / (DRAWS * (DRAWS - 1))
                )
        if y is not None:
            table["log_density"] = logsumexp(self.log_densities(y), b=self.latent.weights, axis=0)
        return table

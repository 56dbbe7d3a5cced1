"""Predictive distributions: mixtures of Gaussians in η, seen through a family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri

from femspde._types import Array, Params
from femspde.inference._families import Columns, Likelihood
from femspde.inference._prediction.mixture import Facts, Mixture
from femspde.linalg import batches

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_NODE_WEIGHTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
_DRAWS = 4000  # for each row, where a non-Gaussian observation needs quantiles
_NEWTON_STEPS = 60
_NEWTON_TOLERANCE = 1e-8  # on the squared step, in sds
_LONGEST_STEP = 2.0  # in η, on a log or logit scale
_HEAVY_TAIL_WIDENING = 4  # of the quadrature's variance


@dataclass
class Predictive:
    """`latent` is η at each row. `params[k]` holds the family's parameters in its component k, and
    `columns` the rows' data."""

    latent: Mixture
    likelihood: Likelihood
    params: Sequence[dict[str, float]]
    columns: Columns

    def _components(self) -> Iterator[tuple[Array, Array, Array, Params]]:
        """Each one's weight, mean, sd, and the family's values with its columns."""
        params = ({**values, **self.columns} for values in self.params)
        return zip(self.latent.weights, self.latent.means, self.latent.sds, params, strict=True)

    def expect(self, function: Callable[[Array, Params], Array]) -> Array:
        """E function(η, params), by Gauss–Hermite quadrature."""
        total = np.zeros(self.latent.means.shape[1])
        for weight, mean, sd, params in self._components():
            for node, node_weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
                total += weight * node_weight * function(mean + sd * node, params)
        return total

    def response(self, level: float) -> Facts:
        if self.likelihood.identity_link:
            return self.latent.table(level)
        link = self.likelihood.family.inverse_link
        mean = self.expect(lambda eta, _: link(eta))
        sd = np.sqrt(self.expect(lambda eta, _: (link(eta) - mean) ** 2))
        lower, upper = map(link, self.latent.interval(level))
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}

    def observation(self, level: float, rng: np.random.Generator, y: Array | None = None) -> Facts:
        """The table for new observations and, given their values, all that the scores need."""
        family = self.likelihood.family
        if self.likelihood.normal:
            variances = [sd**2 + family.variance(m, p) for _, m, sd, p in self._components()]
            noisy = Mixture(self.latent.weights, self.latent.means, np.sqrt(variances))
            return noisy.table(level) if y is None else noisy.against(y, level)

        mean = self.expect(family.mean)
        variance = self.expect(lambda e, p: family.variance(e, p) + (family.mean(e, p) - mean) ** 2)
        simulated = ["lower", "upper", *([] if y is None else ["pit", "distance", "spread"])]
        facts = {"mean": mean, "sd": np.sqrt(variance)}
        facts |= {name: np.empty(len(mean)) for name in simulated}
        tail = int(_DRAWS * (1 - level) / 2)
        for rows in batches(len(mean), 4 * _DRAWS):
            draws = self._sorted_draws(rows, rng)
            facts["lower"][rows] = draws[tail]
            facts["upper"][rows] = draws[-1 - tail]
            if y is not None:
                for name, values in _against_draws(draws, y[rows], rng).items():
                    facts[name][rows] = values
        if y is not None:
            facts["log_density"] = logsumexp(self.log_densities(y), b=self.latent.weights, axis=0)
        return facts

    def log_densities(self, y: Array) -> Array:
        """log ∫ p(y | η) N(η) dη, as (components, n_rows), by quadrature about the integrand's mode
        (Liu and Pierce 1994, "A note on Gauss–Hermite quadrature")."""
        found = []
        for _, mean, sd, params in self._components():
            variance = np.maximum(sd, 1e-12 * np.abs(mean) + 1e-150) ** 2  # never lost to rounding
            centre, precision = self._integrand_mode(y, mean, variance, params)
            if self.likelihood.on_response_scale and not self.likelihood.quadratic:
                precision = precision / _HEAVY_TAIL_WIDENING
            nodes = _NODES[:, None]
            eta = centre + nodes / np.sqrt(precision)
            with np.errstate(over="ignore"):
                terms = self.likelihood.log_density(y, eta, params)
                terms = terms + (nodes**2 - (eta - mean) ** 2 / variance) / 2
            log_sum = logsumexp(terms, b=_NODE_WEIGHTS[:, None], axis=0)
            found.append(log_sum - np.log(precision * variance) / 2)
        return np.array(found)

    def _integrand_mode(
        self, y: Array, mean: Array, variance: Array, params: Params
    ) -> tuple[Array, Array]:
        """The mode of p(y | η) N(η; mean, variance) in each row, and the curvature there."""
        longest = np.sqrt(variance) if self.likelihood.on_response_scale else _LONGEST_STEP
        centre = mean.copy()
        for _ in range(_NEWTON_STEPS):
            first, second, _ = self.likelihood.derivatives(y, centre, params)
            precision = np.maximum(-second, 0) + 1 / variance
            step = (first - (centre - mean) / variance) / precision
            if not self.likelihood.quadratic:
                step = np.clip(step, -longest, longest)
            centre += step
            if np.all(step**2 * precision < _NEWTON_TOLERANCE):
                break
        return centre, precision

    def _sorted_draws(self, rows: slice, rng: np.random.Generator) -> Array:
        """Observations (draws, rows), stratified over the components and over η."""
        means = self.latent.means[:, rows]
        sds = self.latent.sds[:, rows]
        weights = np.broadcast_to(self.latent.weights, self.latent.means.shape)[:, rows]
        strata = (np.arange(_DRAWS) + 0.5) / _DRAWS
        component = np.zeros((_DRAWS, means.shape[1]), int)
        for end in np.cumsum(weights, axis=0)[:-1]:
            component += strata[:, None] > end
        normals = rng.permutation(ndtri(strata))[:, None]
        eta = (
            np.take_along_axis(means, component, 0)
            + np.take_along_axis(sds, component, 0) * normals
        )
        draws = np.empty(eta.shape)
        for k, params in enumerate(self.params):
            chosen = component == k
            columns = {
                role: np.broadcast_to(values[rows], eta.shape)[chosen]
                for role, values in self.columns.items()
            }
            draws[chosen] = self.likelihood.family.sample(eta[chosen], params | columns, rng)
        return np.sort(draws, axis=0)


def _against_draws(draws: Array, y: Array, rng: np.random.Generator) -> Facts:
    """What the scores need, from sorted draws (draws, rows)."""
    count = len(draws)
    # Spreading ties at random makes the PIT of a discrete y uniform too.
    ties = np.mean(draws == y, axis=0)
    # The k-th smallest draw exceeds k others, and falls short of count − 1 − k.
    wins_less_losses = 2 * np.arange(count) - count + 1
    return {
        "pit": np.mean(draws < y, axis=0) + ties * rng.random(len(ties)),
        "distance": np.abs(draws - y).mean(axis=0),
        "spread": wins_less_losses @ draws * 2 / (count * (count - 1)),
    }

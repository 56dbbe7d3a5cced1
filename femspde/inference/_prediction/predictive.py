"""Predictive distributions: mixtures of Gaussians in η, seen through a family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri

from femspde._types import Array, Params
from femspde.inference._families import Columns, Likelihood
from femspde.inference._laplace import NODE_WEIGHTS, NODES
from femspde.inference._prediction.density import Integrand, log_integral
from femspde.inference._prediction.mixture import Facts, Mixture, inside_unit
from femspde.inference._prediction.tails import Tails, beyond
from femspde.linalg import batches

_DRAWS = 4000  # for each row, where a non-Gaussian observation needs quantiles
_FEW_DRAWS = 60  # with fewer beyond y, they give its tail's probability to worse than an eighth
_PLAUSIBLE = 5.0  # standard errors between the draws in a tail and its computed probability
_FAR_BELOW = 10.0  # a fall of η, on a log scale, after which an atom at zero holds much of the mass
_ATOM_DRAWS = 200
_VALUES_PER_TAIL = 4000  # about as many are held at once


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
            for node, node_weight in zip(NODES, NODE_WEIGHTS, strict=True):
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
                for name, values in _against_draws(draws, y[rows]).items():
                    facts[name][rows] = values
                facts["pit"][rows] = self._at(rows).pit(draws, y[rows], rng)
        if y is not None:
            facts["log_density"] = logsumexp(self.log_densities(y), b=self.latent.weights, axis=0)
        return facts

    def log_densities(self, y: Array) -> Array:
        """log ∫ p(y | η) N(η) dη, as (components, n_rows)."""
        found = []
        for _, mean, sd, params in self._components():
            variance = np.maximum(sd, 1e-12 * np.abs(mean) + 1e-150) ** 2  # never lost to rounding
            found.append(log_integral(Integrand(self.likelihood, y, mean, variance, params)))
        return np.array(found)

    def _at(self, rows: Array | slice) -> "Predictive":
        latent = self.latent
        weights = np.broadcast_to(latent.weights, latent.means.shape)
        part = Mixture(weights[:, rows], latent.means[:, rows], latent.sds[:, rows])
        columns = {role: values[rows] for role, values in self.columns.items()}
        return Predictive(part, self.likelihood, self.params, columns)

    def pit(self, draws: Array, y: Array, rng: np.random.Generator) -> Array:
        """From sorted draws (draws, n_rows) in the bulk, and from the density in the tails."""
        below = np.sum(draws < y, axis=0)
        ties = np.sum(draws == y, axis=0)
        above = _DRAWS - below - ties
        # Spreading ties at random makes the PIT of a discrete y uniform too.
        spread = rng.random(len(y))
        pit = (below + (ties + 1) * spread) / (_DRAWS + 1)
        counted = np.minimum(below, above) + ties
        far = np.flatnonzero(counted < _FEW_DRAWS)
        for batch in batches(len(far), _VALUES_PER_TAIL):
            rows = far[batch]
            upper = above[rows] < below[rows]
            part = self._at(rows)
            outside, own = part.tail_masses(draws[:, rows], y[rows], upper)
            tail = outside + own * np.where(upper, 1 - spread[rows], spread[rows])
            # A user's density may go on beyond its support, or have atoms that we cannot know of.
            expected = _DRAWS * (outside + own)
            sound = np.abs(expected - counted[rows]) < _PLAUSIBLE * np.sqrt(counted[rows] + 4)
            pit[rows[sound]] = np.where(upper, 1 - tail, tail)[sound]
        return inside_unit(pit)

    def tail_masses(self, draws: Array, y: Array, upper: Array) -> tuple[Array, Array]:
        """The probability beyond y, on the `upper` side or the lower, and that of y itself."""
        whole = np.all(draws == np.rint(draws), axis=0) & (y == np.rint(y))
        whole &= ~np.all(draws == 0, axis=0) | ~self._has_density(y + 0.5)
        linked = not self.likelihood.on_response_scale
        positive = (linked | whole) & (draws[0] >= 0) & (y >= 0)
        share = positive & (draws[-1] <= 1) & (y <= 1) & ~self._has_density(np.full(len(y), 1.5))
        end = np.where(upper, np.where(share & ~whole, 1, np.inf), np.where(positive, 0, -np.inf))
        quartiles = draws[[_DRAWS // 4, 3 * _DRAWS // 4]].astype(float)
        tails = Tails(y, np.where(upper, 1, -1), np.abs(y - quartiles).max(axis=0), end, whole)
        outside, own = beyond(tails, self._log_density_at)
        if (at_zero := positive & ~whole & ~upper).any():
            atom = np.where(at_zero, self._atom_at_zero(), 0)
            return outside + atom * (y > 0), own + atom * (y == 0)
        return outside, own

    def allowed(self, y: Array) -> Array:
        """Whether each value passes the family's own check."""
        allowed = np.isfinite(y)
        for rows in (self.likelihood.family.check(y, self.columns) or {}).values():
            allowed &= np.logical_not(rows)
        return allowed

    def _has_density(self, y: Array) -> Array:
        """Whether the family takes these values."""
        return np.isfinite(self._log_density_at(y[None])[0])

    def _log_density_at(self, values: Array) -> Array:
        """For several values of each row, (nodes, n_rows), which may be outside the support."""
        y = values.ravel()
        rows = np.tile(np.arange(values.shape[1]), len(values))
        allowed = self._at(rows).allowed(y)
        found = np.full(len(y), -np.inf)
        if allowed.any():
            part = self._at(rows[allowed])
            densities = part.log_densities(y[allowed])
            found[allowed] = logsumexp(densities, b=part.latent.weights, axis=0)
        return found.reshape(values.shape)

    def _atom_at_zero(self) -> Array:
        """P(y = 0), if what the family gives at zero is a probability and not a density."""
        _, mean, _, params = next(self._components())
        eta = np.tile(mean - _FAR_BELOW, (_ATOM_DRAWS, 1))
        params = {k: np.broadcast_to(v, eta.shape) if np.ndim(v) else v for k, v in params.items()}
        draws = self.likelihood.family.sample(eta, params, np.random.default_rng(0))
        at_zero = np.exp(np.minimum(self._log_density_at(np.zeros((1, len(mean))))[0], 0))
        return np.where(np.any(draws == 0, axis=0), at_zero, 0)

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


def _against_draws(draws: Array, y: Array) -> Facts:
    """What the scores need, from sorted draws (draws, rows)."""
    count = len(draws)
    # The k-th smallest draw exceeds k others, and falls short of count − 1 − k.
    wins_less_losses = 2 * np.arange(count) - count + 1
    return {
        "distance": np.abs(draws - y).mean(axis=0),
        "spread": wins_less_losses @ draws * 2 / (count * (count - 1)),
    }

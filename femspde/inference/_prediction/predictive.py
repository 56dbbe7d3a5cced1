"""Predictive distributions: mixtures of Gaussians in η, seen through a family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from femspde._types import Array, Params
from femspde.inference._families import Columns, Likelihood, Weibull
from femspde.inference._laplace import NODE_WEIGHTS, NODES
from femspde.inference._prediction.density import Integrand, log_integral
from femspde.inference._prediction.mixture import Facts, Mixture, inside_unit
from femspde.inference._prediction.tails import Tails, beyond
from femspde.linalg import batches

_DRAWS = 4000  # for each row, where a non-Gaussian observation needs quantiles
STRATA = (np.arange(_DRAWS) + 0.5) / _DRAWS
_FEW_DRAWS = 60  # with fewer beyond y, they give its tail's probability to worse than an eighth
_PLAUSIBLE = 5.0  # standard errors between the draws in a tail and its computed probability
_FAR_BELOW = 10.0  # a fall of η, on a log scale, after which an atom at zero holds much of the mass
_ATOM_DRAWS = 200
_WIDEST_ETA = 700.0  # beyond it, exp(η) overflows
_BISECTIONS = 64
_ETA_STEP = 1e-4
_LEAST_SD = 1e-3  # of a true value's, for a reading that is all but sure to be censored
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

    def reweigh(self, log_factors: Array) -> None:
        """Multiply each row's weights of the components, (components, n_rows)."""
        self.latent.weights = softmax(np.log(self.latent.weights) + log_factors, axis=0)

    # η, and the response

    def linear(self, level: float) -> Facts:
        return self.latent.table(level)

    @property
    def is_exponential(self) -> bool:
        """Whether the response is a multiple of exp(η)."""
        transformed = self.likelihood.transformed
        return self.likelihood.has_log_link if transformed is None else not transformed.scale.power

    def mean(self, kind: str) -> Array:
        if kind == "latent" or self.likelihood.identity_link:
            return self.latent.mean
        if kind == "response" and self.likelihood.has_log_link:
            pieces = self._components()
            return np.sum(
                [w * self.likelihood.response(m + sd**2 / 2, p) for w, m, sd, p in pieces], axis=0
            )
        return self.expect(
            self.likelihood.response if kind == "response" else self.likelihood.family.mean
        )

    def _first_response(self, eta: Array) -> Array:
        return self.likelihood.response(eta, self.params[0])

    def _aligned(self) -> Mixture:
        """η, shifted in each component so that the first one's response serves for all. That is
        exact where the family's parameters only multiply the response."""
        if len(self.params) == 1 or not self.likelihood.response_has_parameters:
            return self.latent
        means = self.latent.means
        own = [self.likelihood.response(*pair) for pair in zip(means, self.params, strict=True)]
        first = self._first_response(means)
        with np.errstate(all="ignore"):
            shifts = (
                _ETA_STEP
                * np.log(own / first)
                / np.log(self._first_response(means + _ETA_STEP) / first)
            )
        return replace(self.latent, means=means + np.where(np.isfinite(shifts), shifts, 0))

    def response(self, level: float) -> Facts:
        if self.likelihood.identity_link:
            return self.latent.table(level)
        mean = self.mean("response")
        variance = self.expect(lambda eta, p: (self.likelihood.response(eta, p) - mean) ** 2)
        lower, upper = map(self._first_response, self._aligned().interval(level))
        return {"mean": mean, "sd": np.sqrt(variance), "lower": lower, "upper": upper}

    def survival(self, limits: Array, kind: str, rng: np.random.Generator) -> Array:
        """The probability of exceeding each row's limit."""
        if kind == "observation":
            if self.likelihood.normal:
                return self._noisy().survival(limits)
            parts = batches(len(limits), 4 * _DRAWS)
            shares = [np.mean(self.at(r).draws(rng)[0] > limits[r], axis=0) for r in parts]
            return np.concatenate([np.zeros(0), *shares])
        if kind == "latent" or self.likelihood.identity_link:
            return self.latent.survival(limits)
        # A family gives only its inverse link, which is increasing.
        distinct, which = np.unique(limits, return_inverse=True)
        widest = np.sinh(_WIDEST_ETA / 10) if self.likelihood.transformed else _WIDEST_ETA
        low, high = np.outer([-1, 1], np.full(len(distinct), np.arcsinh(widest)))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            with np.errstate(over="ignore"):
                above = self._first_response(np.sinh(middle)) > distinct
            low = np.where(above, low, middle)
            high = np.where(above, middle, high)
        return self._aligned().survival(np.sinh(high)[which])

    # Observations

    def _noisy(self) -> Mixture:
        """η plus the noise, where that is normal."""
        family = self.likelihood.transformed
        noise = self.likelihood.family if family is None else family.family
        variances = [sd**2 + noise.variance(m, p) for _, m, sd, p in self._components()]
        return Mixture(self.latent.weights, self.latent.means, np.sqrt(variances))

    def _known_facts(self, level: float) -> Facts:
        """Those of an observation that need no draws."""
        family = self.likelihood.family
        mean = self.expect(family.mean)
        variance = self.expect(lambda e, p: family.variance(e, p) + (family.mean(e, p) - mean) ** 2)
        return {"mean": mean, "sd": np.sqrt(variance)}

    def _limits(self, y: Array) -> Array | None:
        return self.likelihood.limits(y, self.columns)

    def observation(self, level: float, rng: np.random.Generator, y: Array | None = None) -> Facts:
        """The table for new observations and, given their values, all that the scores need. Those
        are of the values as they are recorded, within any limits."""
        if self.likelihood.normal:
            return self._noisy().table(level) if y is None else self._noisy().against(y, level)
        facts = self._known_facts(level)
        if y is None and "lower" in facts:
            return facts
        count = len(facts["mean"])
        ends = {"lower": int(_DRAWS * (1 - level) / 2), "upper": -1 - int(_DRAWS * (1 - level) / 2)}
        ends = {name: rank for name, rank in ends.items() if name not in facts}
        scored = [] if y is None else ["pit", "distance", "spread"]
        facts |= {name: np.empty(count) for name in (*ends, *scored)}
        limits = None if y is None else self._limits(y)
        for rows in batches(count, 4 * _DRAWS):
            part = self.at(rows)
            draws = np.sort(part.draws(rng)[0], axis=0)
            found = {name: draws[rank] for name, rank in ends.items()}
            if y is not None:
                found["pit"] = part.pit(draws, y[rows], rng)
                if limits is not None:
                    known = {name: facts[name][rows] for name in ("mean", "sd")}
                    draws, moments = _within(draws, limits[:, rows], known)
                    found |= moments
                found |= _against_draws(draws, y[rows])
            for name, values in found.items():
                facts[name][rows] = values
        if y is not None:
            facts["log_density"] = logsumexp(self.log_densities(y), b=self.latent.weights, axis=0)
        if limits is not None:
            share = rng.random(count) * np.exp(np.minimum(facts["log_density"], 0))
            pit = np.select([y <= limits[0], y >= limits[1]], [share, 1 - share], facts["pit"])
            facts["pit"] = inside_unit(pit)
            if isinstance(self.likelihood.family, Weibull):
                facts["cut_short"] = y >= limits[1]
            facts |= {name: np.clip(facts[name], *limits) for name in ("lower", "upper")}
        return facts

    def log_densities(self, y: Array) -> Array:
        """log ∫ p(y | η) N(η) dη, as (components, n_rows)."""
        found = []
        for _, mean, sd, params in self._components():
            variance = np.maximum(sd, 1e-12 * np.abs(mean) + 1e-150) ** 2  # never lost to rounding
            found.append(log_integral(Integrand(self.likelihood, y, mean, variance, params)))
        return np.array(found)

    def at(self, rows: Array | slice) -> Self:
        latent = self.latent
        weights = np.broadcast_to(latent.weights, latent.means.shape)
        part = Mixture(weights[:, rows], latent.means[:, rows], latent.sds[:, rows])
        columns = {role: values[rows] for role, values in self.columns.items()}
        return replace(self, latent=part, columns=columns)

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
            part = self.at(rows)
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
        allowed = self.at(rows).allowed(y)
        found = np.full(len(y), -np.inf)
        if allowed.any():
            part = self.at(rows[allowed])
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

    def draws(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Observations (draws, n_rows), stratified over η and over the components; and those."""
        means, sds = self.latent.means, self.latent.sds
        component = np.zeros((_DRAWS, means.shape[1]), int)
        for end in np.cumsum(np.broadcast_to(self.latent.weights, means.shape), axis=0)[:-1]:
            component += STRATA[:, None] > end
        normals = rng.permutation(ndtri(STRATA))[:, None]
        eta = (
            np.take_along_axis(means, component, 0)
            + np.take_along_axis(sds, component, 0) * normals
        )
        draws = np.empty(eta.shape)
        for k, params in enumerate(self.params):
            chosen = component == k
            columns = {
                role: np.broadcast_to(values, eta.shape)[chosen]
                for role, values in self.columns.items()
            }
            draws[chosen] = self.likelihood.family.sample(eta[chosen], params | columns, rng)
        return draws, component


def _within(draws: Array, limits: Array, moments: Facts) -> tuple[Array, Facts]:
    """The draws as they would be recorded, with their mean and sd where that changes any."""
    recorded = np.clip(draws, *limits)
    changed = np.any(recorded != draws, axis=0)
    own = {
        "mean": recorded.mean(axis=0),
        "sd": np.maximum(recorded.std(axis=0), _LEAST_SD * moments["sd"]),
    }
    return recorded, {name: np.where(changed, own[name], moments[name]) for name in own}


def _against_draws(draws: Array, y: Array) -> Facts:
    """What the scores need, from sorted draws (draws, rows)."""
    count = len(draws)
    # The k-th smallest draw exceeds k others, and falls short of count − 1 − k.
    wins_less_losses = 2 * np.arange(count) - count + 1
    return {
        "distance": np.abs(draws - y).mean(axis=0),
        "spread": wins_less_losses @ draws * 2 / (count * (count - 1)),
    }

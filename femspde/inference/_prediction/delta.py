"""Predictions of a `Delta`: presence times the positive amount. Given the parameters, the two are
independent. The amount's expected value is exp(η + c), so the product's logarithm is log p + η + c.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from femspde._errors import InputError
from femspde._types import Array
from femspde.inference._families import LINKS, Link, Presence
from femspde.inference._laplace import NODE_WEIGHTS, NODES
from femspde.inference._prediction.joint import Draw, Rows
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.inference._prediction.mixture import Facts, inside_unit
from femspde.inference._prediction.predictive import STRATA, Predictive
from femspde.inference._prediction.rows import NewRows, PredictionRows
from femspde.linalg import batches

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_NODE_WEIGHTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
_REACH = 8.0  # sds of both parts at once, within which a quantile is sought
_BISECTIONS = 22
_TINY = 1e-300


@dataclass
class DeltaPredictive(Predictive):
    """The inherited members are the `positive` part's."""

    positive: Predictive
    presence: Predictive

    @classmethod
    def of(cls, presence: Predictive, positive: Predictive) -> "DeltaPredictive":
        own = (positive.latent, positive.likelihood, positive.params, positive.columns)
        return cls(*own, positive, presence)

    def at(self, rows: Array | slice) -> Self:
        positive = self.positive.at(rows)
        return replace(
            self, latent=positive.latent, positive=positive, presence=self.presence.at(rows)
        )

    def reweigh(self, log_factors: Array) -> None:
        self.positive.reweigh(log_factors)
        self.presence.reweigh(log_factors)

    @property
    def _link(self) -> Link:
        assert isinstance(self.presence.likelihood.family, Presence)
        return LINKS[self.presence.likelihood.family.link]

    def _of_presence(self, function: Any) -> Array:
        """E function(η) in each component, as (components, n_rows)."""
        eta = self.presence.latent
        pairs = zip(NODES, NODE_WEIGHTS, strict=True)
        return np.asarray(sum(w * function(eta.means + eta.sds * node) for node, w in pairs))

    def _average(self, values: Array) -> Array:
        return np.sum(self.latent.weights * values, axis=0)

    @property
    def _log_amounts(self) -> Array:
        """The means of η + c."""
        shifts = [np.log(self.likelihood.response(np.zeros(1), params)) for params in self.params]
        return self.latent.means + np.array(shifts)

    def _amounts(self, power: int) -> Array:
        return np.exp(power * self._log_amounts + (power * self.latent.sds) ** 2 / 2)

    def mean(self, kind: str) -> Array:
        if kind == "latent":
            return self._average(self._of_presence(self._link.log_p) + self._log_amounts)
        return self._average(self._of_presence(self._link.p) * self._amounts(1))

    def below(self, limits: Array) -> Array:
        """P(log p + η + c ≤ limits). The quadrature is over the part that varies less."""
        link, eta = self._link, self.presence.latent
        room = limits - self._log_amounts
        sds = np.maximum(self.latent.sds, _TINY)
        by_amount = link.log_p(eta.means + eta.sds) - link.log_p(eta.means - eta.sds) > 2 * sds
        found = np.zeros(room.shape)
        for rows, over_amounts in ((by_amount, True), (~by_amount, False)):
            own_room, sd, centre, spread = room[rows], sds[rows], eta.means[rows], eta.sds[rows]
            with np.errstate(divide="ignore", over="ignore"):
                if over_amounts:
                    highest = link.eta(np.exp(np.minimum(own_room - sd * _NODES[:, None], 0)))
                    scores = (highest - centre) / spread
                else:
                    scores = (own_room - link.log_p(centre + spread * _NODES[:, None])) / sd
            found[rows] = _NODE_WEIGHTS @ ndtr(scores)
        return self._average(found)

    def log_quantile(self, probability: float) -> Array:
        eta = self.presence.latent
        low, high = (
            self._link.log_p(eta.means + reach * eta.sds)
            + self._log_amounts
            + reach * self.latent.sds
            for reach in (-_REACH, _REACH)
        )
        low, high = low.min(axis=0), high.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = self.below(middle) > probability
            low = np.where(above, low, middle)
            high = np.where(above, middle, high)
        return (low + high) / 2

    def _parts(self) -> list[tuple[slice, Self]]:
        count = self.latent.means.shape[1]
        return [
            (rows, self.at(rows)) for rows in batches(count, 8 * len(_NODES) * len(self.params))
        ]

    def _log_interval(self, level: float) -> Facts:
        ends = {name: np.empty(self.latent.means.shape[1]) for name in ("lower", "upper")}
        for rows, part in self._parts():
            for values, sign in zip(ends.values(), (-1, 1), strict=True):
                values[rows] = part.log_quantile((1 + sign * level) / 2)
        return ends

    def linear(self, level: float) -> Facts:
        mean = self.mean("latent")
        rest = self._log_amounts - mean
        squares = self._of_presence(lambda eta: (self._link.log_p(eta) + rest) ** 2)
        sd = np.sqrt(self._average(squares + self.latent.sds**2))
        return {"mean": mean, "sd": sd} | self._log_interval(level)

    def _moments(self, squares: Array) -> Facts:
        mean = self.mean("response")
        return {"mean": mean, "sd": np.sqrt(np.maximum(self._average(squares) - mean**2, 0))}

    def response(self, level: float) -> Facts:
        squares = self._of_presence(lambda eta: self._link.p(eta) ** 2) * self._amounts(2)
        ends = self._log_interval(level)
        return self._moments(squares) | {name: np.exp(end) for name, end in ends.items()}

    def _known_facts(self, level: float) -> Facts:
        family, at_zero = self.likelihood.family, np.zeros(1)
        ratios = [
            1 + family.variance(at_zero, p) / family.mean(at_zero, p) ** 2 for p in self.params
        ]
        return self._moments(self._of_presence(self._link.p) * self._amounts(2) * ratios)

    def survival(self, limits: Array, kind: str, rng: np.random.Generator) -> Array:
        if kind == "observation":
            return super().survival(limits, kind, rng)
        with np.errstate(divide="ignore"):
            logs = limits if kind == "latent" else np.log(np.maximum(limits, 0))
        below = [part.below(logs[rows]) for rows, part in self._parts()]
        return np.clip(1 - np.concatenate([np.zeros(0), *below]), 0, 1)

    def log_densities(self, y: Array) -> Array:
        of_amounts = self.positive.log_densities(np.where(y > 0, y, 1))
        return self.presence.log_densities(1.0 * (y > 0)) + np.where(y > 0, of_amounts, 0)

    def draws(self, rng: np.random.Generator) -> tuple[Array, Array]:
        amounts, component = self.positive.draws(rng)
        chances = np.take_along_axis(self._of_presence(self._link.p), component, 0)
        return amounts * (rng.permutation(STRATA)[:, None] < chances), component

    def pit(self, draws: Array, y: Array, rng: np.random.Generator) -> Array:
        absent = self._average(self._of_presence(self._link.q))
        pit = absent * rng.random(len(y))
        if len(rows := np.flatnonzero(y > 0)):
            given = self.positive.at(rows)
            given.reweigh(np.log(np.maximum(self._of_presence(self._link.p)[:, rows], _TINY)))
            own = given.pit(np.sort(given.draws(rng)[0], axis=0), y[rows], rng)
            pit[rows] = absent[rows] + (1 - absent[rows]) * own
        return inside_unit(pit)


class DeltaRows(Rows):
    """The same rows in both parts."""

    def __init__(
        self, posterior: LatentPosterior, new: NewRows | None, kind: str, options: Any
    ) -> None:
        if any(options.get(name) is not None for name in ("terms", "region", "span")):
            raise InputError(
                "With Delta, terms, region and span are for one part: give response='presence' or "
                "'positive'. For the combined response over polygons, use posterior.total."
            )
        self.posterior = posterior
        self.kind = kind
        new = posterior.model.table("") if new is None else new
        own = "response" if kind == "latent" else kind
        parts = [
            PredictionRows(posterior, new, p, kind=own, **options) for p in ("presence", "positive")
        ]
        usable = parts[0].usable & parts[1].usable
        self.hold([p if usable.all() else p.at(np.flatnonzero(usable[p.usable])) for p in parts])

    def hold(self, parts: list[PredictionRows]) -> None:
        self._parts = parts
        positive = parts[1]
        self.response, self.index = positive.response, positive.index
        self.usable, self.data = positive.usable, positive.data

    def at(self, rows: Array) -> Self:
        other = copy.copy(self)
        other.hold([part.at(rows) for part in self._parts])
        return other

    def predictive(self) -> Predictive:
        presence, positive = (part.predictive() for part in self._parts)
        self.on_mesh = self._parts[1].on_mesh
        return DeltaPredictive.of(presence, positive)

    def sketch(self, sample: Array, like: Array) -> Predictive:
        return DeltaPredictive.of(*(part.sketch(sample, like) for part in self._parts))

    def sampler(self, component: int, paired: bool) -> tuple[Draw, int]:
        (presence, first), (positive, second) = (
            part.sampler(component, paired) for part in self._parts
        )

        def draw(size: int, rng: np.random.Generator) -> Array:
            product = presence(size, rng) * positive(size, rng)
            return np.log(product) if self.kind == "latent" else product

        return draw, max(first, second)


def rows_for(
    posterior: LatentPosterior,
    new: NewRows | None,
    response: str | None,
    *,
    kind: str,
    **options: Any,
) -> Rows:
    """The options are those of `PredictionRows`."""
    if posterior.model.is_delta and response is None:
        return DeltaRows(posterior, new, kind, options)
    return PredictionRows(posterior, new, response, kind=kind, **options)

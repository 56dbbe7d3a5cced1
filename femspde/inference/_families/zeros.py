"""Families with zeros of their own: inflated counts, and amounts behind a hurdle."""

from typing import Any

import numpy as np

from femspde._errors import InputError
from femspde._types import Array, Params
from femspde.fields import Parameter
from femspde.inference._families.base import Columns, Derivatives, Family, Faults, require_family
from femspde.inference._families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from femspde.inference._families.links import checked_link
from femspde.inference._families.positive import Gamma
from femspde.inference._families.transformed import LogGaussian

_START_SHARE = (0.02, 0.5)  # of the zeros that start as extra ones: added, and as a factor


class ZeroInflated(Family):
    """Counts that are zero with some probability, and otherwise come from a `family`, whose own
    mean η gives. The expected response allows for the extra zeros.

    Args:
        family: `Poisson()`, `NegativeBinomial()` or `Binomial()`, with its options.
        zero_probability: That of an extra zero.
    """

    def __init__(self, family: Family, *, zero_probability: float | None = None) -> None:
        if type(require_family(family)) not in (Poisson, NegativeBinomial, Binomial):
            raise InputError(
                f"ZeroInflated takes Poisson(), NegativeBinomial() or Binomial(), not {family!r}. "
                "For amounts with zeros, use Delta or Tweedie."
            )
        own = {"zero_probability": Parameter(zero_probability, 0.0, 1.0)}
        super().__init__(family.parameters | own, family.columns)
        self.family = family

    def _at_zero(self, y: Array, eta: Array, params: Params) -> tuple[Array, Array]:
        """The log density of a count that is no extra zero, and P(0) in the rows of zeros."""
        counted = np.log(1 - params["zero_probability"]) + self.family.log_density(y, eta, params)
        return counted, np.where(y == 0, params["zero_probability"] + np.exp(counted), 1)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        counted, of_zero = self._at_zero(y, eta, params)
        return np.where(y == 0, np.log(of_zero), counted)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        counted, of_zero = self._at_zero(y, eta, params)
        own = np.where(y == 0, np.exp(counted) / of_zero, 1)  # the chance that it is no extra zero
        doubt = own * (1 - own)
        first, second, third = self.family.derivatives(y, eta, params)
        return (
            own * first,
            own * second + doubt * first**2,
            own * third + doubt * first * (3 * second + (1 - 2 * own) * first**2),
        )

    def inverse_link(self, eta: Array) -> Array:
        return self.family.inverse_link(eta)

    def mean(self, eta: Array, params: Params) -> Array:
        return (1 - params["zero_probability"]) * self.family.mean(eta, params)

    def variance(self, eta: Array, params: Params) -> Array:
        share = params["zero_probability"]
        between = share * self.family.mean(eta, params) ** 2
        return (1 - share) * (self.family.variance(eta, params) + between)

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        counts = self.family.sample(eta, params, rng)
        return counts * (rng.random(np.shape(eta)) >= params["zero_probability"])

    def check(self, y: Array, columns: Columns) -> Faults:
        return self.family.check(y, columns)

    def check_columns(self, columns: Columns) -> Faults:
        return self.family.check_columns(columns)

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return self.family.start_predictor(y, columns)

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        least, share = _START_SHARE
        own = {"zero_probability": least + share * float(np.mean(y == 0))}
        return self.family.start_params(y, columns, noise) | own

    def unbounded(self, y: Array, columns: Columns) -> Array:
        return self.family.unbounded(y, columns)


class Presence(Bernoulli):
    """Whether the response of a `Delta` is above zero."""


class Delta(Family):
    """Amounts with exact zeros, as two models: whether there is anything, and if so how much.

    The model's formula, fields and offset are those of the `positive` part. The other part's
    parameters and coefficients are called "presence.<name>". Predictions combine both, and their
    latent scale is the logarithm of the expected response; `response="presence"` or `"positive"`
    gives one part.

    Args:
        positive: `Gamma()` or `LogGaussian()`, with its parameters.
        formula: The covariates of presence, as "~ depth"; by default the model's.
        fields: The fields of presence; by default independent copies of the model's, with the same
            priors. {} is none.
        link: That of presence: "logit", "probit" or "cloglog".
    """

    def __init__(
        self,
        positive: Family,
        *,
        formula: str | None = None,
        fields: Any = None,
        link: str = "logit",
    ) -> None:
        if type(require_family(positive)) not in (Gamma, LogGaussian):
            raise InputError(f"Delta takes Gamma() or LogGaussian(), not {positive!r}.")
        if formula is not None and (not isinstance(formula, str) or formula.count("~") > 1):
            raise InputError(f"formula must be text like '~ depth', not {formula!r}.")
        super().__init__(positive.parameters)
        self.positive = positive
        self.formula = formula
        self.fields = fields
        self.link = checked_link(link)

    def check(self, y: Array, columns: Columns) -> Faults:
        return {"The response is negative": y < 0}

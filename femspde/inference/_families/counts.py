"""Families of counts."""

import numpy as np
from scipy.special import gammaln, loggamma

from femspde._types import Array, Params
from femspde.fields import Parameter
from femspde.inference._families.base import Columns, Derivatives, Family, Faults
from femspde.inference._families.links import LINKS, checked_link

LARGEST_RATE = 1e18  # of a Poisson count that NumPy can draw
_START_SIZE = 3.0


def _count_faults(y: Array) -> Faults:
    return {"The count is negative": y < 0, "The count is not a whole number": y != np.rint(y)}


class _Rate(Family):
    """Counts with the mean exposure · exp(η)."""

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def mean(self, eta: Array, params: Params) -> Array:
        return params["exposure"] * np.exp(eta)

    def check_columns(self, columns: Columns) -> Faults:
        return {"exposure is not positive": columns["exposure"] <= 0}

    def check(self, y: Array, columns: Columns) -> Faults:
        return _count_faults(y)

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return np.log((y + y.mean() + 0.01) / 2 / columns["exposure"])

    def unbounded(self, y: Array, columns: Columns) -> Array:
        return -1.0 * (y == 0)


class Poisson(_Rate):
    """Counts with the mean exposure · exp(η).

    Args:
        exposure: A column, or one number.
    """

    def __init__(self, *, exposure: str | float = 1.0) -> None:
        super().__init__(columns={"exposure": exposure})

    def log_kernel(self, y: Array, eta: Array, params: Params) -> Array:
        return y * eta - self.mean(eta, params)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        return self.log_kernel(y, eta, params) + y * np.log(params["exposure"]) - gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        mean = self.mean(eta, params)
        return y - mean, -mean, -mean

    def variance(self, eta: Array, params: Params) -> Array:
        return self.mean(eta, params)

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.mean(eta, params), LARGEST_RATE))


class NegativeBinomial(_Rate):
    """Counts with the mean μ = exposure · exp(η) and the variance μ + μ² / size.

    Args:
        size: The smaller it is, the more the counts vary.
        exposure: A column, or one number.
    """

    def __init__(self, size: float | None = None, *, exposure: str | float = 1.0) -> None:
        super().__init__({"size": Parameter(size)}, {"exposure": exposure})

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        size = params["size"]
        log_mean = eta + np.log(params["exposure"])
        constant = loggamma(y + size) - loggamma(size) - gammaln(y + 1) - y * np.log(size)
        return constant + y * log_mean - (y + size) * np.log1p(np.exp(log_mean) / size)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        size = params["size"]
        mean = self.mean(eta, params)
        share = mean / (mean + size)
        second = -(y + size) * share * (1 - share)
        return y - (y + size) * share, second, second * (1 - 2 * share)

    def variance(self, eta: Array, params: Params) -> Array:
        mean = self.mean(eta, params)
        return mean + mean**2 / params["size"]

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        rate = rng.gamma(params["size"], self.mean(eta, params) / params["size"])
        return rng.poisson(np.minimum(rate, LARGEST_RATE))

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        return {"size": _START_SIZE}


class Binomial(Family):
    """Successes in some trials, each with a probability that is the inverse link of η.

    Args:
        trials: A column, or one number.
        link: "logit", "probit" or "cloglog".
    """

    def __init__(self, *, trials: str | float = 1, link: str = "logit") -> None:
        super().__init__(columns={"trials": trials})
        self.link = checked_link(link)

    def log_kernel(self, y: Array, eta: Array, params: Params) -> Array:
        link = LINKS[self.link]
        return y * link.log_p(eta) + (params["trials"] - y) * link.log_q(eta)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        ways = gammaln(params["trials"] + 1) - gammaln(y + 1) - gammaln(params["trials"] - y + 1)
        return ways + self.log_kernel(y, eta, params)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        link = LINKS[self.link]
        pairs = zip(link.p_slopes(eta), link.q_slopes(eta), strict=True)
        first, second, third = (y * of_p + (params["trials"] - y) * of_q for of_p, of_q in pairs)
        return first, second, third

    def inverse_link(self, eta: Array) -> Array:
        return LINKS[self.link].p(eta)

    def mean(self, eta: Array, params: Params) -> Array:
        return params["trials"] * LINKS[self.link].p(eta)

    def variance(self, eta: Array, params: Params) -> Array:
        link = LINKS[self.link]
        return params["trials"] * link.p(eta) * link.q(eta)

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        return rng.binomial(params["trials"].astype(np.int64), LINKS[self.link].p(eta))

    def check_columns(self, columns: Columns) -> Faults:
        trials = columns["trials"]
        impossible = (trials < 1) | (trials != np.rint(trials))
        return {"trials is not a whole number from 1 up": impossible}

    def check(self, y: Array, columns: Columns) -> Faults:
        return _count_faults(y) | {"There are more successes than trials": y > columns["trials"]}

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return LINKS[self.link].eta((y + 0.5) / (columns["trials"] + 1))

    def unbounded(self, y: Array, columns: Columns) -> Array:
        return 1.0 * (y == columns["trials"]) - (y == 0)


class Bernoulli(Binomial):
    """0 or 1, where the probability of a 1 is the inverse link of η.

    Args:
        link: "logit", "probit" or "cloglog".
    """

    def __init__(self, *, link: str = "logit") -> None:
        super().__init__(link=link)

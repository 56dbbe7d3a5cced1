"""The family of shares that lie strictly between 0 and 1."""

import numpy as np
from scipy.special import loggamma, logit, polygamma

from femspde._types import Array, Params
from femspde.fields import Parameter, stepped
from femspde.inference._families.base import Columns, Derivatives, Family, Faults
from femspde.inference._families.links import LINKS, checked_link

_LEAST_SHARE = 1e-30  # of p and q, so that the polygamma functions stay finite


def _polygamma(order: int, x: Array) -> Array:
    return stepped(lambda x: polygamma(order, x), lambda x: polygamma(order + 1, x), x)


class Beta(Family):
    """Shares with the mean μ and the variance μ(1 − μ) / (1 + precision).

    Args:
        precision: The larger it is, the less the shares vary.
        link: From μ to η: "logit", "probit" or "cloglog".
    """

    def __init__(self, precision: float | None = None, *, link: str = "logit") -> None:
        super().__init__({"precision": Parameter(precision)})
        self.link = checked_link(link)

    def _shares(self, eta: Array) -> tuple[Array, Array]:
        link = LINKS[self.link]
        return np.maximum(link.p(eta), _LEAST_SHARE), np.maximum(link.q(eta), _LEAST_SHARE)

    def log_density(self, y: Array, eta: Array, params: Params) -> Array:
        a, b = (share * params["precision"] for share in self._shares(eta))
        constant = loggamma(params["precision"]) - loggamma(a) - loggamma(b)
        return constant + (a - 1) * np.log(y) + (b - 1) * np.log1p(-y)

    def derivatives(self, y: Array, eta: Array, params: Params) -> Derivatives:
        p, q = self._shares(eta)
        a, b = p * params["precision"], q * params["precision"]
        # By the chain rule through a, whose change is the opposite of b's.
        by_a = logit(y) - _polygamma(0, a) + _polygamma(0, b)
        by_a2 = -_polygamma(1, a) - _polygamma(1, b)
        by_a3 = _polygamma(2, b) - _polygamma(2, a)
        s1, s2, s3 = LINKS[self.link].p_slopes(eta)
        a1, a2, a3 = a * s1, a * (s2 + s1**2), a * (s3 + 3 * s1 * s2 + s1**3)
        return by_a * a1, by_a2 * a1**2 + by_a * a2, by_a3 * a1**3 + 3 * by_a2 * a1 * a2 + by_a * a3

    def inverse_link(self, eta: Array) -> Array:
        return LINKS[self.link].p(eta)

    def variance(self, eta: Array, params: Params) -> Array:
        p, q = self._shares(eta)
        return p * q / (1 + params["precision"])

    def sample(self, eta: Array, params: Params, rng: np.random.Generator) -> Array:
        draws = rng.beta(*(share * params["precision"] for share in self._shares(eta)))
        return np.clip(draws, np.finfo(float).tiny, np.nextafter(1, 0))

    def check(self, y: Array, columns: Columns) -> Faults:
        return {"The response is not strictly between 0 and 1": (y <= 0) | (y >= 1)}

    def start_predictor(self, y: Array, columns: Columns) -> Array:
        return LINKS[self.link].eta((y + y.mean()) / 2)

    def start_params(self, y: Array, columns: Columns, noise: float) -> dict[str, float]:
        return {"precision": float(2 * y.mean() * (1 - y.mean()) / (y.var() or 1.0))}

"""Links between η and a probability p, with q = 1 − p."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import erfcx, expit, log_expit, log_ndtr, logit, ndtr, ndtri

from femspde import _checks
from femspde._types import Array
from femspde.fields import stepped

_Function: TypeAlias = Callable[[Array], Array]
_SURE = 30.0  # a probit beyond which q is nil
_WIDEST = 230.0  # a cloglog up to which the cube of exp(η) is finite


class Link(NamedTuple):
    """`p`, `log_p` and `log_q` of η, the first three derivatives of both logs, and the `eta` of
    a p."""

    p: _Function
    log_p: _Function
    log_q: _Function
    p_slopes: _Function
    q_slopes: _Function
    eta: _Function

    def q(self, eta: Array) -> Array:
        return np.exp(self.log_q(eta))


def _symmetric(p: _Function, log_p: _Function, slopes: _Function, eta: _Function) -> Link:
    def q_slopes(x: Array) -> Array:
        first, second, third = slopes(-x)
        return np.array([-first, second, -third])

    return Link(p, log_p, lambda x: log_p(-x), slopes, q_slopes, eta)


def _logit_slopes(eta: Array) -> Array:
    p, q = expit(eta), expit(-eta)
    return np.array([q, -p * q, p * q * (p - q)])


def _mills(x: Array) -> Array:
    """φ(x) / Φ(x)."""
    return np.sqrt(2 / np.pi) / erfcx(-np.minimum(x, _SURE) / np.sqrt(2))


def _probit_slopes(eta: Array) -> Array:
    first = stepped(_mills, lambda x: -_mills(x) * (x + _mills(x)), eta)
    second = -first * (eta + first)
    return np.array([first, second, -second * (eta + first) - first * (1 + second)])


def _hazard(eta: Array) -> Array:
    return np.exp(np.clip(eta, -_WIDEST, _WIDEST))


def _cloglog_slopes(eta: Array) -> Array:
    hazard = _hazard(eta)
    first = -hazard * np.exp(-hazard) / np.expm1(-hazard)
    rest = 1 - hazard - first
    second = first * rest
    return np.array([first, second, second * rest - first * (hazard + second)])


PROBIT = _symmetric(ndtr, lambda x: stepped(log_ndtr, _mills, x), _probit_slopes, ndtri)
LINKS = {
    "logit": _symmetric(expit, log_expit, _logit_slopes, logit),
    "probit": PROBIT,
    "cloglog": Link(
        lambda x: -np.expm1(-_hazard(x)),
        lambda x: np.log(-np.expm1(-_hazard(x))),
        lambda x: -_hazard(x),
        _cloglog_slopes,
        lambda x: np.array([-_hazard(x)] * 3),
        lambda p: np.log(-np.log1p(-p)),
    ),
}


def checked_link(link: str) -> str:
    return _checks.one_of("link", link, LINKS)

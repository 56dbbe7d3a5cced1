"""A Gaussian for the response's scale, where Laplace's plainly contradicts the data.

Zeros bound η from above only. If little else bounds it, the curvature at the mode is slight, and
N(x̂, P⁻¹) puts mass where the likelihood is nil: E exp η is astronomic in a year with no catch.

There λ = exp η is about Gamma(a, b), for which Laplace gives η̂ = log(a/b) and v = 1/a. The normal η
that has λ's mean and variance is

    N(η̂ − v′/2, v′)        v′ = log(1 + v)

So the rows concerned get v/v′ times their weight, and a pull that moves them by v′/2. No normal
suits both scales: for η itself, which has a long lower tail, this one is far too narrow.
"""

import numpy as np

from femspde._types import Array
from femspde.inference._laplace.density import JointDensity, guarded
from femspde.inference._laplace.laplace import Laplace

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()
_WIDE = 5.0  # a variance of η, on a log or logit scale, up to which Laplace's Gaussian serves
_CONTRADICTED = 3.0  # how many times the quadratic's loss of E ℓ a row's true loss must be
_NOTICED = 1.0  # the least loss of E ℓ, in all such rows together
_PLAUSIBLE = 2.0  # the most that the data let a row lose, as a root mean square
_REFUTED = 4.0  # the loss of ℓ at which a row's own datum rules out its E exp η
_STIFFER = 3.0  # the factor on the weight of a row that still loses more
_MOST_ROUNDS = 20


class _StiffDensity(JointDensity):
    """The same density, but that of some `rows` is a quadratic with the given `slopes` and
    `weights` at `eta`. All are (n_rows,). Only its derivatives are defined."""

    def __init__(
        self, plain: JointDensity, rows: Array, eta: Array, slopes: Array, weights: Array
    ) -> None:
        vars(self).update(vars(plain))
        self._rows = rows
        self._eta = eta
        self._slopes = slopes
        self._weights = weights

    def derivatives(self, eta: Array) -> list[Array]:
        own = [self._slopes - self._weights * (eta - self._eta), -self._weights, 0.0]
        pairs = zip(own, super().derivatives(eta), strict=True)
        return [np.where(self._rows, stiff, plain) for stiff, plain in pairs]


class OneSided(Laplace):
    """x | y, θ ≈ N(mode, P⁻¹), with greater `weights` (n_rows,) in the `rows` that contradict the
    `plain` approximation. The likelihood stays that one's."""

    def __init__(self, plain: Laplace, rows: Array, weights: Array) -> None:
        self.assembly = plain.assembly
        self.predictor = plain.predictor
        self.params = plain.params
        self.method = plain.method
        self.design = plain.design
        self.rows = rows
        with guarded():
            first, _, third = plain.density.derivatives(plain.eta)
            self.unconstrained, self.factor = plain.density.factorise(weights)
            pulls = np.where(rows, np.sign(third) * weights * self.row_variances / 2, 0)
            self.mode = plain.mode + self.factor.solve(self.design.T @ pulls)
        self.density = _StiffDensity(plain.density, rows, plain.eta, first + pulls, weights)
        self.eta = self.density.eta(self.mode)


def _losses(laplace: Laplace, rows: Array) -> tuple[Array, Array, Array]:
    """The mean and the root mean square of ℓ(E η) − ℓ(η) in these rows, and zero in the others;
    and whether the datum refutes the expected response. A likelihood that falls more slowly than
    exp η rises, as Tweedie's does, can do that and still lose little on average."""
    moments = np.zeros((3, len(rows)))
    for likelihood, y, part, params in laplace.density.responses.values():
        if not len(own := np.flatnonzero(rows[part])):
            continue
        params = {name: v[own] if np.ndim(v) else v for name, v in params.items()}
        eta = laplace.eta[part][own]
        sds = np.sqrt(laplace.row_variances[part][own])
        with np.errstate(all="ignore"):
            at_mean = likelihood.log_kernel(y[own], eta, params)
            losses = at_mean - likelihood.log_kernel(y[own], eta + NODES[:, None] * sds, params)
            moments[:2, part.start + own] = NODE_WEIGHTS @ losses, NODE_WEIGHTS @ losses**2
            if likelihood.has_log_link:
                at_expected = likelihood.log_kernel(y[own], eta + sds**2 / 2, params)
                moments[2, part.start + own] = at_mean - at_expected
    moments[np.isnan(moments)] = np.inf
    return moments[0], np.sqrt(moments[1]), moments[2] > _REFUTED


def _contradicted(laplace: Laplace, weights: Array) -> Array:
    """The rows whose log density is far lower, on average, than its quadratic says."""
    rows = (weights >= 0) & (weights < 1 / _WIDE)  # a row's own weight bounds its variance
    for response in laplace.density.responses.values():
        if response.likelihood.on_response_scale or response.likelihood.quadratic:
            rows[response.rows] = False
    if not rows.any():
        return rows
    rows &= laplace.row_variances > _WIDE
    losses, _, refuted = _losses(laplace, rows)
    rows &= losses > _CONTRADICTED * weights * laplace.row_variances / 2
    return refuted | rows & (np.minimum(losses[rows], _NOTICED).sum() >= _NOTICED)


def for_response(laplace: Laplace) -> Laplace:
    """This approximation itself, unless some rows contradict it."""
    if laplace.assembly.quadratic:
        return laplace
    _, second, _ = laplace.density.derivatives(laplace.eta)
    weights = -second
    if not (rows := _contradicted(laplace, weights)).any():
        return laplace
    variances = laplace.row_variances[rows]
    weights[rows] *= variances / np.log1p(variances)
    for _ in range(_MOST_ROUNDS):
        mended = OneSided(laplace, rows, weights)
        # Where the mode lies far below the zeros' bound, they have next to no weight to multiply.
        _, losses, refuted = _losses(mended, rows)
        if not (loose := refuted | (losses > _PLAUSIBLE)).any():
            break
        weights = weights.copy()
        least = 1 / (loose.sum() * mended.row_variances[loose])
        weights[loose] = np.maximum(_STIFFER * weights[loose], least)
    return mended

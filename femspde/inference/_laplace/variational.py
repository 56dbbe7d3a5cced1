"""A better Gaussian for predictions, where Laplace's plainly contradicts the data.

Zeros bound η from above only. If little else bounds it, the curvature at the mode is slight, and
N(x̂, P⁻¹) puts mass where the likelihood is nil: E exp η is astronomic in a year with no catch. Such
rows get the smoothed log density E ℓ(η + √v Z) in place of ℓ, with v their own posterior variance.
At the fixed point this is the Gaussian that is nearest to the posterior in Kullback–Leibler
divergence (Opper and Archambeau 2009, "The variational Gaussian approximation revisited").
"""

from functools import cached_property

import numpy as np

from femspde._errors import ConvergenceWarning, NumericalError, warn
from femspde._types import Array
from femspde.inference._laplace.density import JointDensity, ResponseRows, guarded
from femspde.inference._laplace.laplace import Laplace
from femspde.inference._laplace.newton import find_mode

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()
_WIDE = 6.0  # a variance of η, on a log or logit scale, up to which Laplace's Gaussian serves
_CONTRADICTED = 6.0  # how many times the quadratic's loss of E ℓ the true loss must be
_FIRST_SD = 2.0
_MOST_GROWTH = 1.4  # of an sd, in one round
_MOST_ROUNDS = 60
_SETTLED = 1e-3  # relative change of the sds


class _SmoothedDensity(JointDensity):
    """The same density, with each row's ℓ averaged over a normal of its own sd, (n_rows,)."""

    def __init__(self, plain: JointDensity, sds: Array) -> None:
        vars(self).update(vars(plain))
        self._smoothed: list[tuple[ResponseRows, Array]] = []
        for response in plain.responses.values():
            if len(own := np.flatnonzero(sds[response.rows])):
                params = {k: v[own] if np.ndim(v) else v for k, v in response.params.items()}
                part = response._replace(y=response.y[own], params=params)
                self._smoothed.append((part, response.rows.start + own))
        self._sds = sds

    def _nodes(self, eta: Array, rows: Array) -> Array:
        return eta[rows] + NODES[:, None] * self._sds[rows]

    def losses(self, eta: Array) -> Array:
        """ℓ less its average, in each row."""
        losses = np.zeros(len(eta))
        for (likelihood, y, _, params), rows in self._smoothed:
            average = NODE_WEIGHTS @ likelihood.log_kernel(y, self._nodes(eta, rows), params)
            losses[rows] = likelihood.log_kernel(y, eta[rows], params) - average
        return losses

    def log_kernel(self, eta: Array) -> float:
        return super().log_kernel(eta) - float(self.losses(eta).sum())

    def derivatives(self, eta: Array) -> list[Array]:
        found = [np.array(values) for values in super().derivatives(eta)]
        for (likelihood, y, _, params), rows in self._smoothed:
            at_nodes = likelihood.derivatives(y, self._nodes(eta, rows), params)
            for values, of_order in zip(found, at_nodes, strict=True):
                values[rows] = NODE_WEIGHTS @ of_order
        return found


class Variational(Laplace):
    """x | y, θ ≈ N(mode, P⁻¹) for the density smoothed with `sds` (n_rows,). It has no likelihood
    of its own: that stays the `plain` approximation's."""

    def __init__(self, plain: Laplace, sds: Array, start: Array) -> None:
        self.assembly = plain.assembly
        self.predictor = plain.predictor
        self.params = plain.params
        self.method = plain.method
        self.design = plain.design
        self.sds = sds
        self.density = _SmoothedDensity(plain.density, sds)
        with guarded():
            self.mode, (self.unconstrained, self.factor) = find_mode(self.density, start)
            self.eta = self.density.eta(self.mode)

    @cached_property
    def tilt(self) -> Array:
        """A smoothed row is at its mean already."""
        _, _, third = self.density.derivatives(self.eta)
        return np.where(self.sds > 0, 0.0, self.row_variances * third / 2)


def _contradicted(laplace: Laplace) -> Array:
    """The rows whose log density is far lower, on average, than its quadratic says."""
    _, second, _ = laplace.density.derivatives(laplace.eta)
    wide = -second < 1 / _WIDE  # a row's own weight bounds its variance
    for response in laplace.density.responses.values():
        if response.likelihood.on_response_scale or response.likelihood.quadratic:
            wide[response.rows] = False
    if not wide.any():
        return wide
    wide &= (laplace.row_variances > _WIDE) & (second < 0)
    sds = np.sqrt(np.where(wide, laplace.row_variances, 0))
    with np.errstate(all="ignore"):
        losses = _SmoothedDensity(laplace.density, sds).losses(laplace.eta)
    return wide & ~(losses < _CONTRADICTED * -second * sds**2 / 2)


def _start(last: Laplace, density: JointDensity) -> Array:
    """An x at which the rows pull as hard as they did, since Newton's method descends an
    exponential by only one unit a step."""
    before, _, _ = last.density.derivatives(last.eta)
    after, _, _ = density.derivatives(last.eta)
    grown = (before * after > 0) & (np.abs(after) > np.abs(before))
    pulls = np.zeros(len(before))
    pulls[grown] = before[grown] * np.log(after[grown] / before[grown])
    return last.mode + last.factor.solve(last.design.T @ pulls)


def for_prediction(laplace: Laplace) -> Laplace:
    """This approximation itself, unless some rows contradict it."""
    if laplace.assembly.quadratic or not (rows := _contradicted(laplace)).any():
        return laplace
    last = laplace
    sds = np.where(rows, _FIRST_SD, 0.0)
    try:
        for _ in range(_MOST_ROUNDS):
            with guarded():
                start = _start(last, _SmoothedDensity(laplace.density, sds))
            last = Variational(laplace, sds, start)
            growth = np.sqrt(last.row_variances[rows]) / sds[rows]
            if np.abs(growth - 1).max() < _SETTLED:
                return last
            sds = sds.copy()
            sds[rows] *= np.minimum(np.sqrt(growth), _MOST_GROWTH)  # a full step would overshoot
    except NumericalError:
        pass
    warn(
        f"The data bound the linear predictor on one side only in {rows.sum():,} row(s), as zeros "
        "do, and its Gaussian approximation fails there: means on the response's scale are far too "
        "large. Give tighter priors.",
        ConvergenceWarning,
    )
    return laplace

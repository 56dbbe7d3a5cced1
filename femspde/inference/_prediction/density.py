"""The predictive density ∫ p(y | η) N(η; mean, variance) dη, row by row.

Where the integrand is close to a normal, it is Gauss–Hermite quadrature about its mode (Liu and
Pierce 1994, "A note on Gauss–Hermite quadrature"). With heavy tails it has a second peak, at the η
that suits y, and under a wide normal a count of zero cuts it off like a cliff. There it is summed
over panels that are laid out from both peaks, and halved until they agree with their halves.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from femspde._types import Array, Params
from femspde.inference._families import Likelihood
from femspde.inference._laplace import NODE_WEIGHTS, NODES
from femspde.linalg import batches

_NEWTON_STEPS = 60
_NEWTON_TOLERANCE = 1e-8  # on the squared step, in sds
_LONGEST_STEP = 2.0  # in η, on a log or logit scale
_NARROW = 1.5  # an sd on such a scale, up to which a log-concave family leaves a near normal
_REACH = 40.0  # sds, beyond which a normal density is zero
_BISECTIONS = 45
_ABOUT_MEAN = np.array([-9.0, -5.0, -2.0, 0.0, 2.0, 5.0, 9.0])  # ends of panels, in sds
_ABOUT_PEAK = np.linspace(0, 1, 6)  # on a log scale, from a peak's own width to the normal's
_POINTS, _POINT_WEIGHTS = np.polynomial.legendre.leggauss(6)
_TOLERANCE = 1e-5  # of one panel, relative to the whole integral
_MOST_HALVINGS = 12
_VALUES_PER_ROW = 2000  # about as many are held at once


@dataclass
class Integrand:
    """`y`, `mean`, `variance` and the columns among the `params` are (n_rows,)."""

    likelihood: Likelihood
    y: Array
    mean: Array
    variance: Array
    params: Params

    def at(self, rows: Array | slice) -> "Integrand":
        params = {k: v[rows] if np.ndim(v) else v for k, v in self.params.items()}
        return Integrand(
            self.likelihood, self.y[rows], self.mean[rows], self.variance[rows], params
        )

    def log_values(self, eta: Array) -> Array:
        """For η (nodes, n_rows). Where a family's formula overflows, its density is nil."""
        values = self.likelihood.log_density(self.y, eta, self.params)
        normal = (eta - self.mean) ** 2 / self.variance + np.log(2 * np.pi * self.variance)
        return np.where(np.isfinite(values), values - normal / 2, -np.inf)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """ℓ′ and −ℓ″, which may not be finite."""
        first, second, _ = self.likelihood.family.derivatives(self.y, eta, self.params)
        return np.broadcast_to(first, eta.shape), -np.broadcast_to(second, eta.shape)


def log_integral(integrand: Integrand) -> Array:
    likelihood = integrand.likelihood
    with np.errstate(all="ignore"):
        if likelihood.quadratic:
            return _about_mode(integrand)
        easy = likelihood.log_concave & (integrand.variance < _NARROW**2)
        found = np.empty(len(easy))
        if easy.any():
            found[easy] = _about_mode(integrand.at(easy))
        hard = np.flatnonzero(~easy)
        for batch in batches(len(hard), _VALUES_PER_ROW):
            found[hard[batch]] = _by_panels(integrand.at(hard[batch]))
        return found


def _mode(integrand: Integrand) -> tuple[Array, Array]:
    """The integrand's mode that is nearest to the mean, and the curvature there."""
    likelihood = integrand.likelihood
    variance = integrand.variance
    longest = np.sqrt(variance) if likelihood.on_response_scale else _LONGEST_STEP
    centre = integrand.mean.copy()
    for _ in range(_NEWTON_STEPS):
        first, weight = integrand.slopes(centre)
        precision = np.fmax(weight, 0) + 1 / variance
        step = np.nan_to_num((first - (centre - integrand.mean) / variance) / precision)
        if not likelihood.quadratic:
            step = np.clip(step, -longest, longest)
        centre += step
        if not np.any(step**2 * precision > _NEWTON_TOLERANCE):
            break
    return centre, precision


def _about_mode(integrand: Integrand) -> Array:
    centre, precision = _mode(integrand)
    nodes = NODES[:, None]
    terms = integrand.log_values(centre + nodes / np.sqrt(precision)) + nodes**2 / 2
    return logsumexp(terms, b=NODE_WEIGHTS[:, None], axis=0) + np.log(2 * np.pi / precision) / 2


def _peak(integrand: Integrand) -> tuple[Array, Array]:
    """The η within the normal's reach at which y is likeliest, and the curvature there."""
    centre = integrand.mean
    step = _REACH * np.sqrt(integrand.variance)
    for _ in range(_BISECTIONS):
        step = step / 2
        first, weight = integrand.slopes(centre)
        centre = centre + step * np.sign(np.where(np.isnan(first), integrand.mean - centre, first))
    return centre, np.nan_to_num(np.abs(weight), posinf=0) + 1 / integrand.variance


def _panel_ends(integrand: Integrand) -> Array:
    """(ends, n_rows), in order."""
    sd = np.sqrt(integrand.variance)
    ends = [integrand.mean + _ABOUT_MEAN[:, None] * sd]
    for centre, precision in (_mode(integrand), _peak(integrand)):
        width = np.minimum(precision**-0.5, sd)
        offsets = width * (_ABOUT_MEAN[-1] * sd / width) ** _ABOUT_PEAK[:, None]
        ends += [centre - offsets, centre + offsets]
    return np.sort(np.vstack(ends), axis=0)


def _by_panels(integrand: Integrand) -> Array:
    def log_panels(rows: Array, lower: Array, upper: Array) -> Array:
        half = (upper - lower) / 2
        values = integrand.at(rows).log_values(lower + half * (1 + _POINTS[:, None]))
        return logsumexp(values, b=_POINT_WEIGHTS[:, None], axis=0) + np.log(half)

    ends = _panel_ends(integrand)
    count = ends.shape[1]
    rows = np.tile(np.arange(count), len(ends) - 1)
    lower = ends[:-1].ravel()
    upper = ends[1:].ravel()
    panels = log_panels(rows, lower, upper)
    rough = logsumexp(panels.reshape(-1, count), axis=0)
    totals = np.full(count, -np.inf)
    doubtful = panels > rough[rows] + np.log(_TOLERANCE)
    for _ in range(_MOST_HALVINGS):
        np.logaddexp.at(totals, rows[~doubtful], panels[~doubtful])
        rows, lower, upper, whole = (a[doubtful] for a in (rows, lower, upper, panels))
        if not len(rows):
            return totals
        middle = (lower + upper) / 2
        rows = np.tile(rows, 2)
        lower, upper = np.append(lower, middle), np.append(middle, upper)
        panels = log_panels(rows, lower, upper)
        halves = np.exp(panels - rough[rows]).reshape(2, -1).sum(axis=0)
        errors = np.abs(halves - np.exp(whole - rough[rows[: len(whole)]]))
        doubtful = np.tile(errors > _TOLERANCE, 2)
    np.logaddexp.at(totals, rows, panels)
    return totals

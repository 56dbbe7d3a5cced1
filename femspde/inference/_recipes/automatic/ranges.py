"""A layered field's parameters by REML under the exact Matérn covariance, with no mesh.

Any affordable mesh of a volume distorts the variogram by a tenth or so, which would bias the ranges
by more than their standard errors. Here each row is conditioned on its 30 nearest earlier ones, as
in the pilot, and that likelihood is climbed by Fisher scoring.

A term has the covariance C, with its own row last, P = C⁻¹ and u = Peₙ / √Pₙₙ. Its innovation is
z = uᵀv, and its log-likelihood ½ log Pₙₙ − ½z². For a = (∂C)u,

    ∂ log Pₙₙ = −uᵀa        ∂z = ½(uᵀa)z − aᵀPv        information = aᵀPa′ − ½(uᵀa)(uᵀa′).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, kve

from femspde._types import Array, Params
from femspde.fields import whitening
from femspde.inference._fitting import Convergence
from femspde.inference._recipes.automatic.frame import Frame
from femspde.inference._recipes.automatic.pilot import conditioning_sets, pilot, shuffled
from femspde.linalg import in_threads
from femspde.mesh._volume import extents

_NEIGHBOURS = 30
_TERMS = 5000
_TERMS_FOR_NU = 1000
_CHUNK = 250  # terms
_ASPECTS = (0.25, 1.0, 4.0, 16.0)  # that the pilot tries, in units of the stations' own
_TABLE = np.linspace(np.log(1e-9), np.log(60), 2**16)  # log(κ · distance)
_RANGE_LIMITS = (1e-4, 100.0)  # of the stations' extent in that direction
_SIGMA_LIMITS = (1e-3, 1e3)  # of the values' sd
_NOISE_LIMITS = (1e-3, 1e3)  # of sigma
_MOST_STRETCH = 2.5
_LEAST_START_NOISE = 0.1  # of sigma; from less it could hardly grow
_STEP = 1e-4
_WIDE_STEP = 0.06  # for the curvature, which the table's kinks spoil over short ones
_LONGEST_STEP = 1.0
_RIDGE = 1e-3  # added to the information, which a flat direction would leave singular
_FLATTEST = 1e-8  # curvature
_TOLERANCE = 0.005  # in log-likelihood
_ITERATIONS = 40
_HALVINGS = 6
_ROUNDS = 3
_SAME_SHAPE = 1.5  # a ratio of ranges may change by this before the neighbours are found again
_EVIDENCE = 3.0  # gain in log-likelihood over white noise that shows a field
_USUAL_BONUS = 0.5  # in log-likelihood, so that data which say nothing get the first ν

# The position holds the logs of both ranges, of sigma and of noise / sigma; then any anisotropy.
_NAMES = ("range", "vertical_range", "sigma", "noise", "stretch", "shear")
_SIGMA, _NOISE = 2, 3


class Found(NamedTuple):
    """The `params` by the field's names, and "noise". `curvature` is that of the log-likelihood in
    their order, on the log scale for those that are positive. They are `clear` if white noise would
    be an unlikely explanation. Those `at_limits` have no interval."""

    params: dict[str, float]
    nu: float
    curvature: Array
    clear: bool
    convergence: Convergence
    at_limits: tuple[str, ...]


class _Point(NamedTuple):
    """The log-likelihood at a position, with its slope and its expected curvature."""

    position: Array
    value: float
    gradient: Array
    information: Array


@cache
def _correlations(nu: float) -> Array:
    """At the table's distances, with far more digits than the least noise needs."""
    scaled = np.exp(_TABLE)
    values = np.exp((1 - nu) * np.log(2) - gammaln(nu) + nu * _TABLE - scaled) * kve(nu, scaled)
    return np.minimum(values, 1)


def _params(position: Array) -> dict[str, float]:
    values = np.r_[np.exp(position[: _NOISE + 1]), position[_NOISE + 1 :]]
    values[_NOISE] *= values[_SIGMA]
    return dict(zip(_NAMES, values.tolist(), strict=False))


def _metric(position: Array, dim: int) -> Array:
    """The entries xx, (yy,) zz and xy of M, for which ΔᵀMΔ is the squared distance in ranges."""
    params: Params = _params(position)
    root = whitening(params, dim) / params["range"]
    metric = root @ root
    return np.append(np.diag(metric), 2 * metric[0, 1])


class _Likelihood:
    """Of `columns` (n, 1 + covariates), the values first, at `points` (n, dim). Neighbours are the
    nearest at the `position`."""

    def __init__(self, points: Array, columns: Array, position: Array, terms: int) -> None:
        self._dim = points.shape[1]
        even = points @ whitening(_params(position), self._dim)
        groups, self._present = conditioning_sets(even, terms, _NEIGHBOURS)
        self._points = points[groups]
        self._columns = columns[groups]
        size = _NEIGHBOURS + 1
        self._pairs = np.tril_indices(size, -1)
        self._pair_of = np.full((size, size), len(self._pairs[0]))  # the diagonal comes last
        self._pair_of[self._pairs] = self._pair_of[self._pairs[::-1]] = range(len(self._pairs[0]))
        self.evaluations = self.steps = 0

    def _square(self, of_pairs: Array, diagonal: float) -> Array:
        return np.pad(of_pairs, [(0, 0), (0, 1)], constant_values=diagonal)[:, self._pair_of]

    def _terms(self, position: Array, nu: float, rows: slice) -> tuple[Array, ...]:
        """log Pₙₙ, z, uᵀa and ∂z for each, and their information; all for a sigma of 1."""
        first, second = self._pairs
        offsets = self._points[rows][:, first] - self._points[rows][:, second]
        products = np.concatenate([offsets**2, offsets[..., :1] * offsets[..., 1:2]], axis=2)
        squares = np.maximum(products @ _metric(position, self._dim), 1e-300)
        step = _TABLE[1] - _TABLE[0]
        at = np.clip((np.log(8 * nu * squares) / 2 - _TABLE[0]) / step, 0, len(_TABLE) - 2)
        # A place that holds no row is independent of all others.
        at[~(self._present[rows][:, first] & self._present[rows][:, second])] = len(_TABLE) - 2
        below = at.astype(np.intp)
        table = _correlations(nu)
        rises = table[below + 1] - table[below]
        noise = np.exp(2 * position[_NOISE])
        inverse = np.linalg.inv(self._square(table[below] + (at - below) * rises, 1 + noise))
        last = inverse[:, -1, -1]
        u = inverse[:, :, -1:] / np.sqrt(last)[:, None, None]

        by_square = np.where(at > 0, rises / (2 * step * squares), 0)
        a = np.zeros((*u.shape[:2], len(position)))
        for k, shift in enumerate(_STEP * np.eye(len(position))):
            if k not in (_SIGMA, _NOISE):
                change = _metric(position + shift, self._dim) - _metric(position - shift, self._dim)
                slopes = by_square * (products @ change) / (2 * _STEP)
                a[:, :, k : k + 1] = self._square(slopes, 0) @ u
        a[:, -1, _SIGMA] = 2 / np.sqrt(last)  # 2Cu
        a[:, :, _NOISE] = 2 * noise * u[:, :, 0]
        columns = self._columns[rows]
        z = u.swapaxes(1, 2) @ columns
        ua = a.swapaxes(1, 2) @ u
        pa = (inverse @ a).swapaxes(1, 2)
        information = pa @ a - ua * ua.swapaxes(1, 2) / 2
        return np.log(last), z[:, 0], ua[:, :, 0], ua * z / 2 - pa @ columns, information

    def __call__(self, position: Array, nu: float) -> _Point:
        self.evaluations += 1
        chunks = [slice(k, k + _CHUNK) for k in range(0, len(self._points), _CHUNK)]
        parts = in_threads(lambda rows: self._terms(position, nu, rows), chunks)
        logs, z, ua, dz, information = map(np.concatenate, zip(*parts, strict=True))
        sigma = np.exp(position[_SIGMA])
        z, dz = z / sigma, dz / sigma
        design = z[:, 1:]
        gram = design.T @ design
        solved = np.linalg.solve(gram, design.T)
        contrast = np.r_[1, -solved @ z[:, 0]]
        residuals = z @ contrast
        value = logs.sum() - 2 * len(z) * position[_SIGMA] - residuals @ residuals
        gradient = -ua.sum(axis=0) / 2 - residuals @ (dz @ contrast)
        gradient -= np.einsum("ct,tkc->k", solved, dz[:, :, 1:])
        value -= np.linalg.slogdet(gram)[1]
        return _Point(position, float(value) / 2, gradient, information.sum(axis=0))

    @property
    def white(self) -> float:
        """The best value with no field."""
        values, design = np.split(self._columns[:, -1], [1], axis=1)
        freedom = len(values) - design.shape[1]
        variance = np.sum((values - design @ np.linalg.lstsq(design, values)[0]) ** 2) / freedom
        return -(freedom * (np.log(variance) + 1) + np.linalg.slogdet(design.T @ design)[1]) / 2


def _climb(
    likelihood: _Likelihood, position: Array, nu: float, limits: Array
) -> tuple[_Point, bool, float]:
    """The last point, whether it is the top, and the rise that the last step foresaw."""
    here = likelihood(position, nu)
    gain = np.inf
    for _ in range(_ITERATIONS):
        outward = np.where(
            here.gradient > 0, here.position >= limits[1], here.position <= limits[0]
        )
        free = np.flatnonzero(~outward)
        step = np.zeros(len(position))
        ridge = _RIDGE
        while ridge == _RIDGE or np.abs(step).max() > _LONGEST_STEP:
            matrix = here.information[np.ix_(free, free)] + ridge * np.eye(len(free))
            step[free] = np.linalg.solve(matrix, here.gradient[free])
            ridge *= 2
        if (gain := float(step @ here.gradient) / 2) < _TOLERANCE:
            return here, True, gain
        for _ in range(_HALVINGS):
            there = likelihood(np.clip(here.position + step, *limits), nu)
            if there.value > here.value:
                break
            step /= 3
        else:
            return here, True, gain
        here = there
        likelihood.steps += 1
    return here, False, gain


def _curvature(likelihood: _Likelihood, top: _Point, nu: float) -> Array:
    """The observed one, for log noise itself. Along a flat ridge it may have the wrong sign, and
    its size serves; the expected one, which takes the mean as known, is far too great there."""
    shifts = _WIDE_STEP * np.eye(len(top.position))
    below, above = (
        np.array([likelihood(top.position + sign * shift, nu).gradient for shift in shifts])
        for sign in (-1, 1)
    )
    observed = (below - above) / (2 * _WIDE_STEP)
    sizes, axes = np.linalg.eigh((observed + observed.T) / 2)
    curvature = axes * np.maximum(np.abs(sizes), _FLATTEST) @ axes.T
    by_plain = np.eye(len(curvature))
    by_plain[_NOISE, _SIGMA] = -1
    return by_plain.T @ curvature @ by_plain


def _starts(points: Array, residuals: Array, nu: float) -> list[Array]:
    """From the pilot, at each of a few aspects that is about as likely as the best."""
    trials = []
    for aspect in _ASPECTS:
        frame = Frame(points * [*[1] * (points.shape[1] - 1), aspect], lonlat=False)
        found = pilot(frame, frame.site_of, None, residuals, nu, terms=_CHUNK)
        range_, sigma, noise = found.scales
        ranges = range_ * frame.unit / np.array([1, aspect])
        position = np.log([*ranges, sigma, max(noise / sigma, _LEAST_START_NOISE)])
        trials.append((found.evidence, position))
    trials.sort(key=lambda trial: -trial[0])
    return [position for evidence, position in trials if evidence >= trials[0][0] - _EVIDENCE]


def estimate_ranges(
    stations: Array, residuals: Array, covariates: Array, nus: tuple[float, ...], anisotropy: bool
) -> Found:
    """For flat `stations` (n, dim) and what some `covariates` (n, p) leave, at the likeliest ν."""
    width, height = extents(stations)
    frame = Frame(stations / [*[width] * (stations.shape[1] - 1), height], lonlat=False)
    points = frame.sites[frame.site_of] * frame.unit
    spread = float(np.std(residuals))
    order = shuffled(frame.site_of, residuals)  # so the sign of a depth changes nothing
    basis, singular, _ = np.linalg.svd(covariates[order], full_matrices=False)
    columns = np.c_[residuals[order] / spread, basis[:, singular > 1e-10 * singular.max(initial=0)]]

    limits = np.log([_RANGE_LIMITS, _RANGE_LIMITS, _SIGMA_LIMITS, _NOISE_LIMITS])
    limits = np.vstack([limits, *[(-_MOST_STRETCH, _MOST_STRETCH)] * 2 * anisotropy]).T
    starts = [
        np.clip(np.r_[start, [0, 0] * anisotropy], *limits)
        for start in _starts(points, residuals / spread, nus[0])
    ]
    position, nu = starts[0], nus[0]
    steps = evaluations = 0
    # Sparse holes may give the likelihood two peaks. Fewer terms come close to each for less.
    if len(starts) * len(nus) > 1 or len(order) > 2 * _TERMS_FOR_NU:
        few = _Likelihood(points[order], columns, np.mean(starts, axis=0), _TERMS_FOR_NU)
        peak = max((_climb(few, start, nu, limits)[0] for start in starts), key=lambda p: p.value)
        tops = {nu: peak} | {own: _climb(few, starts[0], own, limits)[0] for own in nus[1:]}
        nu = max(tops, key=lambda own: tops[own].value + _USUAL_BONUS * (own == nus[0]))
        position = tops[nu].position
        position[_NOISE] = max(position[_NOISE], np.log(_LEAST_START_NOISE / 3))
        steps, evaluations = few.steps, few.evaluations
    for _ in range(_ROUNDS):
        likelihood = _Likelihood(points[order], columns, position, _TERMS)
        top, converged, gain = _climb(likelihood, position, nu, limits)
        steps, evaluations = steps + likelihood.steps, evaluations + likelihood.evaluations
        change, position = top.position - position, top.position
        if np.abs([change[0] - change[1], *change[_NOISE + 1 :]]).max() < np.log(_SAME_SHAPE):
            break
    units = np.r_[width, height, spread, spread, 1, 1]
    params = {
        k: float(v * unit) for (k, v), unit in zip(_params(position).items(), units, strict=False)
    }
    clear = top.value - likelihood.white > _EVIDENCE
    ended = tuple(np.array(list(params))[(position == limits).any(axis=0)].tolist())
    ending = "converged" if converged else "stopped at the limit of iterations"
    message = f"{ending}, on Vecchia's likelihood with no mesh"
    convergence = Convergence(converged, steps, evaluations, gain, message)
    return Found(params, nu, _curvature(likelihood, top, nu), clear, convergence, ended)

"""A first estimate of the range, the sd and the noise, which needs no mesh.

A mesh can show no range shorter than its edges, so a search on one never finds such a range. Here
up to 2,000 rows are each conditioned on their nearest earlier ones, under the exact Matérn
covariance (Vecchia 1988, "Estimation and model identification for continuous spatial processes").
That likelihood is cheap enough to try every range and every share of noise.
"""

from typing import NamedTuple

import numpy as np

from femspde._types import Array
from femspde.fields import variogram
from femspde.inference._recipes.automatic.frame import Frame
from femspde.linalg import in_threads

_MOST_ROWS = 20_000
_TERMS = (500, 2000)
_TERMS_PER_ROW = 0.1
_NUS = (0.5, 1.0, 1.5, 2.0, 2.5)
_TERMS_FOR_NU = 3000
_USUAL_BONUS = 0.5  # in log-likelihood, so that data which say nothing get the default
_NEIGHBOURS = 10
_RANGE_STEP = 2.0
_CLOSER_STEPS = np.arange(3, -4, -1) / 4
_LONGEST_RANGE = 4.0  # diameters
_SHORT_GAPS = 0.1  # the share of nearest neighbours that are closer than the shortest range
_NOISE_RATIOS = 2.0 ** np.arange(-24, 8)  # of the variances
_ANOTHER_TIME = 1e4  # diameters, which rows at different times count as apart
_EVIDENCE = 2.0  # gain in log-likelihood over white noise that shows a field
_FAINT_EVIDENCE = 0.1  # that an exact fit would still follow, where the pilot has seen every row
_USUAL_RANGE = 0.3  # diameters, where it finds none


class Scales(NamedTuple):
    """A Matérn field and its noise. The range is in the frame's unit."""

    range: float
    sigma: float
    noise: float


class Pilot(NamedTuple):
    """Scales that are `usable` were found, not assumed. They are `clear` if white noise would be
    an unlikely explanation. `evidence` is the log-likelihood's gain over it."""

    scales: Scales
    usable: bool
    evidence: float = 0.0

    @property
    def clear(self) -> bool:
        return self.evidence >= _EVIDENCE


def pilot(
    frame: Frame,
    site_of: Array,
    times: Array | None,
    residuals: Array,
    nu: float,
    *,
    closely: bool = False,
    terms: int | None = None,
) -> Pilot:
    """The likeliest scales of each row's residual. `times` numbers the rows' times. To compare
    values of ν, their evidence must be found `closely`."""
    usual = int(np.clip(len(residuals) * _TERMS_PER_ROW, *_TERMS))
    terms = terms or (_TERMS_FOR_NU if closely else usual)
    nothing = Pilot(Scales(_USUAL_RANGE * frame.diameter, 1.0, 1.0), usable=False)
    times = np.zeros(len(residuals)) if times is None else times
    order = shuffled(residuals, site_of, times)
    points = np.column_stack([frame.sites[site_of], times * _ANOTHER_TIME])[order]
    groups, present = conditioning_sets(points, terms, _NEIGHBOURS)
    offsets = points[groups][:, :, None] - points[groups][:, None]
    distances = np.sqrt(np.einsum("tija,tija->tij", offsets, offsets))
    # A place that holds no row is independent of all others.
    distances[~(present[:, :, None] & present[:, None])] = np.inf
    values = residuals[order][groups]

    gaps = distances[:, -1, :-1]
    nearest = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    shortest = np.quantile(nearest, _SHORT_GAPS, method="lower")
    if not shortest <= frame.diameter or not np.ptp(values[:, -1]):
        return nothing
    longest = _LONGEST_RANGE * frame.diameter
    count = int(np.log(longest / shortest) / np.log(_RANGE_STEP)) + 1
    ranges = longest / _RANGE_STEP ** np.arange(count)
    likelihoods, variances = _profiles(distances, values, ranges, nu)
    white = -len(values) / 2 * np.log(np.var(values[:, -1]))
    evidence = likelihoods.max() - white
    if evidence < (_FAINT_EVIDENCE if len(residuals) <= terms else _EVIDENCE):
        return nothing
    if closely:
        ranges = ranges[likelihoods.max(axis=1).argmax()] * _RANGE_STEP**_CLOSER_STEPS
        likelihoods, variances = _profiles(distances, values, ranges, nu)
    k = likelihoods.max(axis=1).argmax()
    best, scales = _between_lattice_points(ranges, likelihoods, variances, int(k))
    return Pilot(scales, usable=True, evidence=best - white)


def likeliest_smoothness(frame: Frame, residuals: Array) -> float:
    """Of a few values of ν. On a mesh, what falls between the nodes would sway the choice."""
    usual = 2 - frame.dim / 2
    found = {nu: pilot(frame, frame.site_of, None, residuals, nu, closely=True) for nu in _NUS}
    return max(found, key=lambda nu: found[nu].evidence + _USUAL_BONUS * (nu == usual))


def _between_lattice_points(
    ranges: Array, likelihoods: Array, variances: Array, k: int
) -> tuple[float, Scales]:
    """The log-likelihood and the scales at the top of parabolas: along the noise, and then along
    the ridge about the k-th range. The tables are (ranges, noise ratios)."""
    ridge = []
    for row in range(max(k - 1, 0), min(k + 2, len(ranges))):
        table = np.log([np.full(len(_NOISE_RATIOS), ranges[row]), variances[row], _NOISE_RATIOS])
        ridge.append(_at_top(np.vstack([likelihoods[row], table])))
    best, *logs = _at_top(np.transpose(ridge))
    range_, variance, ratio = np.exp(logs).tolist()
    return float(best), Scales(range_, variance**0.5, (variance * ratio) ** 0.5)


def _at_top(table: Array) -> Array:
    """Each row, interpolated to where the first is greatest. The columns are equally spaced."""
    best = int(table[0].argmax())
    if not 0 < best < table.shape[1] - 1:
        return table[:, best]
    before, here, after = table[:, best - 1 : best + 2].T
    slope = (after - before) / 2
    bend = after + before - 2 * here
    shift = -slope[0] / bend[0]
    return here + shift * slope + shift**2 * bend / 2


def shuffled(*keys: Array) -> Array:
    """The rows that are used, in a random order that does not depend on the one they came in."""
    return np.random.Generator(np.random.PCG64(0)).permutation(np.lexsort(keys))[:_MOST_ROWS]


def conditioning_sets(points: Array, terms: int, neighbours: int) -> tuple[Array, Array]:
    """For each term its neighbours and last its own row, as (terms, neighbours + 1); and which of
    those places are filled. Early rows have far neighbours, so all scales get their share."""
    rows = np.arange(len(points))
    if len(rows) > terms:
        rows = np.unique(np.linspace(0, 1, terms) ** 2 * (len(points) - 1) // 1).astype(int)
    groups = np.repeat(rows[:, None], neighbours + 1, axis=1)
    for group, row in zip(groups, rows, strict=True):
        offsets = points[:row] - points[row]
        squares = np.einsum("ia,ia->i", offsets, offsets)
        count = min(int(row), neighbours)
        group[:count] = np.argpartition(squares, count - 1)[:count] if count else []
    present = groups != rows[:, None]
    present[:, -1] = True
    return groups, present


def _profiles(distances: Array, values: Array, ranges: Array, nu: float) -> Array:
    """`_profile` at each range, as (2, ranges, noise ratios)."""
    rows, columns = np.tril_indices(_NEIGHBOURS + 1, -1)  # all that `eigh` reads
    apart = distances[:, rows, columns]

    def at(range_: float) -> tuple[Array, Array]:
        correlations = np.ones(distances.shape)
        correlations[:, rows, columns] = 1 - variogram(apart, range_, nu)
        return _profile(correlations, values)

    return np.swapaxes(in_threads(at, ranges), 0, 1)


def _profile(correlations: Array, values: Array) -> tuple[Array, Array]:
    """For each ratio of noise, the log-likelihood at the best mean and variance, and that variance.

    With P the inverse of a term's covariance, its last row has the innovation (Pv)ₙ / √Pₙₙ and the
    conditional variance 1 / Pₙₙ. One eigendecomposition gives P at every ratio.
    """
    spectrum, vectors = np.linalg.eigh(correlations)
    last = vectors[:, -1, :]
    inverse = 1 / (np.maximum(spectrum, 0)[:, :, None] + _NOISE_RATIOS)
    of_values = np.einsum("tik,ti->tk", vectors, values)
    loadings = np.stack([last, of_values, vectors.sum(axis=1)], axis=1) * last[:, None]
    precisions, data, constant = np.swapaxes(loadings @ inverse, 0, 1)
    mean = np.sum(data * constant / precisions, axis=0) / np.sum(constant**2 / precisions, axis=0)
    variance = np.mean((data - mean * constant) ** 2 / precisions, axis=0)
    return (np.log(precisions).sum(axis=0) - len(values) * np.log(variance)) / 2, variance

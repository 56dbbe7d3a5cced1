"""A spectrum cut into nested bands, each of which a small lattice of frequencies resolves.

The bands' windows add up to 1. Averaged over a uniform shift of a band's lattice, a sum over that
lattice is exactly the integral over the band, whatever the integrand.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from femspde._errors import ConvergenceWarning, warn
from femspde._types import Array

Powers = Callable[[Array], Array]  # from frequencies (dim, m) to densities (n_components, m)

ACCURACY = 1e-4  # the share of a semivariance that may lie beyond the last band
_GROWTH = 3.0  # from one band to the next
_MOST_BANDS = 80  # on each side of the spectrum's corner
_FEWEST_PROBED = 11  # bands beyond the corner, in case the power rises again
_COUNTS = {1: 128, 2: 32, 3: 16}  # frequencies on each axis, at the least
_MOST_FREQUENCIES = 2**21  # to which a lattice is refined
_MOST_SLABS = 2000  # that are cut out of all bands together
_UNEVEN = 0.02  # the share by which the power on a lattice may depend on its shift
_GENERIC = np.array([0.755, 0.570, 0.318])  # a shift that shares no symmetry with a spectrum


@dataclass(frozen=True)
class Band:
    """The frequencies frame · η, for η in [−1, 1]ᵈ, weighted by window(η).

    Its lattice has `counts` points on the axes of η. If `round`, the window is 0 for |η| > 1.
    """

    frame: Array
    window: Callable[[Array], Array]
    counts: tuple[int, ...]
    round: bool = True
    gain: float = 1.0

    def lattice(self, shifts: Array) -> tuple[Array, Array, Array]:
        """For shifts (b, dim) in [0, 1), which of the (b, *counts) nodes lie in the band.

        Also the frequencies (dim, m) of those, and their weights in (2π)⁻ᵈ ∫ dξ.
        """
        counts = np.array(self.counts)
        nodes = np.indices(self.counts).reshape(len(counts), 1, -1) + shifts.T[..., None]
        eta = nodes.reshape(len(counts), -1) * (2 / counts[:, None]) - 1
        window = self.window(eta)
        inside = window > 0
        cell = self.gain * abs(np.linalg.det(self.frame)) / np.prod(np.pi * counts)
        xi = self.frame @ eta[:, inside]
        return inside.reshape(-1, *self.counts), xi, cell * window[inside]

    def sums(self, powers: Powers) -> Array:
        """The power (dim + 2, p) on lattices: unshifted, halfway along each axis, and anyhow."""
        dim = len(self.counts)
        shifts = np.vstack([np.zeros(dim), np.eye(dim) / 2, _GENERIC[:dim]])
        inside, xi, weights = self.lattice(shifts)
        which = np.nonzero(inside)[0]
        return np.array([np.bincount(which, weights * row, dim + 2) for row in powers(xi)]).T

    def split(self, axis: int) -> tuple["Band", "Band"]:
        """The slab about the plane η[axis] = 0, on a lattice that is finer across it; the rest."""
        shrink = np.where(np.arange(len(self.counts)) == axis, 1 / _GROWTH, 1)

        def slab(eta: Array) -> Array:
            return self.window(eta * shrink[:, None]) * _low_pass(eta[[axis]])

        def rest(eta: Array) -> Array:
            return self.window(eta) * (1 - _low_pass(eta[[axis]] * _GROWTH))

        return Band(self.frame * shrink, slab, self.counts, round=False), replace(self, window=rest)


class Level(NamedTuple):
    """The `bands` that make up one ring, its `frame`, and its `power` for each component."""

    bands: list[Band]
    frame: Array
    power: Array


def _low_pass(eta: Array) -> Array:
    """1 up to |η| = ½, and smoothly 0 from 1."""
    t = np.clip(2 - 2 * np.sqrt(np.einsum("km,km->m", eta, eta)), 0, 1)
    return t * t * t * (10 + t * (6 * t - 15))


def _ring(frame: Array, growth: Array | None) -> Band:
    """What the ellipsoid `frame` adds to the one from which it grew, if any."""

    def window(eta: Array) -> Array:
        return _low_pass(eta) - (0 if growth is None else _low_pass(growth @ eta))

    return Band(frame, window, (_COUNTS[len(frame)],) * len(frame))


def _growth(frame: Array, powers: Powers) -> Array:
    """The stretch of an ellipsoid, by 1 to 3 along its axes, towards a contour of the spectrum."""
    dim = len(frame)
    count = 3 * _COUNTS[dim] // 2
    eta = (np.indices((count,) * dim).reshape(dim, -1) * 2 + 1 - count) * (_GROWTH / count)
    eta = eta[:, np.linalg.norm(eta, axis=0) <= _GROWTH]
    radii = np.linalg.norm(eta, axis=0)
    density = powers(frame @ eta).sum(axis=0)
    contour = min(density[radii > 0.9 * _GROWTH].max(), density[abs(radii - 0.9) < 0.15].min())
    within = eta[:, (radii <= 1) | (density >= 0.99 * contour)]
    squares, axes = np.linalg.eigh((dim + 2) * within @ within.T / within.shape[1])
    logarithms = np.log(np.maximum(squares, 1.01))
    # Rounded, so that an ellipsoid along the axes stays exactly so.
    return ((axes * _GROWTH ** (logarithms / logarithms[-1])) @ axes.T).round(9)


class _Resolver:
    """Refines bands until the power on a lattice hardly depends on its shift."""

    def __init__(self, powers: Powers) -> None:
        self._powers = powers
        self._slabs = 0
        self.uneven = 0.0  # the worst dependence that could not be cured

    def __call__(self, band: Band, below: Array) -> list[tuple[Band, Array]]:
        """Bands and their powers. `below` is what lower bands add to a semivariance here."""
        sums = band.sums(self._powers)
        shares = sums / (sums.mean(axis=0) + below + np.finfo(float).tiny)
        uneven = np.ptp(shares, axis=0).max()
        if uneven > _UNEVEN and not self.uneven:
            # A ridge along an axis, as of a separable model, is cheaper to cut out than to refine.
            across = (shares[0] - shares[1:-1]).max(axis=1)
            axis = int(np.argmax(across.round(6)))
            if across[axis] > 0.1 and len(across) > 1 and self._slabs < _MOST_SLABS:
                slab, rest = band.split(axis)
                left = rest.sums(self._powers)
                if abs(left[0] - left[1 + axis]).sum() < abs(sums[0] - sums[1 + axis]).sum() / 4:
                    self._slabs += 1
                    below = below + sums[-1]
                    return self(slab, below) + self(rest, below)
            finer = tuple(2 * (3 * count // 4) for count in band.counts)
            if np.prod(finer) <= _MOST_FREQUENCIES:
                return self(replace(band, counts=finer), below)
            self.uneven = uneven
        return [(band, sums.mean(axis=0))]


def _lowest_frame(powers: Powers, variances: Array, corners: Array) -> Array:
    """A ball within which the spectrum is smooth, or has next to no power."""
    frame = _GROWTH * corners.min() * np.eye(len(corners))
    for _ in range(_MOST_BANDS):
        if np.all(np.ptp(_ring(frame, None).sums(powers), axis=0) <= _UNEVEN / 10 * variances):
            break
        frame = frame / _GROWTH
    return frame


def _semivariances(levels: list[Level], closest: float, in_time: list[Array]) -> Array:
    """Roughly what each level (rows) adds to each semivariance that has to be right (columns).

    They are the variances, those of the closest pair along each axis, and any in time.
    """
    axes = np.linalg.svd(levels[-1].frame)[0]
    rows = []
    for level, change in zip(levels, in_time, strict=True):
        phases = np.linalg.norm(level.frame.T @ axes, axis=0) * closest / _GROWTH**2
        seen = np.r_[1, np.minimum(phases, 1) ** 2]
        rows.append(np.r_[np.outer(seen, level.power).ravel(), change])
    return np.array(rows) / (np.sum(rows, axis=0) + np.finfo(float).tiny)


def levels_of(
    powers: Powers,
    variances: Array,
    corners: Array,
    closest: float,
    *,
    isotropic: bool,
    changes: Powers | None = None,
) -> list[Level]:
    """Rings of frequencies, out to where the rest is negligible at the distance `closest`.

    `changes` is the density of the semivariance over the shortest step in time.
    """
    resolve = _Resolver(powers)
    frame, growth = _lowest_frame(powers, variances, corners), None
    levels: list[Level] = []
    in_time = []
    below = variances / 10
    n_lower = round(np.log(corners.min() / frame[0, 0]) / np.log(_GROWTH))
    for step in range(-n_lower, _MOST_BANDS):
        bands, parts = zip(*resolve(_ring(frame, growth), below), strict=True)
        levels.append(Level(list(bands), frame, np.sum(parts, axis=0)))
        in_time.append(np.sum([band.sums(changes)[-1] if changes else 0 for band in bands], axis=0))
        below = (below * (len(levels) > 1) + levels[-1].power) / _GROWTH**2
        shares = _semivariances(levels, closest, in_time)
        found = np.sum([level.power for level in levels], axis=0) / variances
        far_enough = step >= _FEWEST_PROBED and np.abs(frame).max() * closest > 100
        # Missing variance is the lattices' error, or a finer structure that is still to come.
        complete = found.min() > 1 - (ACCURACY if step < 2 * _FEWEST_PROBED else _UNEVEN)
        if far_enough and complete and shares[-1].max() < ACCURACY / 100:
            break
        growth = _GROWTH * np.eye(len(frame)) if isotropic else _growth(frame, powers)
        frame = frame @ growth
    kept, gain, missed = _cut(levels, shares)
    found += (gain - 1) * levels[kept - 1].power / variances
    found -= sum(level.power for level in levels[kept:]) / variances
    _warn_if_inaccurate(max(resolve.uneven, np.abs(found - 1).max()), missed)
    last = levels[kept - 1]
    return [*levels[: kept - 1], last._replace(bands=[replace(b, gain=gain) for b in last.bands])]


def power_law_levels(hurst: float, dim: int, closest: float, diameter: float) -> list[Level]:
    """Rings for the increments of the spectrum |ξ|^(−2H − dim), between these two distances.

    The first ring is a plane and the last is noise, so each stands for all those beyond it.
    """
    radii = _GROWTH ** np.arange(np.log(1e5 * diameter / closest) / np.log(_GROWTH) + 1) / 100
    gains = np.ones(len(radii))
    gains[[0, -1]] = 1 / (1 - _GROWTH ** np.array([2 * hurst - 2, -2 * hurst]))
    levels = []
    for radius, gain in zip(radii, gains, strict=True):
        ring = _ring(radius / diameter * np.eye(dim), _GROWTH * np.eye(dim))
        power = radius ** (-2 * hurst) * min(radius / _GROWTH, 1) ** 2  # as the diameter sees it
        levels.append(Level([replace(ring, gain=gain)], ring.frame, np.array([power])))
    return levels


def _cut(levels: list[Level], shares: Array) -> tuple[int, float, float]:
    """How many levels to keep, the gain by which the last stands for the rest, and the error."""
    totals = np.array([level.power.sum() for level in levels])
    tails = np.cumsum(shares[::-1], axis=0)[::-1].max(axis=1)
    if tails[-1] < ACCURACY / 100:
        kept = int(np.sum(tails > ACCURACY / 2))
        return kept, totals[kept - 1 :].sum() / totals[kept - 1], 0.0
    # A very rough field has power beyond any band. It falls geometrically, or we cannot tell.
    ratio = totals[-1] / totals[-2]
    if not ratio < 1:
        return len(levels), 1.0, 1.0
    surprise = np.abs(shares[-2:] - ratio * shares[-3:-1]).max()
    return len(levels), 1 / (1 - ratio), surprise / (1 - ratio) ** 2


def _warn_if_inaccurate(uneven: float, missed: float) -> None:
    if not uneven <= 2 * _UNEVEN:
        warn(
            "The spectrum has a peak or a ridge too narrow for draws at scattered points: their "
            f"variance, or that of close differences, may be off by {min(uneven, 1):.0%} or more.",
            ConvergenceWarning,
        )
    if not missed <= ACCURACY:
        warn(
            "The spectrum falls too slowly for draws at scattered points: their semivariances may "
            f"be off by a share of {min(missed, 1):.1g}.",
            ConvergenceWarning,
        )
